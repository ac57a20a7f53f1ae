//! Checking what the disk holds against the index, and mending all that needs no other copy.

use hayloft_common::ids::NeedleId;
use hayloft_common::units::MIB;
use serde::{Deserialize, Serialize};

use crate::compaction::Progress;
use crate::error::Result;
use crate::extent::Extent;
use crate::format::record::{Kind, Salt};
use crate::format::superblock::{COPY_OFFSETS, RECORDS_START};
use crate::index::{Entry, Index};
use crate::recovery::read_superblocks;
use crate::volume::Volume;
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
        let (file, superblock) = (view.file.clone(), view.superblock);
        drop(view);
        let is_resumed = cursor.generation == superblock.generation;
        if !is_resumed {
            self.mend_superblocks()?;
        }
        let start = if is_resumed { cursor.offset } else { RECORDS_START };
        let mut walker = Walker::new(file, superblock.salt, start);
        let mut read_bytes = 0;
        let mut is_done = false;
        while read_bytes < STEP_BYTES && !is_done {
            let found = self.next_unfreed(&mut walker)?;
            is_done = found.is_none();
            if let Some(found) = found {
                read_bytes += found.extent().bytes;
                self.act_on(&found, superblock.salt)?;
            }
        }
        let view = self.view.read();
        let is_done = is_done && view.superblock == superblock;
        let next = ScrubCursor { generation: superblock.generation, offset: walker.position };
        Ok(((!is_done).then_some(next), Progress::of(read_bytes, next.offset, view.index.end)))
    }

    /// Checks the whole file, as fast as the disk goes. Blocks.
    pub fn scrub_all(&self) -> Result<()> {
        let mut cursor = Some(ScrubCursor::default());
        while let Some(at) = cursor {
            cursor = self.scrub(at)?.0;
        }
        Ok(())
    }

    fn act_on(&self, found: &Found, salt: Salt) -> Result<()> {
        let mut writer = Verdict::takes_long(found).then(|| self.writer.lock());
        let view = self.view.read();
        if view.superblock.salt != salt {
            return Ok(());
        }
        let Verdict { whole, damaged, spoiled } = Verdict::on(found, &view.index);
        drop(view);
        let mended = match &mut writer {
            Some(writer) if !spoiled.is_empty() => self.free(writer, &spoiled),
            _ => Ok(()),
        };
        drop(writer);
        for (entry, is_damaged) in
            damaged.into_iter().map(|entry| (entry, true)).chain(whole.map(|entry| (entry, false)))
        {
            self.set_damaged(salt, entry, is_damaged);
        }
        mended
    }

    fn mend_superblocks(&self) -> Result<()> {
        let _writer = self.writer.lock();
        self.check_running()?;
        let view = self.view.read();
        let (file, superblock) = (view.file.clone(), view.superblock);
        drop(view);
        for (offset, copy) in COPY_OFFSETS.into_iter().zip(read_superblocks(&*file)?) {
            if copy != Some(superblock) {
                file.write(offset, &[superblock.encode()])?;
                self.sync(&*file)?;
            }
        }
        Ok(())
    }
}
