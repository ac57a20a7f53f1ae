//! The ordered map: redb's file, and above it in memory the changes that are only in the journal.
//!
//! Invariants:
//! - A change shows only once it is durable.
//! - A change leaves memory, and its record may be written over, only once redb's file has it durably.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::ids::random_u64;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::Need;
use parking_lot::{Mutex, RwLock};
use redb::ReadableTable;

use super::file::{DatabaseFile, Table};
use super::journal::{self, Journal, Position};
use crate::metadata::groups::{Changes, resolve, watched_keys};
use crate::metadata::{Batch, EngineError, LOST_COMMITS, Outcome, Pair};

/// Commits wait for a checkpoint once the journal has this much.
const JOURNAL_BYTES_MAX: u64 = 16 * MIB;
/// On a full disk, the reserve must have room for the pages of each checkpoint.
const FULL_DISK_CHANGES_MAX: usize = 128;

#[derive(Default)]
struct Recent {
    newest: Changes,
    /// What a checkpoint is writing, or has failed to.
    frozen: Option<(Arc<Changes>, Position)>,
    checkpoints: u64,
}

/// Every method blocks, apart from [`Tree::recent`].
pub struct Tree {
    folder: PathBuf,
    file: DatabaseFile,
    recent: RwLock<Recent>,
    /// Held through a commit, and empty once closed. Taken after `checkpointing`.
    journal: Mutex<Option<Journal>>,
    checkpointing: Mutex<()>,
}

fn journal_error(error: io::Error) -> EngineError {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => EngineError::NoSpace,
        _ => EngineError::Failed(format!("its journal: {error}")),
    }
}

fn closed() -> EngineError {
    EngineError::Failed("it is closed".into())
}

fn get(table: &Table, key: &[u8]) -> Result<Option<Vec<u8>>, redb::Error> {
    Ok(table.get(key)?.map(|held| held.value().to_vec()))
}

impl Tree {
    pub fn open(folder: PathBuf) -> Result<Self, EngineError> {
        let file = DatabaseFile::open(folder.clone())?;
        let replayed = file.position()?.map(|position| journal::replay(&folder, position));
        let mut replayed = replayed.transpose().map_err(journal_error)?.unwrap_or_default();
        replayed
            .changes
            .extend(replayed.has_gap.then(|| (LOST_COMMITS.to_vec(), Some(Vec::new()))));
        let position = Position { salt: random_u64(), sequence: 0 };
        file.write(&replayed.changes, position)?;
        let journal = Journal::open(&*file.folder, position).map_err(journal_error)?;
        let journal = Mutex::new(Some(journal));
        Ok(Self {
            folder,
            file,
            recent: Default::default(),
            journal,
            checkpointing: Default::default(),
        })
    }

    /// The key's value or none, if it has changed since the last checkpoint.
    pub fn recent(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        let Recent { newest, frozen, .. } = &*self.recent.read();
        newest.get(key).or_else(|| frozen.as_ref()?.0.get(key)).cloned()
    }

    /// For keys that [`Self::recent`] did not have.
    pub fn get_checkpointed(
        &self,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Vec<u8>>>, EngineError> {
        self.file.read(|table| keys.iter().map(|key| get(table, key.as_ref())).collect())
    }

    pub fn scan(&self, range: &Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        loop {
            let checkpoints = self.recent.read().checkpoints;
            let scan = |table: &Table| {
                self.recent_in(range, limit, checkpoints)
                    .map(|recent| merge(table, recent, range, limit))
                    .transpose()
            };
            // It goes round again only if a checkpoint ends in the instant between these two looks.
            if let Some(pairs) = self.file.read(scan)? {
                return Ok(pairs);
            }
        }
    }

    /// The changes that can bear on the first `limit` pairs, unless there has been another checkpoint.
    fn recent_in(&self, range: &Range<Vec<u8>>, limit: usize, checkpoints: u64) -> Option<Changes> {
        let recent = self.recent.read();
        let mut found = Changes::new();
        for layer in [Some(&recent.newest), recent.frozen.as_ref().map(|(changes, _)| &**changes)]
            .into_iter()
            .flatten()
        {
            let mut values = 0;
            for (key, value) in layer.range(range.clone()) {
                if values >= limit {
                    break;
                }
                values += usize::from(
                    found.entry(key.clone()).or_insert_with(|| value.clone()).is_some(),
                );
            }
        }
        (recent.checkpoints == checkpoints).then_some(found)
    }

    pub fn commit(&self, batches: &[Batch]) -> Result<Vec<Outcome>, EngineError> {
        let is_full = self.file.reserve.spare_bytes() == 0;
        if self.journal_bytes() >= JOURNAL_BYTES_MAX
            || is_full && self.recent.read().newest.len() >= FULL_DISK_CHANGES_MAX
        {
            self.checkpoint()?;
        }
        let mut journal = self.journal.lock();
        let journal = journal.as_mut().ok_or_else(closed)?;
        let mut stored = BTreeMap::new();
        let mut older = Vec::new();
        for key in watched_keys(batches) {
            match self.recent(key) {
                Some(value) => stored.extend(value.map(|value| (key.to_vec(), value))),
                None => older.push(key),
            }
        }
        let values = older.iter().zip(self.get_checkpointed(&older)?);
        stored.extend(values.filter_map(|(key, value)| Some((key.to_vec(), value?))));
        let (outcomes, writes) = resolve(batches, &stored);
        if !writes.is_empty() {
            journal
                .append(&writes, |bytes| self.file.reserve.make_room(bytes, Need::Reclaim))
                .map_err(journal_error)?;
            self.recent.write().newest.extend(writes);
        }
        Ok(outcomes)
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journal.lock().as_ref().map_or(0, Journal::bytes)
    }

    /// Moves the changes so far into redb's file, while commits go on.
    pub fn checkpoint(&self) -> Result<(), EngineError> {
        let _one_at_a_time = self.checkpointing.lock();
        self.write_frozen()?;
        if let Some(journal) = self.journal.lock().as_mut().filter(|journal| journal.bytes() > 0) {
            assert!(
                self.recent.read().frozen.is_none(),
                "its records are about to be written over"
            );
            let position = journal.switch().map_err(journal_error)?;
            let recent = &mut *self.recent.write();
            recent.frozen = Some((Arc::new(std::mem::take(&mut recent.newest)), position));
        }
        self.write_frozen()
    }

    fn write_frozen(&self) -> Result<(), EngineError> {
        let Some((changes, position)) = self.recent.read().frozen.clone() else { return Ok(()) };
        self.file.write(&changes, position)?;
        let mut recent = self.recent.write();
        recent.frozen = None;
        recent.checkpoints += 1;
        Ok(())
    }

    /// Leaves everything in redb's file, if it can. The next start replays what it could not.
    pub fn close(&self) {
        let _ = self
            .checkpoint()
            .inspect_err(|error| tracing::warn!("keeping the journal, since {error}"));
        let _no_checkpoint = self.checkpointing.lock();
        let Some(journal) = self.journal.lock().take() else { return };
        let is_checkpointed = journal.bytes() == 0 && self.recent.read().frozen.is_none();
        let is_whole = is_checkpointed && self.file.is_in_place();
        if is_whole {
            journal::remove(&self.folder);
        }
        self.file.close(is_whole);
    }
}

fn merge(
    table: &Table,
    recent: Changes,
    range: &Range<Vec<u8>>,
    limit: usize,
) -> Result<Vec<Pair>, redb::Error> {
    let mut recent = recent.into_iter().peekable();
    let mut pairs = Vec::new();
    for row in table.range(range.start.as_slice()..range.end.as_slice())? {
        let (key, value) = row?;
        let mut is_changed = false;
        while let Some((changed, value)) =
            recent.next_if(|(changed, _)| changed.as_slice() <= key.value())
        {
            is_changed = changed == key.value();
            pairs.extend(value.map(|value| (changed, value)));
        }
        if !is_changed {
            pairs.push((key.value().to_vec(), value.value().to_vec()));
        }
        if pairs.len() >= limit {
            break;
        }
    }
    pairs.extend(recent.filter_map(|(key, value)| Some((key, value?))));
    pairs.truncate(limit);
    Ok(pairs)
}
