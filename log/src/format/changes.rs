//! Keys, each with its new value or none: two lengths of 4 bytes, the key and the value.

use std::collections::BTreeMap;

use super::take_u32;

/// In place of a value's length.
const REMOVED: u32 = u32::MAX;

pub type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

pub fn encoded_bytes((key, value): Change<'_>) -> usize {
    8 + key.len() + value.map_or(0, <[u8]>::len)
}

/// The caller has bounded their lengths.
pub fn push(bytes: &mut Vec<u8>, (key, value): Change<'_>) {
    bytes.extend((key.len() as u32).to_le_bytes());
    bytes.extend(value.map_or(REMOVED, |value| value.len() as u32).to_le_bytes());
    bytes.extend(key);
    bytes.extend(value.unwrap_or_default());
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let key_bytes = take_u32(bytes)?;
    let value_bytes = take_u32(bytes)?;
    let key = bytes.split_off(..key_bytes as usize)?;
    if value_bytes == REMOVED {
        return Some((key, None));
    }
    Some((key, Some(bytes.split_off(..value_bytes as usize)?)))
}

pub fn is_well_formed(mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        if take(&mut bytes).is_none() {
            return false;
        }
    }
    true
}

/// For bytes that are well formed.
pub fn each(mut bytes: &[u8]) -> impl Iterator<Item = Change<'_>> {
    std::iter::from_fn(move || take(&mut bytes))
}
