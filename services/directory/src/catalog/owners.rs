//! What names each needle, and the queue of needles that nothing names any more.

use hayloft_common::model::added;
use hayloft_common::model::ids::{Address, BucketId, NeedleId, Sequence, VolumeId};
use hayloft_common::model::key::{Key, Namespace};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::ObjectKey;
use hayloft_common::protocol::labels::Object;
use hayloft_common::protocol::lost::LostRow;
use serde::{Deserialize, Serialize};

use crate::metadata::Batch;
use crate::metadata::schema::{self, LOST, OWNERS, QUEUE, encode};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Owner {
    /// The null version of a key of `photos`, as it was written before there was one catalog.
    Key(Namespace, Key),
    /// Nothing names it, and no write may bind it at this version or an earlier one.
    Claimed(Version),
    Object(BucketId, ObjectKey, Sequence),
    Bucket(BucketId),
    /// The manifest of a multipart upload, which may not be stored yet.
    Upload,
}

/// A needle with no cookie, as the catalog's tables name it.
pub type NeedleRef = (VolumeId, NeedleId);

/// All that a catalog says of a needle.
pub enum Account {
    None,
    Bound(Object),
    Shelved(LostRow),
    /// It has left its key, at that version.
    Released(Version),
    /// It is a bucket's, or an upload's.
    Reserved,
}

/// Why a needle is to be deleted. It stays if it has moved past `version`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deletion {
    pub version: Version,
    /// No key was found for it, as opposed to its key having been given another photo.
    pub is_orphan: bool,
    #[serde(default, with = "added")]
    pub is_purge: bool,
}

#[derive(Clone, Debug)]
pub struct QueuedDeletion {
    pub volume: VolumeId,
    pub needle: NeedleId,
    pub deletion: Deletion,
}

pub fn owner_key(address: Address) -> Vec<u8> {
    schema::by_needle(OWNERS, address.volume, address.needle)
}

pub fn lost_key(address: Address) -> Vec<u8> {
    schema::by_needle(LOST, address.volume, address.needle)
}

pub fn enqueue(batch: &mut Batch, address: Address, deletion: Deletion) {
    batch.put(schema::by_needle(QUEUE, address.volume, address.needle), encode(&deletion));
}

/// Leaves a needle with no owner, and queues it for deletion.
pub fn disown(batch: &mut Batch, address: Address, deletion: Deletion) {
    batch.delete(owner_key(address));
    enqueue(batch, address, deletion);
}

impl Deletion {
    /// For a needle that no one would restore.
    pub fn purge(version: Version) -> Self {
        Self { version, is_orphan: false, is_purge: true }
    }
}
