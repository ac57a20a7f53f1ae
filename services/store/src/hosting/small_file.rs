//! The form of the small files at the top of a data folder: JSON, and then a line with its CRC32.
//!
//! That line is written in spaces and tabs, so the whole is still JSON, which earlier releases read.

use serde::Serialize;
use serde::de::DeserializeOwned;

const CHECK_BYTES: usize = u32::BITS as usize;

fn check_of(json: &[u8]) -> [u8; CHECK_BYTES] {
    let checksum = crc32fast::hash(json);
    std::array::from_fn(|bit| if checksum >> bit & 1 == 1 { b'\t' } else { b' ' })
}

pub fn encode(value: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    bytes.extend(check_of(&bytes));
    Ok(bytes)
}

/// Missing if it is damaged. One that has no such line is taken as it is.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let is_check = |check: &[u8; CHECK_BYTES]| check.iter().all(|byte| b" \t".contains(byte));
    match bytes.split_last_chunk() {
        Some((json, check)) if is_check(check) && *check != check_of(json) => None,
        _ => serde_json::from_slice(bytes).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_bad_bit_gives_another_value() {
        let value = (1234u64, "00c0ffee".to_owned());
        let bytes = encode(&value).unwrap();
        assert_eq!(serde_json::from_slice(&bytes).ok(), Some(value.clone()));
        assert_eq!(decode(&serde_json::to_vec(&value).unwrap()), Some(value.clone()));
        for bit in 0..8 * bytes.len() {
            let mut rotten = bytes.clone();
            rotten[bit / 8] ^= 1 << (bit % 8);
            assert!(decode::<(u64, String)>(&rotten).is_none_or(|read| read == value));
        }
    }
}
