//! Getting rid of dead bytes where they lie, which needs no room for a second copy.
//!
//! Invariants:
//! - Bytes are erased only after the note that makes them dead is durable, twice.
//! - Sealed bytes are erased only where the one stripe that depends on them reads zeros already.
//! - A dead needle keeps its header, so that a scan steps over it.
//! - Notes are freed only by a later note that says again all that they said.

use std::sync::Arc;

use std::ops::RangeBounds;

use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::needle::Fate;
use hayloft_common::model::units::{MIB, Timestamp};
use hayloft_common::runtime::disk::File;
use parking_lot::MutexGuard;

use crate::error::{Result, require};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::{self, Fact};
use crate::format::record::HEADER_BYTES;
use crate::format::superblock::RECORDS_START;
use crate::index::{Index, span_of};
use crate::view::View;
use crate::volume::Volume;
use crate::volume::commit::with_notes;
use crate::walker::is_bad_sector;

/// Commits wait for one round of purging, erasing or restating, so a round is short.
const PURGES_MAX: usize = 4096;
const PURGE_BLOCKS_MAX: usize = 32;
const ERASURES_MAX: usize = 64;
const ERASED_BYTES_MAX: u64 = 16 * MIB;
const RESTATED_ITEMS_MAX: usize = 8192;
const FREED_BYTES_MIN: u64 = MIB / 16;

/// Some of the needles that have expired by `now`, or whose time in the trash has ended within `ends`.
fn due(index: &Index, now: Timestamp, ends: impl RangeBounds<Timestamp>) -> Vec<NeedleId> {
    let trash = index.trash_after(NeedleId(0)).filter(|(_, until)| ends.contains(until));
    let expired = index.table.expired_by(now).map(|entry| entry.id);
    let mut ids: Vec<_> = trash.map(|(id, _)| id).chain(expired).take(PURGES_MAX).collect();
    ids.sort_unstable();
    ids.dedup();
    let by_block = ids.chunk_by(|&one, &next| span_of(one) == span_of(next));
    by_block.take(PURGE_BLOCKS_MAX).flatten().copied().collect()
}

/// `facts`, in the parts that are written in one round each.
fn in_rounds(facts: &[Fact]) -> impl Iterator<Item = &[Fact]> {
    let mut items = 0;
    facts.split_inclusive(move |fact| {
        items = if items >= RESTATED_ITEMS_MAX { fact.items() } else { items + fact.items() };
        items >= RESTATED_ITEMS_MAX
    })
}

/// The sealed extents that may be erased, from the first that is not known to be.
fn masked(index: &Index) -> &[Extent] {
    match &index.sealing.pledges[..] {
        [only] => only.masked.get(index.masked_erased..).unwrap_or_default(),
        _ => &[],
    }
}

fn check_dead(index: &Index, extents: &[Extent]) -> Result<()> {
    for extent in extents {
        let is_among_records = extent.offset >= RECORDS_START && extent.end() <= index.end;
        require(is_among_records, "only records that are durable are erased")?;
        let is_free = extent.offset >= index.sealing.bytes || masked(index).contains(extent);
        require(is_free, "sealed bytes are erased only where their stripe reads zeros")?;
    }
    debug_assert!(
        index
            .table
            .entries_from(NeedleId(0))
            .all(|kept| !extents.iter().any(|it| it.overlaps(kept.extent))),
        "no needle that is live or in the trash is erased"
    );
    Ok(())
}

pub(crate) fn has_erasable(index: &Index) -> bool {
    !masked(index).is_empty() || index.unerased.from(index.sealing.bytes).next().is_some()
}

impl Volume {
    /// Ends needles that have expired by `now` or whose time in the trash has ended within `trash_ends`, and
    /// says how many. Calls `make_room` before it writes. Blocks.
    pub fn purge_due(
        &self,
        now: Timestamp,
        trash_ends: impl RangeBounds<Timestamp>,
        make_room: impl FnOnce(),
    ) -> Result<usize> {
        let earlier = self.snapshot().index;
        let mut ids = due(&earlier, now, trash_ends);
        if ids.is_empty() {
            return Ok(0);
        }
        make_room();
        let mut writer = self.writer.lock();
        // A needle that has been restored since the snapshot must stay.
        let fate_now = |id: NeedleId| -> Option<Fate> { self.view.read().index.fate(id) };
        ids.retain(|&id| fate_now(id) == earlier.fate(id));
        self.write_facts(&mut writer, &Fact::gone(ids.iter().map(|id| id.0)))?;
        drop(writer);
        Ok(ids.len())
    }

    pub fn has_unerased(&self) -> bool {
        has_erasable(&self.view.read().index) && !self.is_erasure_held()
    }

    fn is_erasure_held(&self) -> bool {
        Arc::strong_count(&self.erasure_hold) > 1
    }

    /// Zeroes some dead bytes and gives their blocks back. Blocks.
    pub fn erase(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.check_running()?;
        let view = self.view.read();
        let file = view.file.clone();
        if self.is_erasure_held() {
            return Ok(());
        }
        let mut bytes = 0;
        let fits = |extent: &Extent| {
            let fits = bytes < ERASED_BYTES_MAX;
            bytes += extent.bytes;
            fits
        };
        let index = &view.index;
        let sealed_bytes = view.index.sealing.bytes;
        let erased =
            masked(index).iter().take_while(|&&extent| !index.unerased.contains(extent)).count();
        let oldest =
            masked(index)[erased..].iter().copied().chain(index.unerased.from(sealed_bytes));
        let dead: Vec<Extent> = oldest.take(ERASURES_MAX).take_while(fits).collect();
        let masked_count =
            erased + dead.iter().filter(|extent| extent.offset < sealed_bytes).count();
        check_dead(index, &dead)?;
        drop(view);
        if dead.is_empty() {
            self.view.write().index.masked_erased += masked_count;
            return Ok(());
        }
        for extent in &dead {
            punch(&*file, Extent::between(extent.offset + HEADER_BYTES, extent.end()))?;
        }
        self.sync(&*file)?;
        writer.checkpointed.outdate();
        let index = &mut self.view.write().index;
        index.masked_erased += masked_count;
        for extent in dead {
            index.unerased.remove(extent);
        }
        Ok(())
    }

    /// Frees the stretches between needles, if that gains more than it costs, and says whether it
    /// did. [`Self::erase`] then gives them back. Calls `make_room` with what it will write. Blocks.
    pub fn free_gaps(&self, make_room: impl FnOnce(u64)) -> Result<bool> {
        let view = self.snapshot();
        let mut gaps = view.index.dead_extents(Extent::between(
            RECORDS_START.max(view.index.sealing.bytes),
            view.index.end,
        ));
        gaps.retain(|&gap| gap.whole_block_bytes() > 0);
        let blocks = |extent: Extent| extent.whole_block_bytes();
        let freed_bytes: u64 = view.index.freed.iter().map(blocks).sum();
        let gain_bytes = gaps.iter().copied().map(blocks).sum::<u64>().saturating_sub(freed_bytes);
        let facts: Vec<Fact> = view.index.ledger().into_iter().chain(Fact::freed(&gaps)).collect();

        let cost_bytes = 2 * (note::encode(&facts).len() as u64 + BLOCK_BYTES);
        if gain_bytes < FREED_BYTES_MIN.max(4 * cost_bytes) {
            return Ok(false);
        }
        make_room(cost_bytes);
        self.free(&view, &gaps).map(|()| true)
    }

    /// Says once more all that the notes of a snapshot say, and then that `extents`, which are
    /// dead in it, hold nothing. Commits come between the rounds, and a crash may too. Blocks.
    pub(crate) fn free(&self, snapshot: &View, extents: &[Extent]) -> Result<()> {
        let is_behind_snapshot = extents.iter().all(|extent| extent.end() <= snapshot.index.end);
        require(is_behind_snapshot, "notes are freed only by later notes that say the same")?;
        let ledger = snapshot.index.ledger();
        let news = Fact::freed(extents).collect::<Vec<_>>();
        for facts in in_rounds(&ledger) {
            let mut writer = self.writer.lock();
            self.check_file(&snapshot.file)?;
            let mut writes = with_notes(self.appender(), facts);
            // The index has these already.
            writes[0].records.iter_mut().for_each(|record| record.facts.clear());
            self.write_in_turn(&mut writer, writes)?;
            MutexGuard::unlock_fair(writer);
        }
        for facts in in_rounds(&news) {
            let mut writer = self.writer.lock();
            self.check_file(&snapshot.file)?;
            self.write_facts(&mut writer, facts)?;
            MutexGuard::unlock_fair(writer);
        }
        Ok(())
    }

    /// Writes off the damage that hides what it hit. Ids that are not found are then absent. Blocks.
    pub fn forget_unidentified(&self) -> Result<()> {
        self.retry_unidentified()?;
        let _not_identified_meanwhile = self.identifying.lock();
        let view = self.snapshot();
        let hidden: Vec<Extent> = view
            .index
            .unidentified
            .iter()
            .copied()
            .filter(|&extent| !view.is_in_stripe(extent))
            .collect();
        if hidden.is_empty() { Ok(()) } else { self.free(&view, &hidden) }
    }

    /// The first `limit` needles that are known to be damaged.
    pub fn damaged(&self, limit: usize) -> Vec<(NeedleId, Alternate)> {
        self.view.read().index.damaged.iter().take(limit).copied().collect()
    }
}

/// Zeroing part of a block means reading it, and a bad one must not hold up all that follows.
fn punch(file: &dyn File, extent: Extent) -> std::io::Result<()> {
    match file.punch(extent) {
        Err(error) if is_bad_sector(&error) => {
            let offset = extent.offset.next_multiple_of(BLOCK_BYTES);
            file.punch(Extent { offset, bytes: extent.whole_block_bytes() })
        }
        outcome => outcome,
    }
}
