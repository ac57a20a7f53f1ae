//! Checking what the disk holds against the index, and mending all that needs no other copy.

use std::sync::Arc;

use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::File;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::extent::Extent;
use crate::format::record::{HEADER_BYTES, Kind};
use crate::format::superblock::{COPY_OFFSETS, RECORDS_START};
use crate::index::{Entry, Index};
use crate::recovery::read_superblocks;
use crate::view::View;
use crate::volume::compaction::Progress;
use crate::volume::{Volume, Writer};
use crate::walker::{Found, Walker};

const STEP_BYTES: u64 = 4 * MIB;

/// Where a scrub stands. The default is the start of any file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    generation: u64,
    offset: u64,
}

/// What a record or a gap means, given the index.
#[derive(Default)]
pub(crate) struct Verdict {
    pub whole: Option<Entry>,
    pub damaged: Vec<Entry>,
    /// Damage to notes or to dead bytes, which costs nothing for as long as the index lasts.
    pub spoiled: Vec<Extent>,
}

impl Verdict {
    /// Whether [`Self::on`] must look at every entry.
    fn takes_long(found: &Found) -> bool {
        match found {
            Found::Record(record, _) => record.header.kind == Kind::Note && !record.intact,
            Found::Gap(_) => true,
        }
    }

    pub fn on(found: &Found, index: &Index) -> Self {
        let extent = found.extent();
        match found {
            _ if index.freed.covers(extent) => Self::default(),
            Found::Record(record, _) if !Self::takes_long(found) => {
                let entry = index.entry_of(record);
                if record.intact && record.header.kind == Kind::Needle {
                    Self { whole: entry, ..Self::default() }
                } else {
                    Self { damaged: entry.into_iter().collect(), ..Self::default() }
                }
            }
            _ => {
                let entries = index.table.entries_from(NeedleId(0));
                let damaged = entries.filter(|entry| entry.extent.overlaps(extent)).collect();
                let mut spoiled = index.dead_extents(extent);
                spoiled.retain(|&dead| !index.freed.covers(dead));
                Self { whole: None, damaged, spoiled }
            }
        }
    }
}

impl Volume {
    /// Checks the next few megabytes. Returns `None` once the whole file is checked. Blocks.
    pub fn scrub(&self, cursor: ScrubCursor) -> Result<(Option<ScrubCursor>, Progress)> {
        let view = self.view.read();
        let file = view.file.clone();
        let superblock = view.superblock;
        let form = view.form;
        let striped_bytes = if view.is_striped() { view.index.sealing.bytes } else { 0 };
        drop(view);
        let is_resumed = cursor.generation == superblock.generation;
        if !is_resumed {
            if form.is_witness() && self.mend_witness_index()? {
                return self.scrub(cursor);
            }
            self.mend_superblocks()?;
            self.retry_unidentified()?;
        }
        let start = if is_resumed { cursor.offset } else { RECORDS_START };
        if start < striped_bytes && !form.is_witness() {
            let offset = self.scrub_body(start, STEP_BYTES)?;
            let next = ScrubCursor { generation: superblock.generation, offset };
            return Ok((Some(next), Progress::of(offset - start, offset, striped_bytes)));
        }
        let mut walker = Walker::new(file.clone(), superblock.salt, start.max(striped_bytes));
        let mut read_bytes = 0;
        let mut is_done = false;
        while read_bytes < STEP_BYTES && !is_done {
            let found = self.next_unfreed(&mut walker)?;
            is_done = found.is_none();
            if let Some(found) = found {
                read_bytes += found.extent().bytes;
                self.act_on(&found, &file)?;
            }
        }
        let view = self.view.read();
        let is_done = is_done && view.superblock == superblock;
        let next = ScrubCursor { generation: superblock.generation, offset: walker.position };
        Ok(((!is_done).then_some(next), Progress::of(read_bytes, next.offset, view.index.end)))
    }

    /// Reads, past the page cache, the header of the needle that `random` picks. Blocks.
    pub fn probe(&self, random: u64) -> std::io::Result<()> {
        let view = self.view.read();
        let id = NeedleId(random % view.index.usage().highest_id.0.saturating_add(1));
        let offset =
            view.index.table.entries_from(id).next().map_or(0, |entry| entry.extent.offset);
        let file = view.file.clone();
        drop(view);
        // A bad sector under a needle is that needle's trouble, if the superblock still reads.
        let read = |offset: u64| file.read_direct(Extent { offset, bytes: HEADER_BYTES }).map(drop);
        read(offset).or_else(|_| read(COPY_OFFSETS[random as usize % 2]))
    }

    /// Checks the whole file, as fast as the disk goes. Blocks.
    pub fn scrub_all(&self) -> Result<()> {
        let mut cursor = Some(ScrubCursor::default());
        while let Some(at) = cursor {
            cursor = self.scrub(at)?.0;
        }
        Ok(())
    }

    pub(crate) fn act_on(&self, found: &Found, file: &Arc<dyn File>) -> Result<()> {
        let snapshot = Verdict::takes_long(found).then(|| self.snapshot());
        let judge = |view: &View| {
            let verdict = || (view.superblock.salt, Verdict::on(found, &view.index));
            // Since it was read, a compaction may have moved it or a reopen cut it off.
            Arc::ptr_eq(&view.file, file).then(verdict)
        };
        let judged = snapshot.as_ref().map_or_else(|| judge(&self.view.read()), judge);
        let Some((salt, Verdict { whole, damaged, spoiled })) = judged else { return Ok(()) };
        let mended = match &snapshot {
            Some(snapshot) if !spoiled.is_empty() => self.free(snapshot, &spoiled),
            _ => Ok(()),
        };
        for (entry, is_damaged) in
            damaged.into_iter().map(|entry| (entry, true)).chain(whole.map(|entry| (entry, false)))
        {
            self.set_damaged(salt, entry, is_damaged);
        }
        mended
    }

    /// Reads unidentified damage again, since a disk may give later what it refused before.
    pub(crate) fn retry_unidentified(&self) -> Result<()> {
        let _not_written_off_meanwhile = self.identifying.lock();
        let mut writer = self.writer.lock();
        let view = self.view.read();
        let mut walker = Walker::new(view.file.clone(), view.superblock.salt, 0);
        let hidden = view.index.unidentified.clone();
        drop(view);
        for extent in hidden {
            walker.position = extent.offset;
            let mut records = Vec::new();
            let mut gaps = Vec::new();
            while let Some(found) = walker.next(extent.end())? {
                match found {
                    Found::Record(record, _)
                        if record.intact || record.header.kind != Kind::Note =>
                    {
                        records.push(record);
                    }
                    unread => gaps.push(unread.extent()),
                }
            }
            if !records.is_empty() {
                self.view.write().index.identify(extent, &records, gaps);
                writer.checkpointed.outdate();
            }
        }
        Ok(())
    }

    fn mend_superblocks(&self) -> Result<()> {
        self.write_superblocks(&mut self.writer.lock())
    }

    /// Those that differ from what it has in memory, one at a time.
    pub(crate) fn write_superblocks(&self, _: &mut Writer) -> Result<()> {
        self.check_running()?;
        let view = self.view.read();
        let file = view.file.clone();
        let superblock = view.superblock;
        let form = view.form;
        drop(view);
        for (offset, copy) in COPY_OFFSETS.into_iter().zip(read_superblocks(&*file)?) {
            if copy != Some((superblock, form)) {
                file.write(offset, &[superblock.encode(form)])?;
                self.sync(&*file)?;
            }
        }
        Ok(())
    }
}
