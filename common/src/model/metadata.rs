//! What is stored beside a photo's bytes: a run of (tag, length, value) fields.
//!
//! A reader passes over tags that it does not know, which is how records gain fields.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::ids::{Cookie, NeedleId, VolumeId};
use crate::model::key::Key;

/// The numbers are part of the format.
pub mod tag {
    pub const CONTENT_TYPE: u8 = 1;
    pub const KEY: u8 = 2;
    pub const FILE_NAME: u8 = 3;
    /// One for each header, as `name:value`.
    pub const HEADER: u8 = 4;
    /// One for each size that is stored with this original.
    pub const STORED_SIZE: u8 = 5;
    pub const SIZE_NAME: u8 = 6;
    pub const BLOB_BYTES: u8 = 7;
    pub const PARENT: u8 = 8;
    /// Only ever in memory, on a size that was rendered on request.
    pub const RECIPE: u8 = 9;
    /// What an S3 needle is.
    pub const LABEL: u8 = 10;
    /// The ETag and checksum of a native photo that was stored through S3.
    pub const DIGESTS: u8 = 11;
    /// Which version of its key a native photo is, with its tags and its ACL.
    pub const INFO: u8 = 12;
}

/// The manifest that a chunk belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Parent {
    pub volume: VolumeId,
    pub needle: NeedleId,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub content_type: String,
    /// The key that it was written under, and that key's cookie.
    pub key: Option<(Key, Cookie)>,
    pub file_name: Option<String>,
    /// Headers of the upload that come back on reads.
    pub headers: Vec<(String, Vec<u8>)>,
    pub stored_sizes: Vec<String>,
    /// Which size this needle is, unless it is the original.
    pub size_name: Option<String>,
    /// The length of the large blob whose manifest this needle is.
    pub blob_bytes: Option<u64>,
    pub parent: Option<Parent>,
    pub recipe: Option<String>,
    /// An encoded `Label`.
    pub label: Option<Bytes>,
    /// An encoded `Digests`.
    pub digests: Option<Bytes>,
    /// An encoded `ObjectInfo`, without its digests.
    pub info: Option<Bytes>,
}

impl Metadata {
    /// Callers keep each value below 64 KiB.
    pub fn encode(&self) -> Bytes {
        let mut encoded = Vec::new();
        let mut field = |tag: u8, pieces: &[&[u8]]| {
            let length: usize = pieces.iter().map(|piece| piece.len()).sum();
            encoded.push(tag);
            encoded.extend((length as u16).to_le_bytes());
            for piece in pieces {
                encoded.extend_from_slice(piece);
            }
        };
        field(tag::CONTENT_TYPE, &[self.content_type.as_bytes()]);
        if let Some((key, cookie)) = &self.key {
            field(tag::KEY, &[&cookie.0.to_le_bytes(), key.as_str().as_bytes()]);
        }
        if let Some(name) = &self.file_name {
            field(tag::FILE_NAME, &[name.as_bytes()]);
        }
        for (name, value) in &self.headers {
            field(tag::HEADER, &[name.as_bytes(), b":", value]);
        }
        for name in &self.stored_sizes {
            field(tag::STORED_SIZE, &[name.as_bytes()]);
        }
        if let Some(name) = &self.size_name {
            field(tag::SIZE_NAME, &[name.as_bytes()]);
        }
        if let Some(bytes) = &self.blob_bytes {
            field(tag::BLOB_BYTES, &[&bytes.to_le_bytes()]);
        }
        if let Some(Parent { volume, needle }) = self.parent {
            field(tag::PARENT, &[&volume.0.to_le_bytes(), &needle.0.to_le_bytes()]);
        }
        if let Some(recipe) = &self.recipe {
            field(tag::RECIPE, &[recipe.as_bytes()]);
        }
        if let Some(label) = &self.label {
            field(tag::LABEL, &[label]);
        }
        if let Some(digests) = &self.digests {
            field(tag::DIGESTS, &[digests]);
        }
        if let Some(info) = &self.info {
            field(tag::INFO, &[info]);
        }
        encoded.into()
    }

    pub fn decode(encoded: &[u8]) -> Self {
        let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
        let all =
            |wanted: u8| fields(encoded).filter(move |&(tag, _)| tag == wanted).map(|it| it.1);
        let key = field(encoded, tag::KEY).and_then(|value| {
            let (cookie, key) = value.split_first_chunk()?;
            Some((str::from_utf8(key).ok()?.parse().ok()?, Cookie(u64::from_le_bytes(*cookie))))
        });
        Self {
            content_type: text(
                field(encoded, tag::CONTENT_TYPE).unwrap_or(b"application/octet-stream"),
            ),
            key,
            file_name: field(encoded, tag::FILE_NAME).map(text),
            headers: all(tag::HEADER)
                .filter_map(split_header)
                .map(|(name, value)| (text(name), value.to_vec()))
                .collect(),
            stored_sizes: all(tag::STORED_SIZE).map(text).collect(),
            size_name: field(encoded, tag::SIZE_NAME).map(text),
            blob_bytes: blob_bytes(encoded),
            parent: parent(encoded),
            recipe: field(encoded, tag::RECIPE).map(text),
            label: field(encoded, tag::LABEL).map(Bytes::copy_from_slice),
            digests: field(encoded, tag::DIGESTS).map(Bytes::copy_from_slice),
            info: field(encoded, tag::INFO).map(Bytes::copy_from_slice),
        }
    }
}

/// For reads, which look at a few fields and decode nothing.
pub fn fields(mut encoded: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, low, high], rest) = encoded.split_first_chunk()?;
        let value;
        (value, encoded) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        Some((tag, value))
    })
}

pub fn field(encoded: &[u8], wanted: u8) -> Option<&[u8]> {
    fields(encoded).find(|&(tag, _)| tag == wanted).map(|(_, value)| value)
}

pub fn split_header(field: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = field.iter().position(|&byte| byte == b':')?;
    Some((&field[..colon], &field[colon + 1..]))
}

pub fn blob_bytes(encoded: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(field(encoded, tag::BLOB_BYTES)?.try_into().ok()?))
}

pub fn parent(encoded: &[u8]) -> Option<Parent> {
    let (volume, needle) = field(encoded, tag::PARENT)?.split_first_chunk()?;
    let needle = NeedleId(u64::from_le_bytes(needle.try_into().ok()?));
    Some(Parent { volume: VolumeId(u32::from_le_bytes(*volume)), needle })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_comes_back_and_unknown_ones_are_passed_over() {
        let metadata = Metadata {
            content_type: "image/png".into(),
            key: Some(("a/猫".parse().unwrap(), Cookie(7))),
            file_name: Some("猫.png".into()),
            headers: vec![("x-meta-a".into(), b"b:\xff".into()), ("x-meta-a".into(), Vec::new())],
            stored_sizes: vec!["thumb".into(), "small".into()],
            size_name: Some("thumb".into()),
            blob_bytes: Some(5 << 30),
            parent: Some(Parent { volume: VolumeId(1), needle: NeedleId(2) }),
            recipe: Some("r".into()),
            label: Some("l".into()),
            digests: Some("d".into()),
            info: Some("i".into()),
        };
        let later = [&[200, 2, 0, 9, 9], &metadata.encode()[..]].concat();
        assert_eq!(Metadata::decode(&later), metadata);
        assert_eq!(Metadata::decode(&later[..7]).key, None);
    }
}
