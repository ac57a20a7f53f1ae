//! sled, with the sync that its own `flush` leaves out on Linux.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::units::MIB;
use parking_lot::RwLock;

use super::folder_lock::FolderLock;
use super::groups::{Groups, resolve, watched_keys};
use super::{Batch, Engine, EngineError, Outcome, Pair, off_loop};

/// sled's memory grows steeply with the size of its batches.
const GROUP_MAX: usize = 32;
const CACHE_BYTES: u64 = 128 * MIB;

/// A writer holds it until its sync is done, so that readers see only whole, durable batches.
/// It is empty once closed, and after a failed write, when memory may be ahead of the disk.
type Shared = Arc<RwLock<Option<Database>>>;

pub struct Sled {
    database: Shared,
    commits: Groups,
}

struct Database {
    tree: sled::Db,
    folder: PathBuf,
    /// sled keeps large pages in files of their own, which never change.
    synced_blobs: HashSet<PathBuf>,
    _lock: FolderLock,
}

fn failed(error: impl ToString) -> EngineError {
    EngineError::Failed(error.to_string())
}

fn closed() -> EngineError {
    failed("it is closed, or a write to it failed; restart the Directory")
}

impl Sled {
    pub async fn open(folder: &Path) -> Result<Self, EngineError> {
        let folder = folder.to_owned();
        let database = Arc::new(RwLock::new(Some(off_loop(|| Database::open(folder)).await?)));
        let writer = database.clone();
        let commits = Groups::start(1, GROUP_MAX, move |batches| {
            let writer = writer.clone();
            off_loop(move || {
                let mut database = writer.write();
                let outcomes = database.as_mut().ok_or_else(closed)?.commit(batches);
                outcomes.map_err(failed).inspect_err(|_| *database = None)
            })
        });
        Ok(Self { database, commits })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, EngineError> {
        let database = self.database.clone();
        off_loop(move || read(&database.read().as_ref().ok_or_else(closed)?.tree).map_err(failed))
            .await
    }
}

impl Database {
    fn open(folder: PathBuf) -> Result<Self, EngineError> {
        let _lock = FolderLock::take(&folder)?;
        // The catalog holds cookies, so it is for its owner alone.
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o700)).map_err(failed)?;
        let config = sled::Config::new().path(&folder).cache_capacity(CACHE_BYTES);
        let tree = config.flush_every_ms(None).open().map_err(failed)?;
        let mut database = Self { tree, folder, synced_blobs: HashSet::new(), _lock };
        database
            .sync()
            .and_then(|()| Ok(File::open(&database.folder)?.sync_all()?))
            .map_err(failed)?;
        Ok(database)
    }

    fn commit(&mut self, batches: Vec<Batch>) -> sled::Result<Vec<Outcome>> {
        let mut stored = BTreeMap::new();
        for key in watched_keys(&batches) {
            stored.extend(self.tree.get(key)?.map(|value| (key.to_vec(), value.to_vec())));
        }
        let (outcomes, writes) = resolve(batches, &stored);
        if !writes.is_empty() {
            let mut batch = sled::Batch::default();
            for (key, value) in writes {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(key),
                }
            }
            self.tree.apply_batch(batch)?;
            self.sync()?;
        }
        Ok(outcomes)
    }

    fn sync(&mut self) -> sled::Result<()> {
        self.tree.flush()?;
        let folder = self.folder.join("blobs");
        let blobs: HashSet<PathBuf> =
            fs::read_dir(&folder)?.flatten().map(|it| it.path()).collect();
        // sled may remove one at any time, once it no longer needs it.
        for blob in blobs.difference(&self.synced_blobs).filter_map(|path| File::open(path).ok()) {
            blob.sync_data()?;
        }
        if blobs != self.synced_blobs {
            File::open(folder)?.sync_all()?;
        }
        self.synced_blobs = blobs;
        Ok(File::open(self.folder.join("db"))?.sync_data()?)
    }
}

#[async_trait::async_trait]
impl Engine for Sled {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        self.read(move |tree| Ok(tree.get(key)?.map(|value| value.to_vec()))).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        let limit = if range.is_empty() { 0 } else { limit };
        let pair = |(key, value): (sled::IVec, sled::IVec)| (key.to_vec(), value.to_vec());
        self.read(move |tree| tree.range(range).take(limit).map(|row| row.map(pair)).collect())
            .await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.commits.submit(batch).await
    }

    async fn close(&self) {
        let database = self.database.clone();
        let _ = tokio::task::spawn_blocking(move || drop(database.write().take())).await;
    }
}
