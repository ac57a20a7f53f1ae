//! What S3 keeps in a needle's metadata, in the named encoding.

use bytes::Bytes;
use serde::Serialize;

use super::encoding::Encoding;
use crate::model::ids::{Alternate, Cookie, NeedleId};
use crate::model::metadata::{Metadata, field, tag};
use crate::model::needle::{Part, Upload};
use crate::model::s3::{Digests, Label};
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

/// Whether it belongs to a bucket, even if its label is from a later release.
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
