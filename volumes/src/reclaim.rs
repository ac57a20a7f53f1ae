//! Getting rid of dead bytes where they lie, which needs no room for a second copy.
//!
//! Invariants:
//! - Bytes are erased only after the note that makes them dead is durable, twice.
//! - A dead needle keeps its header, so that a scan steps over it.
//! - Notes are freed only by a later note that says again all that they said.

use hayloft_common::ids::{Alternate, NeedleId};
use hayloft_common::units::{MIB, Timestamp};

use crate::disk::File;
use crate::error::Result;
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::{self, Fact};
use crate::format::record::HEADER_BYTES;
use crate::format::superblock::RECORDS_START;
use crate::volume::{Volume, Writer};
use crate::walker::is_bad_sector;

const BURIALS_MAX: usize = 4096;
/// Commits wait for one round of erasing, so a round is short.
const ERASURES_MAX: usize = 64;
const FREED_BYTES_MIN: u64 = MIB / 16;

impl Volume {
    /// Some of the needles that have expired by `now`, or left the trash by `trash_now`. Blocks.
    fn due(&self, now: Timestamp, trash_now: Timestamp) -> Vec<u64> {
        let index = &self.view.read().index;
        let trash = index.trash_after(NeedleId(0)).filter(|&(_, until)| until <= trash_now);
        let expired = index.table.expired_by(now).map(|entry| entry.id);
        let mut ids: Vec<u64> =
            trash.map(|(id, _)| id).chain(expired).map(|id| id.0).take(BURIALS_MAX).collect();
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Ends needles that have expired by `now` or left the trash by `trash_now`, and says how
    /// many. Calls `make_room` before it writes. Blocks.
    pub fn bury_due(
        &self,
        now: Timestamp,
        trash_now: Timestamp,
        make_room: impl FnOnce(),
    ) -> Result<usize> {
        let mut writer = self.writer.lock();
        let ids = self.due(now, trash_now);
        if !ids.is_empty() {
            make_room();
            self.write_facts(&mut writer, &Fact::gone(ids.iter().copied()))?;
        }
        Ok(ids.len())
    }

    pub fn has_unerased(&self) -> bool {
        !self.view.read().index.unerased.is_empty()
    }

    /// Zeroes some dead bytes and gives their blocks back. Blocks.
    pub fn erase(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.check_running()?;
        let view = self.view.read();
        let file = view.file.clone();
        let dead: Vec<Extent> = view.index.unerased.iter().take(ERASURES_MAX).copied().collect();
        drop(view);
        for extent in &dead {
            punch(&*file, Extent::between(extent.offset + HEADER_BYTES, extent.end()))?;
        }
        self.sync(&*file)?;
        writer.checkpointed.outdate();
        let unerased = &mut self.view.write().index.unerased;
        for extent in &dead {
            unerased.remove(extent);
        }
        Ok(())
    }

    /// Frees the stretches between needles, if that gains more than it costs, and says whether it
    /// did. [`Self::erase`] then gives them back. Calls `make_room` with what it will write. Blocks.
    pub fn free_gaps(&self, make_room: impl FnOnce(u64)) -> Result<bool> {
        let mut writer = self.writer.lock();
        let view = self.view.read();
        let mut gaps = view.index.dead_extents(Extent::between(RECORDS_START, view.index.end));
        gaps.retain(|&gap| gap.whole_block_bytes() > 0);
        let blocks = |extent: Extent| extent.whole_block_bytes();
        let freed_bytes: u64 = view.index.freed.iter().map(blocks).sum();
        let gain_bytes = gaps.iter().copied().map(blocks).sum::<u64>().saturating_sub(freed_bytes);
        let facts: Vec<Fact> = view.index.ledger().into_iter().chain(Fact::freed(&gaps)).collect();
        drop(view);

        let cost_bytes = 2 * (note::encode(&facts).len() as u64 + BLOCK_BYTES);
        if gain_bytes < FREED_BYTES_MIN.max(4 * cost_bytes) {
            return Ok(false);
        }
        make_room(cost_bytes);
        self.free(&mut writer, &gaps).map(|()| true)
    }

    /// Says all that the notes say once more, and then that `extents` hold nothing.
    pub(crate) fn free(&self, writer: &mut Writer, extents: &[Extent]) -> Result<()> {
        let (ledger, news) =
            (self.view.read().index.ledger(), Fact::freed(extents).collect::<Vec<_>>());
        let mut first = self.appender();
        first.push_notes(&ledger, false);
        // The index has these, and readers would wait while it learnt them again.
        first.records.iter_mut().for_each(|record| record.facts.clear());
        first.push_notes(&news, false);
        first.pad_to_block();
        let mut second = first.following();
        second.push_notes(&ledger, true);
        second.push_notes(&news, true);
        self.write_in_turn(writer, vec![first, second])
    }

    /// Writes off the damage that hides what it hit. Ids that are not found are then absent. Blocks.
    pub fn forget_unidentified(&self) -> Result<()> {
        self.retry_unidentified()?;
        let mut writer = self.writer.lock();
        let hidden: Vec<Extent> = self.view.read().index.unidentified.iter().copied().collect();
        if hidden.is_empty() { Ok(()) } else { self.free(&mut writer, &hidden) }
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
