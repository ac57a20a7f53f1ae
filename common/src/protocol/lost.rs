//! An upload in lost-and-found, as the catalog has it.

use serde::{Deserialize, Serialize};

use crate::model::ids::BucketId;
use crate::model::s3::{ObjectKey, ObjectRow};

/// The bucket and the key are those that it was written for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRow {
    pub bucket: BucketId,
    pub key: ObjectKey,
    pub row: ObjectRow,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// A recovery has found it, and has yet to see whether it gets its key.
    Unjudged,
    Unrecorded,
    KeyTaken,
    HasRival,
    BucketGone,
    Outranked,
    WrittenApart,
}

impl Reason {
    pub fn words(self) -> &'static str {
        match self {
            Self::Unjudged => "the recovery that found it is under way",
            Self::Unrecorded => "the log does not say whether its upload was acknowledged",
            Self::KeyTaken => "a recovery found it, and its key named another photo",
            Self::HasRival => "a recovery found several uploads for its key",
            Self::BucketGone => "a recovery found it, and not its bucket",
            Self::Outranked => "a rebuild gave its key to a newer upload",
            Self::WrittenApart => "a newer upload took its key on a disk that had gone on apart",
        }
    }
}
