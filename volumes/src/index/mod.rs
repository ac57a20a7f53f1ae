//! All that a volume keeps in memory.
//!
//! Invariants:
//! - It describes exactly the records below `end`, all of which are durable.
//! - Commits, recovery and compaction all change it through [`Index::apply`] and
//!   [`Index::learn`], so they cannot differ.
//! - A clone shares its blocks and pages, so that long work can be done on one with no lock held.
//! - An id that is gone has no entry and no other fate, for good.

mod file;
mod packed;
mod table;

use std::collections::BTreeSet;
use std::ops::{Bound, RangeInclusive};

use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::metadata::Parent;
use hayloft_common::model::needle::{Fate, Standing, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::model::usage::Usage;
use roaring::RoaringTreemap;
use table::Table;

use crate::extent::{BLOCK_BYTES, Extent, ExtentSet, Unerased};
use crate::format::note::{Fact, Sealing, id_ranges};
use crate::format::record::{Header, Kind};
use crate::format::superblock::RECORDS_START;
use crate::shared_map::SharedMap;

pub use file::{decode, encode};
pub use packed::Entry;
pub use table::span_of;

/// A record as the index sees it.
#[derive(Clone, Debug)]
pub struct Record {
    pub offset: u64,
    pub header: Header,
    pub intact: bool,
    /// The content of a note.
    pub facts: Vec<Fact>,
    /// The manifest of a chunk.
    pub parent: Option<Parent>,
}

impl Record {
    pub fn extent(&self) -> Extent {
        Extent { offset: self.offset, bytes: self.header.record_bytes() }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Index {
    pub table: Table,
    /// Needles in the trash, and those that have been.
    pub fates: SharedMap<NeedleId, Fate>,
    pub gone: RoaringTreemap,
    pub parents: SharedMap<NeedleId, Parent>,
    pub membership: Membership,
    highest_id: NeedleId,
    pub freed: ExtentSet,
    /// Dead needles and freed extents whose bytes are still in the file.
    pub unerased: Unerased,
    pub sealing: Sealing,
    /// How many of the masked extents of a lone pledge are known to be erased.
    pub masked_erased: usize,
    pub damaged: BTreeSet<(NeedleId, Alternate)>,
    /// Damage that hides which records it hit.
    pub unidentified: BTreeSet<Extent>,
    pub end: u64,
    /// Whether a record in a later block vouches that every needle was durable.
    pub is_marked: bool,
}

/// The same facts, in pieces of which none takes long to learn or changes more than one block.
pub fn in_small_steps(facts: Vec<Fact>) -> Vec<Fact> {
    const EXTENTS_PER_STEP_MAX: usize = 64;
    let mut steps = Vec::new();
    let mut gone = Vec::new();
    for fact in facts {
        match fact {
            Fact::Fate(id, Fate::Gone) => gone.push(id.0),
            Fact::Gone(runs) => gone.extend(id_ranges(&runs).flatten()),
            Fact::Freed(extents) => {
                steps.extend(extents.chunks(EXTENTS_PER_STEP_MAX).flat_map(Fact::freed));
            }
            other => steps.push(other),
        }
    }
    gone.sort_unstable();
    gone.dedup();
    let by_block = gone.chunk_by(|&one, &next| span_of(NeedleId(one)) == span_of(NeedleId(next)));
    steps.extend(by_block.flat_map(|ids| Fact::gone(ids.iter().copied())));
    steps
}

impl Index {
    pub fn empty() -> Self {
        Self { end: RECORDS_START, is_marked: true, ..Self::default() }
    }

    pub fn apply(&mut self, record: &Record) {
        let header = &record.header;
        let extent = record.extent();
        match header.kind {
            Kind::Remains if header.id == NeedleId(0) => self.apply_gap(extent),
            Kind::Needle | Kind::Remains => self.add(record),
            Kind::Note => {
                for fact in &record.facts {
                    self.learn(fact);
                }
            }
            Kind::Pad | Kind::Mark => {}
        }
        self.end = extent.end();
        self.is_marked = header.kind == Kind::Mark || header.copy;
    }

    pub fn apply_gap(&mut self, gap: Extent) {
        self.unidentified.insert(gap);
        self.end = gap.end();
        self.is_marked = false;
    }

    /// Replaces unidentified damage with what it turned out to hold.
    pub fn identify(&mut self, hidden: Extent, records: &[Record], gaps: Vec<Extent>) {
        let end = self.end;
        let is_marked = self.is_marked;
        self.unidentified.remove(&hidden);
        self.unidentified.extend(gaps.into_iter().filter(|&gap| !self.freed.covers(gap)));
        for record in records {
            if self.table.get(record.header.id, record.header.alternate).is_some() {
                self.unerased.insert(record.extent());
            } else {
                self.apply(record);
            }
        }
        self.end = end;
        self.is_marked = is_marked;
    }

    fn add(&mut self, record: &Record) {
        let Header { id, alternate, keyed, kind, .. } = record.header;
        let extent = record.extent();
        self.highest_id = self.highest_id.max(id);
        if self.gone.contains(id.0) {
            self.unerased.insert(extent);
            return;
        }
        self.parents.extend(record.parent.map(|parent| (id, parent)));
        let expires = record.header.expires.map(packed::round_expiry);
        let replaced = self.table.insert(Entry { id, alternate, extent, expires, keyed });
        self.unerased.extend(replaced.map(|entry| entry.extent));
        if record.intact && kind == Kind::Needle {
            self.damaged.remove(&(id, alternate));
        } else {
            self.damaged.insert((id, alternate));
        }
    }

    pub fn learn(&mut self, fact: &Fact) {
        match *fact {
            Fact::Fate(id, Fate::Gone) => self.mark_gone(&[id.0..=id.0]),
            Fact::Fate(id, fate) => {
                self.highest_id = self.highest_id.max(id);
                if self.is_news(id, fate) {
                    self.fates.insert(id, fate);
                }
            }
            Fact::Gone(ref runs) => self.mark_gone(&id_ranges(runs).collect::<Vec<_>>()),
            Fact::Membership(ref membership) if membership.epoch > self.membership.epoch => {
                self.membership = membership.clone();
            }
            Fact::Sealing(ref sealing) if sealing.version > self.sealing.version => {
                (self.sealing, self.masked_erased) = (sealing.clone(), 0)
            }
            Fact::Witnesses(epoch, ref nodes) if epoch == self.membership.epoch => {
                for it in &mut self.membership.replicas {
                    it.is_witness = nodes.contains(&it.node);
                }
            }
            Fact::Membership(_) | Fact::Sealing(_) | Fact::Witnesses(..) => {}
            Fact::HighestId(id) => self.highest_id = self.highest_id.max(id),
            Fact::Freed(ref extents) => {
                for &extent in extents {
                    if !self.freed.covers(extent) {
                        self.freed.insert(extent);
                        self.unerased.insert(extent);
                    }
                }
                self.unidentified.retain(|&gap| !self.freed.covers(gap));
            }
        }
    }

    /// Takes ranges in rising order.
    fn mark_gone(&mut self, ranges: &[RangeInclusive<u64>]) {
        for entry in self.table.remove(ranges) {
            self.damaged.remove(&(entry.id, entry.alternate));
            self.parents.remove(&entry.id);
            self.unerased.insert(entry.extent);
        }
        for ids in ranges {
            self.highest_id = self.highest_id.max(NeedleId(*ids.end()));
            let fated = self.fates.range(NeedleId(*ids.start())..=NeedleId(*ids.end()));
            let fated: Vec<NeedleId> = fated.map(|(&id, _)| id).collect();
            for id in &fated {
                self.fates.remove(id);
            }
            self.gone.insert_range(ids.clone());
        }
    }

    pub fn fate(&self, id: NeedleId) -> Option<Fate> {
        self.gone.contains(id.0).then_some(Fate::Gone).or_else(|| self.fates.get(&id).copied())
    }

    pub fn is_news(&self, id: NeedleId, fate: Fate) -> bool {
        self.fate(id).is_none_or(|known| fate.outranks(known))
    }

    pub fn standing(&self, id: NeedleId) -> Standing {
        match self.fate(id) {
            Some(Fate::Gone) => Standing::Gone,
            Some(Fate::Trashed { version, until }) => Standing::Trashed { version, until },
            _ if self.table.get(id, Alternate::ORIGINAL).is_none() => Standing::Absent,
            fate => Standing::Live { version: fate.map_or(Version::default(), Fate::version) },
        }
    }

    pub fn is_deleted(&self, id: NeedleId) -> bool {
        matches!(self.fate(id), Some(Fate::Gone | Fate::Trashed { .. }))
    }

    pub fn trash_after(&self, after: NeedleId) -> impl Iterator<Item = (NeedleId, Timestamp)> {
        self.fates.range((Bound::Excluded(after), Bound::Unbounded)).filter_map(|(&id, fate)| {
            match *fate {
                Fate::Trashed { until, .. } => Some((id, until)),
                _ => None,
            }
        })
    }

    /// The entry that points at this record, if one does.
    pub fn entry_of(&self, record: &Record) -> Option<Entry> {
        let entry = self.table.get(record.header.id, record.header.alternate);
        entry.filter(|entry| entry.extent.offset == record.offset)
    }

    /// The parts of `within` that hold no needle and no unidentified damage. Looks at every entry.
    pub fn dead_extents(&self, within: Extent) -> Vec<Extent> {
        let needles = self.table.entries_from(NeedleId(0)).map(|entry| entry.extent);
        let kept = needles.chain(self.unidentified.iter().copied());
        let mut kept: Vec<Extent> = kept.filter(|kept| kept.overlaps(within)).collect();
        kept.sort_unstable();
        let mut dead = Vec::new();
        let mut start = within.offset;
        for kept in kept.into_iter().chain([Extent { offset: within.end(), bytes: 0 }]) {
            dead.extend((kept.offset > start).then(|| Extent::between(start, kept.offset)));
            start = start.max(kept.end());
        }
        dead
    }

    /// Every fact that holds in any file of this volume, which is all but the freed extents.
    pub fn facts(&self) -> Vec<Fact> {
        self.facts_since(&Self::empty())
    }

    /// Those of [`Self::facts`] that add to an earlier clone's, and two that are always there.
    pub fn facts_since(&self, earlier: &Self) -> Vec<Fact> {
        let mut facts =
            vec![Fact::Membership(self.membership.clone()), Fact::HighestId(self.highest_id)];
        let fates = self.fates.changed_since(&earlier.fates);
        facts.extend(fates.map(|(&id, &fate)| Fact::Fate(id, fate)));
        facts.extend(Fact::gone((&self.gone - &earlier.gone).iter()));
        facts
    }

    /// Every fact in this file.
    pub fn ledger(&self) -> Vec<Fact> {
        let mut facts = self.facts();
        facts.extend(self.witnesses_of(&self.membership));
        facts.extend((self.sealing.version > 0).then(|| Fact::Sealing(self.sealing.clone())));
        facts.extend(Fact::freed(&self.freed.iter().collect::<Vec<_>>()));
        facts
    }

    /// What a membership's own note cannot hold, for a file of the format that has such notes.
    pub fn witnesses_of(&self, membership: &Membership) -> Option<Fact> {
        (self.sealing.version > 0)
            .then(|| Fact::Witnesses(membership.epoch, membership.witnesses().collect()))
    }

    pub fn is_sealed(&self) -> bool {
        self.sealing.bytes > 0
    }

    pub fn usage(&self) -> Usage {
        // Generous, so that a volume just compacted never looks worth compacting.
        let facts_bytes = 64 * self.fates.len() as u64 + 16 * self.gone.serialized_size() as u64;
        let remains_bytes =
            self.unidentified.iter().map(|gap| gap.bytes).fold(0, u64::saturating_add);
        let needed =
            [RECORDS_START + 2 * BLOCK_BYTES, self.table.totals.bytes, facts_bytes, remains_bytes];
        Usage {
            epoch: self.membership.epoch,
            bytes: self.end,
            garbage_bytes: needed.into_iter().fold(self.end, u64::saturating_sub),
            needles: self.table.totals.needles,
            chunks: self.parents.len() as u64,
            highest_id: self.highest_id,
            damaged_needles: self.damaged.len() as u64,
            unidentified_damage: self.unidentified.len() as u64,
        }
    }
}
