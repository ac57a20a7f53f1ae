//! The embedded engine, and the default.

use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Descriptors, Disk, Need, OsDisk, Reserve};
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::folder_lock::FolderLock;
use super::groups::Groups;
use super::{Batch, Engine, EngineError, Outcome, Pair, clean_close, off_loop};

const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("metadata");
const CACHE_BYTES: usize = 128 * MIB as usize;
const RESERVE_BYTES_MAX: u64 = 32 * MIB;
/// A few pages for each changed row, at worst.
const BYTES_PER_WRITE: u64 = 16 * 1024;
const GROUP_MAX: usize = 512;
const READERS_MAX: usize = 8;
const GETS_PER_READER_MAX: usize = 32;

type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

pub struct Redb {
    file: Arc<DatabaseFile>,
    commits: Groups,
    gets: Groups<Vec<u8>, Option<Vec<u8>>>,
    scans: Groups<(Range<Vec<u8>>, usize), Vec<Pair>>,
}

/// Every method blocks.
struct DatabaseFile {
    folder: PathBuf,
    /// After an I/O error redb refuses all work, so it is dropped and then opened again.
    database: RwLock<Option<Database>>,
    is_closed: AtomicBool,
    /// When every page was last checked. It is forgotten at any sign of damage.
    checked: Mutex<Option<SystemTime>>,
    reserve: Reserve,
    /// On the folder, since redb's own lock lapses while the database is opened again.
    lock: FolderLock,
}

impl Redb {
    pub const FILE_NAME: &str = "metadata.redb";

    pub async fn open(folder: &Path) -> Result<Self, EngineError> {
        let folder = folder.to_owned();
        let file = Arc::new(off_loop(move || DatabaseFile::open(folder)).await?);
        let writer = file.clone();
        let commits = Groups::start(1, GROUP_MAX, move |batches| {
            let file = writer.clone();
            off_loop(move || file.commit(&batches))
        });
        let gets = readers(file.clone(), GETS_PER_READER_MAX, |table, key: &Vec<u8>| {
            Ok(table.get(key.as_slice())?.map(|held| held.value().to_vec()))
        });
        let scans = readers(file.clone(), 1, |table, (range, limit): &(Range<Vec<u8>>, usize)| {
            let rows = table.range(range.start.as_slice()..range.end.as_slice())?.take(*limit);
            rows.map(|row| {
                Ok(row.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)
            })
            .collect()
        });
        Ok(Self { file, commits, gets, scans })
    }
}

fn readers<Ask: Send + 'static, Answer: Send + 'static>(
    file: Arc<DatabaseFile>,
    group_max: usize,
    read: fn(&Table, &Ask) -> Result<Answer, redb::Error>,
) -> Groups<Ask, Answer> {
    Groups::start(READERS_MAX, group_max, move |asks| {
        let file = file.clone();
        let attempt = move || {
            file.with(|database| {
                let table = database.begin_read()?.open_table(TABLE)?;
                asks.iter().map(|ask| read(&table, ask)).collect()
            })
        };
        // A write's failure fails the reads beside it, and those are safe to repeat.
        off_loop(move || attempt().or_else(|_| attempt()))
    })
}

impl DatabaseFile {
    fn open(folder: PathBuf) -> Result<Self, EngineError> {
        let failed =
            |error: io::Error| EngineError::Failed(format!("{}: {error}", folder.display()));
        let lock = FolderLock::take(&folder)?;
        let disk = Arc::new(OsDisk::new(&folder, Descriptors::new(1)));
        let path = folder.join(Redb::FILE_NAME);
        let checked = clean_close::take(&path);
        disk.sync_folder().map_err(failed)?;
        if let Err(reason) = checked
            && path.exists()
        {
            tracing::info!("checking all of {}, since {reason}", Redb::FILE_NAME);
        }
        let file = Self {
            folder: folder.clone(),
            database: RwLock::new(None),
            is_closed: AtomicBool::new(false),
            checked: Mutex::new(checked.ok()),
            reserve: Reserve::new(disk.clone(), RESERVE_BYTES_MAX),
            lock,
        };
        // What fails unchecked is tried again with the check, which names the damage.
        file.with(|_| Ok(()))
            .or_else(|error| checked.map_or(Err(error), |_| file.with(|_| Ok(()))))?;
        disk.sync_folder().map_err(failed)?;
        Ok(file)
    }

    fn connect(&self) -> Result<Database, redb::Error> {
        self.reserve.make_room(MIB, Need::Reclaim);
        let path = self.folder.join(Redb::FILE_NAME);
        // The catalog holds cookies, so it is for its owner alone.
        std::fs::OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
        // redb checks no page when it reads it.
        let needs_check = self.checked.lock().is_none();
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(needs_check)
            .create(path)?;
        let table = database.begin_read()?.open_table(TABLE).map(drop);
        if matches!(table, Err(redb::TableError::TableDoesNotExist(_))) {
            let transaction = database.begin_write()?;
            transaction.open_table(TABLE)?;
            transaction.commit()?;
        }
        self.checked.lock().get_or_insert_with(SystemTime::now);
        Ok(database)
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, EngineError> {
        // redb can panic on a damaged page.
        let outcome =
            catch_unwind(AssertUnwindSafe(|| self.with_open(work))).unwrap_or_else(|_| {
                Err(EngineError::Failed(
                    "redb has panicked; restart, to have its file checked".into(),
                ))
            });
        outcome.inspect_err(|_| *self.checked.lock() = None)
    }

    fn with_open<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, EngineError> {
        let mut database = self.database.read();
        if database.is_none() {
            drop(database);
            let mut slot = self.database.write();
            if slot.is_none() && !self.is_closed.load(Ordering::SeqCst) {
                *slot = Some(self.connect().map_err(engine_error)?);
            }
            database = parking_lot::RwLockWriteGuard::downgrade(slot);
        }
        let outcome =
            work(database.as_ref().ok_or_else(|| EngineError::Failed("it is closed".into()))?);
        drop(database);
        if matches!(outcome, Err(redb::Error::Io(_) | redb::Error::PreviousIo)) {
            let mut slot = self.database.write();
            (*slot, *self.checked.lock()) = (None, None);
        }
        outcome.map_err(engine_error)
    }

    fn commit(&self, batches: &[Batch]) -> Result<Vec<Outcome>, EngineError> {
        if self.reserve.spare_bytes() == 0 {
            let writes: usize = batches.iter().map(|batch| batch.writes.len()).sum();
            self.reserve.make_room((writes as u64 * BYTES_PER_WRITE).min(4 * MIB), Need::Reclaim);
        }
        self.with(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            let outcomes = batches.iter().map(|batch| apply(&mut table, batch));
            let outcomes: Vec<Outcome> = outcomes.collect::<Result<_, _>>()?;
            drop(table);
            if outcomes.contains(&Outcome::Committed) {
                transaction.commit()?;
            }
            Ok(outcomes)
        })
    }

    fn close(&self) {
        let mut slot = self.database.write();
        let checked = *self.checked.lock();
        if let Some(checked) = slot.take().map(drop).and(checked)
            && let Err(error) = clean_close::record(&self.folder.join(Redb::FILE_NAME), checked)
        {
            tracing::warn!(%error, "the next start will check all of {}", Redb::FILE_NAME);
        }
        self.lock.release();
    }
}

fn apply(table: &mut redb::Table<'_, &[u8], &[u8]>, batch: &Batch) -> Result<Outcome, redb::Error> {
    for (key, expected) in &batch.conditions {
        if table.get(key.as_slice())?.as_ref().map(|held| held.value()) != expected.as_deref() {
            return Ok(Outcome::Conflict);
        }
    }
    for (key, value) in &batch.writes {
        match value {
            Some(value) => table.insert(key.as_slice(), value.as_slice())?,
            None => table.remove(key.as_slice())?,
        };
    }
    Ok(Outcome::Committed)
}

fn engine_error(error: redb::Error) -> EngineError {
    match error {
        redb::Error::Io(error) if error.kind() == io::ErrorKind::StorageFull => {
            EngineError::NoSpace
        }
        redb::Error::Corrupted(what) => EngineError::Failed(format!(
            "{} is damaged ({what}); move it away, and run `hayloft directory rebuild`",
            Redb::FILE_NAME
        )),
        error => EngineError::Failed(error.to_string()),
    }
}

#[async_trait::async_trait]
impl Engine for Redb {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        self.gets.submit(key).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.scans.submit((range, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.commits.submit(batch).await
    }

    async fn close(&self) {
        let file = self.file.clone();
        file.is_closed.store(true, Ordering::SeqCst);
        // The lock ends with the process in any case.
        let _ = tokio::task::spawn_blocking(move || file.close()).await;
    }
}
