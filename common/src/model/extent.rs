//! A stretch of a file.

use serde::{Deserialize, Serialize};

/// The unit in which a disk is assumed to fail.
pub const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub bytes: u64,
}

impl Extent {
    pub fn between(start: u64, end: u64) -> Self {
        Self { offset: start, bytes: end.saturating_sub(start) }
    }

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.bytes)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.offset < other.end() && other.offset < self.end()
    }

    /// The bytes in the blocks that it covers entirely.
    pub fn whole_block_bytes(self) -> u64 {
        (self.end() / BLOCK_BYTES).saturating_sub(self.offset.div_ceil(BLOCK_BYTES)) * BLOCK_BYTES
    }

    pub fn contains(self, offset: u64) -> bool {
        (self.offset..self.end()).contains(&offset)
    }
}
