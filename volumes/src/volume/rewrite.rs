//! Getting back the room of holes on btrfs, which frees an extent only once no part of it is in use.
//!
//! A write there goes to a new extent. Writing a file's bytes again where they are therefore lets
//! go of the old extents, holes included, and needs room for only one extent at a time.
//!
//! Invariant: the file's content never changes, so a rewrite can stop or crash anywhere.

use hayloft_common::model::units::MIB;

use crate::error::Result;
use crate::extent::Extent;
use crate::volume::Volume;
use crate::volume::compaction::Progress;
use crate::walker::is_bad_sector;

/// Commits wait for one step.
pub const REWRITE_STEP_BYTES: u64 = 2 * MIB;

impl Volume {
    /// The bytes of holes whose room the file system may be holding on to. Blocks.
    pub fn pinned_bytes_max(&self) -> Result<u64> {
        if !self.disk().pins_extents() {
            return Ok(0);
        }
        let file = self.view.read().file.clone();
        Ok(file.length()?.saturating_sub(file.allocated_bytes()?))
    }

    /// Rewrites a step from `offset`, which starts at 0, and says where the next starts. Blocks.
    pub fn rewrite(&self, offset: u64) -> Result<Option<(u64, Progress)>> {
        let _writer = self.writer.lock();
        self.check_running()?;
        let view = self.view.read();
        let file = view.file.clone();
        let end = view.index.end;
        drop(view);
        if offset >= end {
            return Ok(None);
        }
        let step = Extent::between(offset, end.min(offset + REWRITE_STEP_BYTES));
        let extents = file.movable_extents(step)?;
        let written = extents.iter().try_for_each(|&extent| match file.read_direct(extent) {
            // Damage stays where it is, for the scrubber to report.
            Err(error) if is_bad_sector(&error) => Ok(()),
            bytes => file.write(extent.offset, &[bytes?.into()]),
        });
        self.sync(&*file)?;
        written?;
        let step_bytes = extents.iter().map(|extent| extent.bytes).sum();
        Ok(Some((offset + REWRITE_STEP_BYTES, Progress::of(step_bytes, step.end(), end))))
    }
}
