//! Needles by id: packed blocks, and a small ordinary map for the newest entries.
//!
//! Invariant: an entry is in the map or in a block, never in both.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::units::Timestamp;

use super::packed::{Block, Entry, IDS_PER_BLOCK};

const RECENT_MAX: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct Table {
    blocks: BTreeMap<u64, Block>,
    recent: BTreeMap<(NeedleId, Alternate), Entry>,
    pub totals: Totals,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Totals {
    pub needles: u64,
    pub bytes: u64,
}

pub fn span_of(id: NeedleId) -> u64 {
    id.0 / IDS_PER_BLOCK
}

fn ids_of(span: u64) -> RangeInclusive<u64> {
    span * IDS_PER_BLOCK..=span * IDS_PER_BLOCK + (IDS_PER_BLOCK - 1)
}

fn keys(ids: &RangeInclusive<u64>) -> RangeInclusive<(NeedleId, Alternate)> {
    (NeedleId(*ids.start()), Alternate(0))..=(NeedleId(*ids.end()), Alternate(u8::MAX))
}

impl Table {
    pub fn from_blocks(blocks: &[(u64, &[u8])], totals: Totals) -> Option<Self> {
        let checked = |&(span, bytes): &(u64, &[u8])| {
            span.checked_mul(IDS_PER_BLOCK).and(Block::from_bytes(bytes)).map(|block| (span, block))
        };
        let blocks = blocks.iter().map(checked).collect::<Option<_>>()?;
        Some(Self { blocks, recent: BTreeMap::new(), totals })
    }

    /// Every entry, packed.
    pub fn blocks(&mut self) -> Vec<(u64, &[u8])> {
        self.pack_recent();
        self.blocks.iter().map(|(&span, block)| (span, block.as_bytes())).collect()
    }

    pub fn get(&self, id: NeedleId, alternate: Alternate) -> Option<Entry> {
        let packed = self.blocks.get(&span_of(id)).and_then(|block| block.get(id, alternate));
        debug_assert!(packed.is_none() || !self.recent.contains_key(&(id, alternate)));
        packed.or_else(|| self.recent.get(&(id, alternate)).copied())
    }

    /// Returns the entry that it replaces.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let replaced = self.get(entry.id, entry.alternate);
        if let Some(replaced) = replaced {
            self.remove_from(span_of(entry.id), |other| *other == replaced);
        }
        self.recent.insert((entry.id, entry.alternate), entry);
        self.totals.needles = self.totals.needles.saturating_add(1);
        self.totals.bytes = self.totals.bytes.saturating_add(entry.extent.bytes);
        if self.recent.len() >= RECENT_MAX {
            self.pack_recent();
        }
        replaced
    }

    /// Removes every size of each of these ids, which are in rising order. Packs each block once.
    pub fn remove(&mut self, ranges: &[RangeInclusive<u64>]) -> Vec<Entry> {
        debug_assert!(ranges.is_sorted_by_key(|ids| *ids.end()));
        let spans_of = |ids: &RangeInclusive<u64>| {
            let last = span_of(NeedleId(*ids.end()));
            self.spans_from(span_of(NeedleId(*ids.start()))).take_while(move |&span| span <= last)
        };
        let mut spans: Vec<u64> = ranges.iter().flat_map(spans_of).collect();
        spans.dedup();
        let is_removed = |entry: &Entry| {
            let at = ranges.partition_point(|ids| *ids.end() < entry.id.0);
            ranges.get(at).is_some_and(|ids| ids.contains(&entry.id.0))
        };
        spans.into_iter().flat_map(|span| self.remove_from(span, is_removed)).collect()
    }

    fn remove_from(&mut self, span: u64, is_removed: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let (removed, kept): (Vec<Entry>, _) = self.entries_in(span).partition(is_removed);
        if !removed.is_empty() {
            self.repack(span, kept);
        }
        for entry in &removed {
            self.totals.needles = self.totals.needles.saturating_sub(1);
            self.totals.bytes = self.totals.bytes.saturating_sub(entry.extent.bytes);
        }
        removed
    }

    fn pack_recent(&mut self) {
        while let Some(&(id, _)) = self.recent.keys().next() {
            self.repack(span_of(id), self.entries_in(span_of(id)).collect());
        }
    }

    fn repack(&mut self, span: u64, entries: Vec<Entry>) {
        self.recent.extract_if(keys(&ids_of(span)), |_, _| true).for_each(drop);
        if entries.is_empty() {
            self.blocks.remove(&span);
        } else {
            self.blocks.insert(span, Block::pack(entries));
        }
    }

    fn entries_in(&self, span: u64) -> impl Iterator<Item = Entry> {
        let packed = self.blocks.get(&span).into_iter().flat_map(move |block| block.entries(span));
        packed.chain(self.recent.range(keys(&ids_of(span))).map(|(_, &entry)| entry))
    }

    fn spans_from(&self, first: u64) -> impl Iterator<Item = u64> {
        let at_or_after = move |span: u64| {
            let first_id = NeedleId(span.checked_mul(IDS_PER_BLOCK)?);
            let packed = self.blocks.range(span..).next().map(|(&span, _)| span);
            let recent = self.recent.range((first_id, Alternate(0))..).next();
            packed.into_iter().chain(recent.map(|(&(id, _), _)| span_of(id))).min()
        };
        std::iter::successors(at_or_after(first), move |span| at_or_after(span + 1))
    }

    /// In order of alternate.
    pub fn sizes_of(&self, id: NeedleId) -> Vec<Entry> {
        let mut entries: Vec<Entry> =
            self.entries_in(span_of(id)).filter(|it| it.id == id).collect();
        entries.sort_by_key(|entry| entry.alternate);
        entries
    }

    /// In order of id, then alternate.
    pub fn entries_from(&self, first: NeedleId) -> impl Iterator<Item = Entry> {
        self.spans_from(span_of(first)).flat_map(move |span| {
            let mut entries: Vec<Entry> = self.entries_in(span).filter(|e| e.id >= first).collect();
            entries.sort_by_key(|entry| (entry.id, entry.alternate));
            entries
        })
    }

    pub fn expired_by(&self, now: Timestamp) -> impl Iterator<Item = Entry> {
        let blocks = self.blocks.iter().filter(move |(_, block)| block.may_expire_by(now));
        let entries = blocks.flat_map(|(&span, block)| block.entries(span));
        let entries = entries.chain(self.recent.values().copied());
        entries.filter(move |entry| entry.expires.is_some_and(|expires| expires <= now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extent::Extent;

    #[test]
    fn behaves_as_a_plain_map_with_offsets_past_32_gib() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut table = Table::default();
            let mut model = BTreeMap::new();
            let first = [1, u64::MAX - 2999][seed as usize % 2];
            for _ in 0..5000 {
                let id = NeedleId(first + random.u64(..3000));
                let alternate = Alternate([0, 0, 0, 1, 255][random.usize(..5)]);
                assert_eq!(table.get(id, alternate), model.get(&(id, alternate)).copied());
                if random.u8(..50) == 0 {
                    let ids = id.0..=id.0.saturating_add(random.u64(..4));
                    let expected = model.extract_if(keys(&ids), |_, _| true).count();
                    assert_eq!(table.remove(&[ids]).len(), expected, "seed {seed}");
                    continue;
                }
                let extent =
                    Extent { offset: random.u64(..1 << 41) * 8, bytes: random.u64(8..1 << 23) * 8 };
                let expires = random.bool().then(|| Timestamp(random.u64(1..1 << 37) * 1000));
                let entry = Entry { id, alternate, extent, expires, keyed: random.bool() };
                assert_eq!(
                    table.insert(entry),
                    model.insert((id, alternate), entry),
                    "seed {seed}"
                );
            }
            let now = Timestamp(1000 << 36);
            let expired = model.values().filter(|entry| entry.expires.is_some_and(|at| at <= now));
            assert_eq!(table.expired_by(now).count(), expired.count());
            assert!(table.entries_from(NeedleId(0)).eq(model.values().copied()), "seed {seed}");
            let totals = table.totals;
            assert_eq!(totals.bytes, model.values().map(|entry| entry.extent.bytes).sum::<u64>());
            let reloaded = Table::from_blocks(&table.blocks(), totals).unwrap();
            assert!(reloaded.entries_from(NeedleId(0)).eq(model.values().copied()), "seed {seed}");
        }
    }
}
