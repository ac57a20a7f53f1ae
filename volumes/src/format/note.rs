//! The content of a note: facts about a volume and its needles.
//!
//! Invariant: facts only ever add up. Learning one twice, or two in either order, gives the same
//! state, so any fact can be written again at any time.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::{Epoch, NeedleId, NodeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::needle::Fate;
use hayloft_common::model::stripe::{SEGMENT_BYTES, Stripe};
use serde::{Deserialize, Serialize};

use crate::extent::Extent;

/// Together these keep a note well inside a record.
pub const FACTS_PER_NOTE_MAX: usize = 2048;
const ITEMS_PER_FACT_MAX: usize = 1024;

/// The order of the variants and of their fields is part of the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    Fate(NeedleId, Fate),
    Gone(Vec<Run>),
    Membership(Membership),
    HighestId(NeedleId),
    /// These extents hold nothing of value, so whatever is found in them is not damage.
    Freed(Vec<Extent>),
    /// This and the next are only in files of format version 2.
    Sealing(Sealing),
    /// Which replicas of that epoch's membership are witnesses.
    Witnesses(Epoch, Vec<NodeId>),
}

/// Whether a file's first bytes are fixed, and for whom. The highest version counts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealing {
    pub version: u64,
    /// Zero if it is not sealed.
    pub bytes: u64,
    pub pledges: Vec<Arc<Pledge>>,
}

/// A promise to give one stripe the same bytes for as long as it lasts.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pledge {
    pub stripe: Stripe,
    /// Dead extents in rising order, none overlapping. After its header, the stripe reads each as zeros.
    pub masked: Vec<Extent>,
    /// A CRC32 of each segment, read that way.
    pub segments: Vec<u32>,
    pub digest: u64,
}

impl Pledge {
    pub fn new(stripe: Stripe, masked: Vec<Extent>, segments: Vec<u32>) -> Self {
        let listed: Vec<u8> = segments.iter().flat_map(|checksum| checksum.to_le_bytes()).collect();
        Self { stripe, masked, segments, digest: xxhash_rust::xxh3::xxh3_64(&listed) }
    }

    /// Whether `bytes` are the whole of the segment at `offset`.
    pub fn vouches_for(&self, offset: u64, bytes: &[u8]) -> bool {
        offset.is_multiple_of(SEGMENT_BYTES)
            && self.segments.get((offset / SEGMENT_BYTES) as usize) == Some(&crc32fast::hash(bytes))
    }
}

/// Consecutive ids, which start `skip` after the end of the run before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    skip: u64,
    count: u16,
}

impl Fact {
    /// Takes ids in rising order.
    pub fn gone(ids: impl Iterator<Item = u64>) -> Vec<Self> {
        let mut facts = Vec::new();
        let mut runs: Vec<Run> = Vec::new();
        let mut end = 0;
        for id in ids {
            match runs.last_mut() {
                Some(run) if id == end && run.count < u16::MAX => run.count += 1,
                _ => {
                    if runs.len() == ITEMS_PER_FACT_MAX {
                        facts.push(Self::Gone(std::mem::take(&mut runs)));
                        end = 0;
                    }
                    runs.push(Run { skip: id - end, count: 1 });
                }
            }
            end = id.saturating_add(1);
        }
        facts.extend((!runs.is_empty()).then_some(Self::Gone(runs)));
        facts
    }

    /// How many runs or extents it lists, or else 1.
    pub fn items(&self) -> usize {
        match self {
            Self::Gone(runs) => runs.len(),
            Self::Freed(extents) => extents.len(),
            _ => 1,
        }
    }

    pub fn freed(extents: &[Extent]) -> impl Iterator<Item = Self> {
        extents.chunks(ITEMS_PER_FACT_MAX).map(|chunk| Self::Freed(chunk.to_vec()))
    }
}

pub fn id_ranges(runs: &[Run]) -> impl Iterator<Item = std::ops::RangeInclusive<u64>> {
    runs.iter().filter(|run| run.count > 0).scan(0, |end: &mut u64, run| {
        let first = end.checked_add(run.skip)?;
        let last = first.checked_add(u64::from(run.count) - 1)?;
        *end = last.saturating_add(1);
        Some(first..=last)
    })
}

pub fn encode(facts: &[Fact]) -> Bytes {
    postcard::to_stdvec(facts).expect("plain data always encodes into a vector").into()
}

pub fn decode(data: &[u8]) -> Option<Vec<Fact>> {
    postcard::from_bytes(data).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gone_ids_round_trip() {
        let ids: Vec<u64> =
            (1..70_000).chain((80_000..90_000).step_by(3)).chain([u64::MAX]).collect();
        let facts = decode(&encode(&Fact::gone(ids.iter().copied()))).unwrap();
        let back = facts.iter().flat_map(|fact| match fact {
            Fact::Gone(runs) => id_ranges(runs).flatten(),
            other => panic!("{other:?}"),
        });
        assert!(back.eq(ids));
    }
}
