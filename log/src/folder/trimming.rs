//! Removing the files whose rows and entries are shown to be elsewhere.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hayloft_common::model::position::Index;
use hayloft_common::runtime::disk::{BALLAST_NAME, files};

use super::LogFolder;
use super::appending::Writer;
use super::inventory::{Inventory, LogFile, Name, is_older};
use super::shelf::LOCK_NAME;
use crate::error::LogError;

impl LogFolder {
    /// A database has every entry up to there, durably. Until this is called, none is taken to. Does not
    /// block.
    pub fn note_applied(&self, index: Index) {
        self.applied.store(index.0, Ordering::Relaxed);
    }

    /// The oldest segments that a database has, each with the one that follows it.
    fn applied_segments(&self, inventory: &Inventory) -> Vec<[LogFile; 2]> {
        let applied = Index(self.applied.load(Ordering::Relaxed));
        let pairs = inventory.segments.array_windows();
        pairs.take_while(|[_, next]| next.name.position.index <= applied).copied().collect()
    }

    /// Removes what the snapshot covers, but for the entries of the last `kept_for`. A full disk keeps none.
    pub fn trim(&self, kept_for: Duration) -> Result<(), LogError> {
        let is_full = self.shelf.reserve.spare_bytes() == 0;
        let needless = self.needless(Some(kept_for).filter(|_| !is_full));
        self.dispose_of(&needless).map_err(self.shelf.failed())
    }

    fn needless(&self, kept_for: Option<Duration>) -> Vec<LogFile> {
        let inventory = self.inventory.lock();
        let has_expired = |[_, next]: &[LogFile; 2]| {
            next.header.zip(kept_for).is_none_or(|(next, kept_for)| is_older(next, kept_for))
        };
        let segments = self.applied_segments(&inventory);
        let expired = segments.iter().take_while(|pair| has_expired(pair)).count();
        let damaged = segments[expired..].iter().filter(|[file, _]| file.is_damaged);
        let segments = segments[..expired].iter().chain(damaged).map(|[file, _]| file);
        let files = inventory.snapshots.iter().chain(segments);
        files.filter(|file| inventory.is_covered(file)).copied().collect()
    }

    /// Makes room for a delete on a disk that has no other. At worst only the database then has the rows,
    /// until there is room for a snapshot. Says whether it has removed anything.
    pub(super) fn shed(&self) -> bool {
        let mut files = self.needless(None);
        files.retain(|file| !file.is_damaged);
        if files.is_empty() {
            let inventory = self.inventory.lock();
            let applied = self.applied_segments(&inventory);
            files.extend(applied.iter().map(|[file, _]| file).filter(|file| !file.is_damaged));
        }
        !files.is_empty() && self.dispose_of(&files).is_ok()
    }

    fn dispose_of(&self, files: &[LogFile]) -> io::Result<()> {
        let cluster = self.outline().cluster;
        for file in files {
            if file.sound_header().is_some_and(|header| Some(header.cluster) == cluster) {
                self.inventory.lock().forget(file.name);
                self.shelf.folder.remove(&file.name.text())?;
            } else {
                self.set_aside(file.name)?;
            }
        }
        if !files.is_empty() {
            self.shelf.folder.sync_folder()?;
            self.shelf.folder.settle_space()?;
        }
        Ok(())
    }

    pub(super) fn set_aside(&self, name: Name) -> io::Result<()> {
        let aside = self.shelf.set_aside(name)?;
        tracing::warn!("a file of the log is set aside, as {aside:?}");
        self.inventory.lock().forget(name);
        Ok(())
    }

    /// The newest goes last, so that a crash leaves a log with the same head.
    fn empty_out(&self, take_out: impl Fn(LogFile) -> io::Result<()>) -> Result<(), LogError> {
        let mut writer = self.writer.lock();
        let mut all: Vec<LogFile> = self.inventory.lock().all().copied().collect();
        all.sort_by_key(|file| file.name);
        *writer = Writer::Closed;
        all.into_iter().try_for_each(take_out).map_err(self.shelf.failed())?;
        *self.inventory.lock() = Inventory::default();
        *writer = Writer::NeedsSegment;
        Ok(())
    }

    /// For a log that has entries which the one in use lacks. The folder can then take that one.
    pub fn set_all_aside(&self) -> Result<(), LogError> {
        self.empty_out(|file| self.set_aside(file.name))
    }

    /// For a log whose entries are all shown to be elsewhere. Other files stay, and the folder with them.
    pub fn remove(&self) -> Result<(), LogError> {
        self.empty_out(|file| self.dispose_of(&[file]))?;
        for name in [BALLAST_NAME, LOCK_NAME] {
            self.shelf.folder.remove(name).map_err(self.shelf.failed())?;
        }
        let _ = files().remove_folder(self.path());
        self.close();
        Ok(())
    }
}
