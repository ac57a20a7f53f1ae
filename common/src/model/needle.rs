//! A needle, and the states that it goes through.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::ids::{Address, Alternate, Cookie, Epoch, NeedleId};
use crate::model::units::{MIB, Timestamp};

pub const DATA_BYTES_MAX: u64 = 64 * MIB;
pub const METADATA_BYTES_MAX: u64 = u16::MAX as u64;

/// In place of the time at which a needle leaves the trash. No real one is this late.
pub const CONDEMNED: Timestamp = Timestamp(Timestamp::MAX.0 + 1);

/// A photo to store, with all its sizes. They commit together or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub id: NeedleId,
    pub cookie: Cookie,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    /// Whether the catalog should have a row for it.
    pub keyed: bool,
    pub parts: Vec<Part>,
}

/// One size of a photo.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub alternate: Alternate,
    pub metadata: Bytes,
    pub data: Bytes,
}

impl Upload {
    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| (part.metadata.len() + part.data.len()) as u64).sum()
    }
}

/// All that a stored needle says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub cookie: Cookie,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    pub data_bytes: u64,
    pub checksum: Checksum,
    /// An encoded [`Metadata`](crate::model::metadata::Metadata).
    pub metadata: Bytes,
}

impl Head {
    /// What a reader gets, which for a manifest is the blob that it lists.
    pub fn content_bytes(&self) -> u64 {
        crate::model::metadata::blob_bytes(&self.metadata).unwrap_or(self.data_bytes)
    }

    pub fn is_expired(&self) -> bool {
        has_passed(self.expires)
    }
}

pub fn has_passed(deadline: Option<Timestamp>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Timestamp::now())
}

/// A needle, or the part of it that was asked for, with every byte checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Needle {
    pub head: Head,
    /// Where `data` starts within the needle's data.
    pub offset: u64,
    pub data: Bytes,
}

impl Needle {
    /// `None` if it does not have all of those bytes.
    pub fn slice(&self, range: Range<u64>) -> Option<Bytes> {
        let [start, end] =
            [range.start, range.end].map(|at| at.checked_sub(self.offset).map(|at| at as usize));
        end.filter(|&end| end <= self.data.len()).and_then(|end| Some(self.data.slice(start?..end)))
    }
}

/// Some bytes of a needle whose length the asker may not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ByteRange {
    /// From the first up to, and not including, the second.
    Between(u64, u64),
    Last(u64),
}

impl ByteRange {
    /// Empty if none of them exists.
    pub fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::Between(start, end) => start.min(end).min(length)..end.min(length),
            Self::Last(bytes) => length.saturating_sub(bytes)..length,
        }
    }
}

/// Covers a needle's metadata and data, and is the same on every replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checksum(pub u32);

/// A strong validator, quoted. It leaves the cookie out, so that it reveals no link.
pub struct ETag(pub Address, pub Checksum);

impl fmt::Display for ETag {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}-{}-{:08x}\"", self.0.volume, self.0.needle, self.1.0)
    }
}

/// Orders the deletes and restores of one needle across replicas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub epoch: Epoch,
    pub counter: u32,
}

impl Version {
    /// Of the trashing that starts the clock on a large upload that seems abandoned.
    pub const ABANDONED: Self = Self { epoch: Epoch(0), counter: 1 };
    /// A manifest is stored as restored at this version, which outranks that.
    pub const COMPLETED: Self = Self { epoch: Epoch(1), counter: 1 };
    pub const FINAL: Self = Self { epoch: Epoch(u32::MAX), counter: u32::MAX };

    pub fn next(self, epoch: Epoch) -> Self {
        Self { epoch: epoch.max(self.epoch), counter: self.counter.saturating_add(1) }
    }
}

/// What has happened to a needle since its upload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Restored {
        version: Version,
    },
    Trashed {
        version: Version,
        until: Timestamp,
    },
    /// Purged, expired or out of the trash. Nothing outranks this.
    Gone,
}

impl Fate {
    /// For a needle that was trashed at `version`, and is about to be purged. It yields to a restore that a
    /// replica has taken first, and that replica takes none afterwards.
    pub fn condemned(version: Version) -> Self {
        Self::Trashed { version: version.next(version.epoch), until: CONDEMNED }
    }

    /// Of the restore of a needle that was trashed at `version`. It outranks that.
    pub fn version_of_restore(version: Version, epoch: Epoch) -> Version {
        Self::condemned(version).version().next(epoch)
    }

    pub fn version(self) -> Version {
        match self {
            Self::Restored { version } | Self::Trashed { version, .. } => version,
            Self::Gone => Version::FINAL,
        }
    }

    /// A total order, so that fates give the same result in whatever order they arrive.
    pub fn outranks(self, other: Self) -> bool {
        let rank = |fate: Self| match fate {
            Self::Restored { version } => (version, 0, Timestamp(0)),
            Self::Trashed { version, until } => (version, 1, until),
            Self::Gone => (Version::FINAL, 2, Timestamp(0)),
        };
        rank(self) > rank(other)
    }
}

/// What a volume's index knows of an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Absent,
    Live { version: Version },
    Trashed { version: Version, until: Timestamp },
    Gone,
}

impl Standing {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Live { .. })
    }

    pub fn is_condemned(self) -> bool {
        matches!(self, Self::Trashed { until: CONDEMNED, .. })
    }

    /// The version of the delete, if it is deleted.
    pub fn deleted_at(self) -> Option<Version> {
        match self {
            Self::Trashed { version, .. } => Some(version),
            Self::Gone => Some(Version::FINAL),
            Self::Absent | Self::Live { .. } => None,
        }
    }
}
