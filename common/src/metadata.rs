//! What is stored beside a photo's bytes: a run of (tag, length, value) fields.
//!
//! A reader passes over tags that it does not know, which is how records gain fields.

use bytes::Bytes;

use crate::ids::Cookie;
use crate::key::Key;

const CONTENT_TYPE: u8 = 1;
const KEY: u8 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub content_type: String,
    /// The key that it was written under, and that key's cookie.
    pub key: Option<(Key, Cookie)>,
}

impl Metadata {
    /// Callers keep each value below 64 KiB.
    pub fn encode(&self) -> Bytes {
        let mut encoded = Vec::new();
        let mut field = |tag: u8, pieces: &[&[u8]]| {
            let length: usize = pieces.iter().map(|piece| piece.len()).sum();
            encoded.push(tag);
            encoded.extend((length as u16).to_le_bytes());
            encoded.extend(pieces.iter().copied().flatten());
        };
        field(CONTENT_TYPE, &[self.content_type.as_bytes()]);
        if let Some((key, cookie)) = &self.key {
            field(KEY, &[&cookie.0.to_le_bytes(), key.as_str().as_bytes()]);
        }
        encoded.into()
    }

    pub fn decode(encoded: &[u8]) -> Self {
        let key = field(encoded, KEY).and_then(|value| {
            let (cookie, key) = value.split_first_chunk()?;
            Some((str::from_utf8(key).ok()?.parse().ok()?, Cookie(u64::from_le_bytes(*cookie))))
        });
        let content_type = String::from_utf8_lossy(Self::content_type(encoded)).into_owned();
        Self { content_type, key }
    }

    /// The one field that a read needs, without decoding the rest.
    pub fn content_type(encoded: &[u8]) -> &[u8] {
        field(encoded, CONTENT_TYPE).unwrap_or(b"application/octet-stream")
    }
}

fn field(mut encoded: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        let (&[tag, low, high], rest) = encoded.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        if tag == wanted {
            return Some(value);
        }
        encoded = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_fields_are_passed_over() {
        let key = Some(("a/猫".parse().unwrap(), Cookie(7)));
        let metadata = Metadata { content_type: "image/png".into(), key };
        let later = [&[200, 2, 0, 9, 9], &metadata.encode()[..]].concat();
        assert_eq!(Metadata::decode(&later), metadata);
        assert_eq!(Metadata::decode(&later[..7]).key, None);
    }
}
