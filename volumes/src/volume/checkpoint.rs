//! Writing the index file, so that start-up need scan only what came after it.

use std::time::{Duration, Instant};

use hayloft_common::model::units::MIB;

use crate::error::Result;
use crate::volume::Volume;
use crate::{index, names};

const TAIL_BYTES_MIN: u64 = 64 * MIB;
/// Keeps the bytes written to index files to a few percent of those written to the volume.
const TAIL_BYTES_PER_NEEDLE: u64 = 128;
const OUTDATED_TIME_MAX: Duration = Duration::from_secs(300);

/// How the index file compares with the index.
pub(crate) struct Checkpointed {
    end: u64,
    outdated_since: Option<Instant>,
}

impl Checkpointed {
    pub fn at(end: u64, is_outdated: bool) -> Self {
        Self { end, outdated_since: is_outdated.then(Instant::now) }
    }

    pub fn outdate(&mut self) {
        self.outdated_since.get_or_insert_with(Instant::now);
    }
}

impl Volume {
    /// Whether the index file has fallen far enough behind to be worth writing. Blocks.
    pub fn is_checkpoint_due(&self) -> bool {
        let writer = self.writer.lock();
        let Some(outdated_since) = writer.checkpointed.outdated_since else { return false };
        let usage = self.usage();
        let tail_bytes = usage.bytes.saturating_sub(writer.checkpointed.end);
        // Nothing can be scanned for a witness's index, so its own copy must not be the only one.
        let is_only_copy = writer.checkpointed.end == 0 && self.is_witness();
        is_only_copy
            || tail_bytes >= TAIL_BYTES_MIN.max(usage.needles.saturating_mul(TAIL_BYTES_PER_NEEDLE))
            || outdated_since.elapsed() >= OUTDATED_TIME_MAX
    }

    /// Brings the index file up to date. Commits wait only while the index is cloned. Blocks.
    pub fn checkpoint(&self) -> Result<()> {
        let _one_at_a_time = self.index_file.lock();
        let mut writer = self.writer.lock();
        // A stopped volume may owe a note its copy, which only a scan of the tail would notice.
        self.check_running()?;
        if writer.checkpointed.outdated_since.is_none() {
            return Ok(());
        }
        let view = self.view.read();
        let superblock = view.superblock;
        let index = view.index.clone();
        drop(view);
        let before =
            std::mem::replace(&mut writer.checkpointed, Checkpointed::at(index.end, false));
        drop(writer);

        let write = || {
            let draft = self.disk().create(&names::index_draft(self.id))?;
            draft.write(0, &[index::encode(superblock, index).into()])?;
            draft.sync()?;
            draft.rename(&names::index(self.id))?;
            self.disk().sync_folder()
        };
        Ok(write().inspect_err(|_| {
            self.writer.lock().checkpointed = before;
            // The next checkpoint or open removes it if this fails.
            let _ = self.disk().remove(&names::index_draft(self.id));
        })?)
    }

    /// Leaves the volume so that the next open has nothing to scan. Blocks.
    pub fn close(&self) -> Result<()> {
        let marked = self.mark_durable(Duration::ZERO);
        self.checkpoint().and(marked)
    }
}
