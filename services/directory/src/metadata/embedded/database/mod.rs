//! One redb file, which holds the rows as of some position of the log.
//!
//! After any error it has failed for good, and only opening the file again shows what that holds.

mod backend;
mod block_sums;
mod clean_close;
pub mod files;
mod tables;

use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use hayloft_common::model::extent::Extent;
use hayloft_common::model::position::Position;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{
    self, Descriptors, FILE_SYSTEM, Need, OpenFolder, Reserve, Status,
};
use hayloft_common::runtime::threads::{Pool, blocking_in};
use hayloft_log::{Change, Entry};
use parking_lot::{Mutex, RwLock};
use redb::backends::FileBackend;
use redb::{ReadableDatabase, ReadableTable};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::backend::Backend;
use self::block_sums::{BlockSums, Checked};
pub use self::tables::Contents;
use super::earlier::journal;
use crate::metadata::folder_lock::FolderLock;
use crate::metadata::{EngineError, Logged, Pair};

pub const FILE_NAME: &str = "metadata.redb";

/// A debug build of redb reads every page as it opens, so a test's reads would never reach the file.
const CACHE_UNIT_BYTES: usize = if cfg!(test) { 512 } else { MIB as usize };
const LARGE_CACHE_BYTES: usize = 128 * CACHE_UNIT_BYTES;
const SMALL_CACHE_BYTES: usize = 16 * CACHE_UNIT_BYTES;
const READING_THREADS_MAX: usize = 16;
const OPEN_FILES_MAX: usize = 8;
const RESERVE_BYTES_MAX: u64 = 32 * MIB;
/// A few pages for each changed row, at worst.
const BYTES_PER_WRITE: u64 = 16 * 1024;

pub type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Gives one database at a time the large cache.
#[derive(Clone)]
pub struct Caches(Arc<Semaphore>);

impl Default for Caches {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(1)))
    }
}

/// Its lock is on the folder, and so outlasts redb's file.
struct Premises {
    folder: Arc<dyn OpenFolder>,
    reserve: Reserve,
    lock: FolderLock,
}

struct Opened {
    redb: redb::Database,
    sums: Arc<BlockSums>,
    /// When every page was last checked.
    checked: SystemTime,
    _large_cache: Option<OwnedSemaphorePermit>,
}

/// The methods that return a `Result` block, and so do those that say so.
pub struct Database {
    premises: Premises,
    readers: Pool,
    /// It makes most of the cache's pages, and the allocator keeps their room for the thread that made them.
    writer: Pool,
    /// Missing once it is closed.
    opened: RwLock<Option<Opened>>,
    file: Status,
    contents: Mutex<Contents>,
    /// Held through a write.
    writing: Mutex<()>,
    failure: OnceLock<EngineError>,
    is_disk_full: AtomicBool,
    pub has_large_cache: bool,
    /// And has not been touched since, so it has every commit of the run that closed it.
    pub was_closed_cleanly: bool,
}

fn engine_error(path: &Path, error: redb::Error) -> EngineError {
    let damaged = |what: String| EngineError::Damaged { path: path.to_owned(), what };
    match error {
        redb::Error::Io(error) => match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => EngineError::NoSpace,
            io::ErrorKind::InvalidData => damaged(error.to_string()),
            _ => EngineError::Failed(format!("{path:?}: {error}")),
        },
        redb::Error::Corrupted(what) => damaged(what),
        error => EngineError::Failed(format!("{path:?}: {error}")),
    }
}

/// redb can panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    let panicked = |_| Err(redb::Error::Corrupted("redb has panicked on it".into()));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked)
}

impl Premises {
    fn take(path: &Path) -> Result<Self, EngineError> {
        let lock = FolderLock::take(path)?;
        let folder = disk::files().open_folder(path, &Descriptors::new(OPEN_FILES_MAX));
        let folder = folder.map_err(EngineError::at(path))?;
        Ok(Self { reserve: Reserve::new(folder.clone(), RESERVE_BYTES_MAX), folder, lock })
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join(FILE_NAME)
    }

    /// After a failed sync the page cache can show a commit that the disk lacks. redb would build on
    /// it, and the next power cut would leave no sound commit at all.
    fn show_what_is_durable(&self) -> io::Result<()> {
        match self.folder.open(FILE_NAME) {
            Ok(file) => file.sync().and_then(|()| file.forget_cached()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// On a real file redb keeps its own backend, which lets the kernel read ahead.
    fn connect(
        &self,
        builder: &redb::Builder,
        sums: Arc<BlockSums>,
    ) -> Result<redb::Database, redb::Error> {
        self.folder.check_in_place()?;
        if FILE_SYSTEM.stand_in().is_none() {
            // The catalog holds cookies, so it is for its owner alone.
            let mut options = std::fs::OpenOptions::new();
            let file = options.read(true).write(true).create(true).mode(0o600).open(self.path())?;
            return Ok(
                builder.create_with_backend(Checked { inner: FileBackend::new(file), sums })?
            );
        }
        let file = match self.folder.open(FILE_NAME) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.folder.create(FILE_NAME),
            opened => opened,
        };
        Ok(builder.create_with_backend(Checked { inner: Backend(file?), sums })?)
    }
}

impl Database {
    /// Makes an empty one if the folder has none.
    pub fn open(folder: &Path, caches: &Caches) -> Result<Arc<Self>, EngineError> {
        let premises = Premises::take(folder)?;
        let path = premises.path();
        let record = clean_close::take(&path);
        premises.folder.sync_folder().map_err(EngineError::at(folder))?;
        if let Err(reason) = record
            && disk::files().exists(&path)
        {
            tracing::info!("checking all of {FILE_NAME}, since {reason}");
            premises.show_what_is_durable().map_err(EngineError::at(&path))?;
        }
        let was_closed_cleanly = record.is_ok();
        let (checked, sums) = record.unwrap_or_else(|_| (SystemTime::now(), BlockSums::default()));
        let sums = Arc::new(sums);
        let large_cache = caches.0.clone().try_acquire_owned().ok();
        let has_large_cache = large_cache.is_some();
        let mut builder = redb::Database::builder();
        builder.set_cache_size(if has_large_cache { LARGE_CACHE_BYTES } else { SMALL_CACHE_BYTES });
        builder.set_check_integrity_on_open(!was_closed_cleanly);

        premises.reserve.make_room(MIB, Need::Reclaim);
        let opened = guarded(|| {
            let redb = premises.connect(&builder, sums.clone())?;
            tables::prepare(&redb, folder)?;
            let contents = tables::contents(&redb)?;
            Ok((redb, contents))
        });
        let (redb, contents) = opened.map_err(|error| engine_error(&path, error))?;
        journal::remove(&*premises.folder);
        premises.folder.sync_folder().map_err(EngineError::at(folder))?;
        Ok(Arc::new(Self {
            opened: RwLock::new(Some(Opened { redb, sums, checked, _large_cache: large_cache })),
            file: disk::files().status(&path).map_err(EngineError::at(&path))?,
            contents: contents.into(),
            writing: Mutex::default(),
            failure: OnceLock::new(),
            is_disk_full: AtomicBool::new(premises.reserve.spare_bytes() == 0),
            has_large_cache,
            was_closed_cleanly,
            premises,
            readers: Pool::new("database", READING_THREADS_MAX),
            writer: Pool::new("database writer", 1),
        }))
    }

    async fn run_in<T: Send + 'static>(
        self: &Arc<Self>,
        pool: &Pool,
        work: impl FnOnce(&Arc<Self>) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        let database = self.clone();
        let outcome = blocking_in(pool, move || work(&database)).await;
        outcome.map_err(|fault| EngineError::Failed(fault.detail))?
    }

    /// Runs work that reads it, off the event loop.
    pub async fn reading<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        self.run_in(&self.readers, work).await
    }

    /// Likewise, for work that writes many rows.
    pub async fn writing<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        self.run_in(&self.writer, work).await
    }

    pub fn folder(&self) -> &Path {
        self.premises.folder.path()
    }

    pub fn contents(&self) -> Contents {
        *self.contents.lock()
    }

    pub fn position(&self) -> Option<Position> {
        match self.contents() {
            Contents::At(position) => Some(position),
            Contents::Nothing | Contents::Unnumbered => None,
        }
    }

    pub fn failure(&self) -> Option<&EngineError> {
        self.failure.get()
    }

    /// As of the last write or call of [`Self::measure_disk`].
    pub fn is_disk_full(&self) -> bool {
        self.is_disk_full.load(Ordering::Relaxed)
    }

    /// Blocks.
    pub fn measure_disk(&self) {
        self.is_disk_full.store(self.premises.reserve.spare_bytes() == 0, Ordering::Relaxed);
    }

    /// False once its name leads to another file, or to none. Blocks.
    pub fn is_in_place(&self) -> bool {
        let found = disk::files().status(&self.premises.path());
        found.is_ok_and(|found| found.is_same_file_as(&self.file))
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&redb::Database) -> Result<T, redb::Error>,
    ) -> Result<T, EngineError> {
        let opened = self.opened.read();
        let Opened { redb, .. } = opened.as_ref().ok_or_else(EngineError::closed)?;
        if let Some(failure) = self.failure() {
            return Err(failure.clone());
        }
        guarded(|| work(redb)).map_err(|error| {
            self.failure.get_or_init(|| engine_error(&self.premises.path(), error)).clone()
        })
    }

    /// From one moment.
    pub fn read<T>(
        &self,
        read: impl FnOnce(&Table) -> Result<T, redb::Error>,
    ) -> Result<T, EngineError> {
        self.with(|redb| read(&redb.begin_read()?.open_table(tables::ROWS)?))
    }

    pub fn get_all<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<Vec<Option<Vec<u8>>>, EngineError> {
        self.read(|table| {
            let get = |key| Ok(table.get(key)?.map(|held| held.value().to_vec()));
            keys.into_iter().map(get).collect()
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.get_all([key])?.pop().flatten())
    }

    pub fn scan(&self, range: &Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.read(|table| {
            let rows = table.range(&range.start[..]..&range.end[..])?.take(limit);
            rows.map(|row| Ok(row.map(|(key, value)| (key.value().into(), value.value().into()))?))
                .collect()
        })
    }

    /// Durably, and all at once. It then holds the rows as of `position` or, with none, counts as empty.
    /// One that has come that far already stays as it is.
    pub fn write<'a>(
        &self,
        changes: impl IntoIterator<Item = Change<'a>, IntoIter: ExactSizeIterator>,
        position: Option<Position>,
    ) -> Result<(), EngineError> {
        let _one_at_a_time = self.writing.lock();
        if self.position().zip(position).is_some_and(|(held, new)| held.index >= new.index) {
            return Ok(());
        }
        let changes = changes.into_iter();
        self.measure_disk();
        if self.is_disk_full() {
            let bytes = ((changes.len() + 1) as u64 * BYTES_PER_WRITE).min(4 * MIB);
            self.premises.reserve.make_room(bytes, Need::Reclaim);
        }
        self.with(|redb| {
            let transaction = redb.begin_write()?;
            let mut rows = transaction.open_table(tables::ROWS)?;
            for (key, value) in changes {
                tables::write_row(&mut rows, key, value)?;
            }
            drop(rows);
            tables::write_position(&transaction, position)?;
            Ok(transaction.commit()?)
        })?;
        *self.contents.lock() = position.map_or(Contents::Nothing, Contents::At);
        Ok(())
    }

    /// Reads a part of its file past the page cache, and fails for good if that has rotted. Returns how
    /// many bytes there were.
    pub fn scrub(&self, extent: Extent) -> Result<u64, EngineError> {
        let _no_write = self.writing.lock();
        let sums = self.opened.read().as_ref().ok_or_else(EngineError::closed)?.sums.clone();
        self.with(|_| {
            let bytes = self.premises.folder.open(FILE_NAME)?.read_direct(extent)?;
            sums.compare(extent.offset, &bytes)?;
            Ok(bytes.len() as u64)
        })
    }

    /// Waits for a write that is under way. Blocks.
    pub fn settle(&self) {
        drop(self.writing.lock());
    }

    /// Leaves the rows where an earlier release reads them. Only a close may follow.
    pub fn hand_back(&self) -> Result<(), EngineError> {
        self.with(tables::hand_back)
    }

    /// Later calls fail. Blocks.
    pub fn close(&self) {
        let Some(Opened { redb, sums, checked, .. }) = self.opened.write().take() else { return };
        let closed = guarded(|| Ok(redb.close()?));
        if closed.is_ok()
            && self.failure().is_none()
            && self.is_in_place()
            && let Err(error) = clean_close::record(&self.premises.path(), checked, &sums)
        {
            tracing::warn!(%error, "the next start will check all of {FILE_NAME}");
        }
        self.premises.lock.release();
    }
}

#[async_trait::async_trait]
impl Logged for Arc<Database> {
    async fn head(&self) -> Result<Position, EngineError> {
        Ok(self.position().unwrap_or(Position::START))
    }

    async fn rows(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.clone().reading(move |database| database.scan(&range, limit)).await
    }

    async fn entries_after(&self, _: Position) -> Result<Vec<Entry>, EngineError> {
        Ok(Vec::new())
    }
}
