//! What S3 keeps in a needle's metadata, in the named encoding.

use bytes::Bytes;
use serde::Serialize;

use super::encoding::Encoding;
use crate::model::ids::{Address, Alternate, BucketId, Cookie, NeedleId, Sequence};
use crate::model::metadata::{Metadata, field, tag};
use crate::model::needle::{Head, Part, Upload, Version};
use crate::model::s3::{Digests, Label, ObjectInfo, ObjectKey, ObjectRow};
use crate::model::units::Timestamp;

pub fn encode(value: &impl Serialize) -> Bytes {
    Encoding::Named.write(value, Vec::with_capacity(256)).expect("plain data always encodes").into()
}

/// A bucket's needle or a delete marker, with no address yet.
pub fn empty_needle(label: &Label) -> Upload {
    let metadata = Metadata { label: Some(encode(label)), ..Metadata::default() }.encode();
    let parts = vec![Part { alternate: Alternate::ORIGINAL, metadata, data: Bytes::new() }];
    Upload {
        id: NeedleId(0),
        cookie: Cookie(0),
        created: Timestamp::now(),
        expires: None,
        keyed: true,
        parts,
    }
}

/// Whether it is hidden from the native keys, even if its label is from a later release.
pub fn is_labelled(metadata: &[u8]) -> bool {
    field(metadata, tag::LABEL).is_some()
}

pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    Encoding::Named.read(bytes).ok()
}

pub fn label(metadata: &[u8]) -> Option<Label> {
    decode(field(metadata, tag::LABEL)?)
}

pub fn digests(metadata: &[u8]) -> Option<Digests> {
    decode(field(metadata, tag::DIGESTS)?)
}

/// A version, and the key that it is of.
pub struct Object {
    pub bucket: BucketId,
    pub key: ObjectKey,
    pub row: ObjectRow,
}

/// What a needle says that it is, if that is a version of a key. A photo has its key and cookie in
/// place of a label, where every release looks for them.
pub fn object(address: Address, head: &Head, bound_at: Version) -> Option<Object> {
    let metadata = Metadata::decode(&head.metadata);
    if let Some(label) = &metadata.label {
        let Label::Object { bucket, key, info } = decode(label)? else { return None };
        return Some(Object { bucket, key, row: ObjectRow::of(address, head, bound_at, info) });
    }
    let (key, _) = metadata.key?;
    let sequence = Sequence::implied(head.created, address.needle);
    let mut info = match &metadata.info {
        Some(info) => decode(info)?,
        None => ObjectInfo { sequence, ..ObjectInfo::default() },
    };
    info.digests = digests(&head.metadata).unwrap_or_default();
    let row = ObjectRow::of(address, head, bound_at, info);
    Some(Object { bucket: BucketId::PHOTOS, key: (&key).into(), row })
}
