//! A multipart upload and its parts.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::object::{Algorithm, ObjectChecksum, ObjectInfo};
use crate::model::ids::{Address, Sequence};
use crate::model::units::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UploadRow {
    pub id: Sequence,
    /// Reserved for its manifest. Every chunk of every part names it.
    pub address: Address,
    pub initiator: String,
    pub created: Timestamp,
    /// An encoded `Metadata`, with the type and the headers.
    pub metadata: Bytes,
    pub info: ObjectInfo,
    pub algorithm: Option<Algorithm>,
    /// Whether the checksum is of the whole object, and not of the parts' checksums.
    pub has_whole_checksum: bool,
    pub state: UploadState,
    /// Those of its first request that a policy can have conditions on.
    #[serde(default)]
    pub headers: Vec<(String, String)>,
    /// When a resumable upload is given up.
    #[serde(default)]
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UploadState {
    Open,
    /// It takes no more parts. Whoever goes on with it writes the very same manifest.
    Completing(Frozen),
    /// It is kept for a while, so that a repeat gets the same answer.
    Done(Frozen),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frozen {
    pub numbers: Vec<u16>,
    pub at: Timestamp,
    pub info: ObjectInfo,
    /// The manifest's metadata.
    pub metadata: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartRow {
    pub number: u16,
    pub bytes: u64,
    pub created: Timestamp,
    /// Its MD5, in hex.
    pub etag: String,
    pub checksum: Option<ObjectChecksum>,
    /// Its stretch of the manifest.
    pub chunks: Bytes,
}
