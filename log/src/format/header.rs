//! What each file starts with. Every later format keeps its length, its first 12 bytes and its checksum,
//! so that a newer file is never taken for a damaged one.

use std::path::Path;

use hayloft_common::model::ids::{ClusterId, random_u64};
use hayloft_common::model::position::Position;
use hayloft_common::model::units::Timestamp;
use xxhash_rust::xxh3::xxh3_64;

use super::{take_u32, take_u64};
use crate::error::LogError;

pub const BYTES: usize = 96;
const CHECKED_BYTES: usize = BYTES - 8;
const FORMAT: u32 = 1;
const HAS_EARLIER: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Segment,
    Snapshot,
}

impl Kind {
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Segment => b"HAYLOFTL",
            Self::Snapshot => b"HAYLOFTS",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub cluster: ClusterId,
    /// Marks this file's records, so that no key or value can pass for one.
    pub salt: u64,
    pub created: Timestamp,
    /// Where the log stood when the file was begun.
    pub start: Position,
    /// The start of the segment that ends there, unless there is a gap before this one.
    pub earlier: Option<Position>,
}

impl Header {
    pub fn new(kind: Kind, cluster: ClusterId, start: Position) -> Self {
        // The padding of a segment is zeros, which must not look like its salt.
        let salt = random_u64() | 0x0101_0101_0101_0101;
        Self { kind, cluster, salt, created: Timestamp::now(), start, earlier: None }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::from(self.kind.magic());
        bytes.extend(FORMAT.to_le_bytes());
        bytes.extend(self.earlier.map_or(0, |_| HAS_EARLIER).to_le_bytes());
        bytes.extend(self.cluster.0.to_le_bytes());
        bytes.extend(self.salt.to_le_bytes());
        bytes.extend(self.created.0.to_le_bytes());
        bytes.extend(self.start.to_bytes());
        bytes.extend(self.earlier.unwrap_or_default().to_bytes());
        assert_eq!(bytes.len(), CHECKED_BYTES);
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// `path` is for errors.
    pub fn decode(kind: Kind, bytes: &[u8], path: &Path) -> Result<Self, LogError> {
        let damaged = || LogError::Damaged { path: path.to_owned(), offset: 0 };
        let (content, checksum) = bytes.get(..BYTES).ok_or_else(damaged)?.split_at(CHECKED_BYTES);
        let mut rest = content.strip_prefix(kind.magic()).ok_or_else(damaged)?;
        if xxh3_64(content).to_le_bytes() != checksum {
            return Err(damaged());
        }
        match take_u32(&mut rest) {
            Some(FORMAT) => Self::fields(kind, rest).ok_or_else(damaged),
            Some(format) if format > FORMAT => {
                Err(LogError::Newer { path: path.to_owned(), format })
            }
            _ => Err(damaged()),
        }
    }

    fn fields(kind: Kind, mut rest: &[u8]) -> Option<Self> {
        let flags = take_u32(&mut rest).filter(|flags| flags & !HAS_EARLIER == 0)?;
        Some(Self {
            kind,
            cluster: ClusterId(take_u64(&mut rest)?),
            salt: take_u64(&mut rest)?,
            created: Timestamp(take_u64(&mut rest)?),
            start: Position::from_bytes(rest.split_off(..Position::BYTES)?)?,
            earlier: Position::from_bytes(rest).filter(|_| flags == HAS_EARLIER),
        })
    }
}
