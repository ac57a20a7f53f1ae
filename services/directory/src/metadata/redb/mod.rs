//! The embedded engine, and the default: redb, with a journal in front of it.

mod backend;
mod clean_close;
mod file;
mod guard;
mod journal;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hayloft_common::runtime::disk::{BALLAST_NAME, files};
use hayloft_common::runtime::threads::blocking;
use tokio::sync::Notify;

use self::tree::Tree;
use super::groups::Groups;
use super::{Batch, Engine, EngineError, Outcome, Pair, folder_lock, off_loop};

const GROUP_MAX: usize = 512;
const READERS_MAX: usize = 8;
const GETS_PER_READER_MAX: usize = 32;
/// Keys that change together share the pages that a checkpoint writes.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(2);

pub struct Redb {
    tree: Arc<Tree>,
    commits: Groups,
    gets: Groups<Vec<u8>, Option<Vec<u8>>>,
    scans: Groups<(Range<Vec<u8>>, usize), Vec<Pair>>,
    changed: Arc<Notify>,
}

fn groups<Ask: Send + 'static, Answer: Send + 'static>(
    tree: &Arc<Tree>,
    workers: usize,
    group_max: usize,
    work: fn(&Tree, &[Ask]) -> Result<Vec<Answer>, EngineError>,
) -> Groups<Ask, Answer> {
    let tree = tree.clone();
    Groups::start(workers, group_max, move |asks| {
        let tree = tree.clone();
        off_loop(move || work(&tree, &asks))
    })
}

async fn checkpoint_after_changes(tree: Weak<Tree>, changed: Arc<Notify>) {
    loop {
        changed.notified().await;
        tokio::time::sleep(CHECKPOINT_DELAY).await;
        let Some(tree) = tree.upgrade() else { return };
        // The journal keeps the changes, and a later commit tries again.
        if let Err(error) = off_loop(move || tree.checkpoint()).await {
            tracing::warn!("cannot checkpoint: {error}");
        }
    }
}

impl Redb {
    pub const FILE_NAME: &str = file::FILE_NAME;

    /// After a close, whether some commits are still only in the journal.
    pub fn has_journal(folder: &Path) -> bool {
        journal::paths(folder).iter().any(|path| files().exists(path))
    }

    /// For a database that is closed. Other files in its folder stay, and the folder with them. Blocks.
    pub fn remove(folder: &Path) -> std::io::Result<()> {
        files().remove_file(&folder.join(Self::FILE_NAME))?;
        journal::remove(folder);
        clean_close::forget(&folder.join(Self::FILE_NAME));
        for name in [BALLAST_NAME, folder_lock::FILE_NAME] {
            let _ = files().remove_file(&folder.join(name));
        }
        let _ = files().remove_folder(folder);
        Ok(())
    }

    pub async fn open(folder: &Path) -> Result<Self, EngineError> {
        let folder = folder.to_owned();
        let tree = Arc::new(off_loop(move || Tree::open(folder)).await?);
        let changed = Arc::new(Notify::new());
        tokio::spawn(checkpoint_after_changes(Arc::downgrade(&tree), changed.clone()));
        Ok(Self {
            commits: groups(&tree, 1, GROUP_MAX, Tree::commit),
            gets: groups(&tree, READERS_MAX, GETS_PER_READER_MAX, Tree::get_checkpointed),
            scans: groups(&tree, READERS_MAX, 1, |tree, scans| {
                scans.iter().map(|(range, limit)| tree.scan(range, *limit)).collect()
            }),
            tree,
            changed,
        })
    }
}

impl Drop for Redb {
    fn drop(&mut self) {
        self.changed.notify_one();
    }
}

#[async_trait::async_trait]
impl Engine for Redb {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        match self.tree.recent(&key) {
            Some(value) => Ok(value),
            None => self.gets.submit(key).await,
        }
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.scans.submit((range, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        let outcome = self.commits.submit(batch).await;
        self.changed.notify_one();
        outcome
    }

    async fn close(&self) {
        let tree = self.tree.clone();
        // The lock ends with the process in any case.
        let _ = blocking(move || tree.close()).await;
    }
}
