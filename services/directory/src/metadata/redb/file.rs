//! redb's file: opening it, checking it, and opening it again after an error.

use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Descriptors, FILE_SYSTEM, Need, OpenFolder, Reserve, files};
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::backend::Backend;
use super::clean_close;
use super::guard::{self, TABLE};
use super::journal::Position;
use crate::metadata::EngineError;
use crate::metadata::folder_lock::FolderLock;
use crate::metadata::groups::Changes;

pub const FILE_NAME: &str = "metadata.redb";

/// How far into the journal the file reaches.
const POSITION: TableDefinition<'_, (), (u64, u64)> = TableDefinition::new("journal");
const CACHE_BYTES: usize = 128 * MIB as usize;
/// The ballast and the journal's two files are never closed.
const OPEN_FILES_MAX: usize = 8;
const RESERVE_BYTES_MAX: u64 = 32 * MIB;
/// A few pages for each changed row, at worst.
const BYTES_PER_WRITE: u64 = 16 * 1024;

pub type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Every method blocks.
pub struct DatabaseFile {
    pub folder: Arc<dyn OpenFolder>,
    /// After an I/O error redb refuses all work, so it is dropped and then opened again.
    database: RwLock<Option<Database>>,
    is_closed: AtomicBool,
    /// When every page was last checked. It is forgotten at any sign of damage.
    checked: Mutex<Option<SystemTime>>,
    pub reserve: Reserve,
    /// On the folder, since redb's own lock lapses while the database is opened again.
    lock: FolderLock,
}

impl DatabaseFile {
    pub fn open(folder: PathBuf) -> Result<Self, EngineError> {
        let failed =
            |error: io::Error| EngineError::Failed(format!("{}: {error}", folder.display()));
        let lock = FolderLock::take(&folder)?;
        let disk =
            files().open_folder(&folder, &Descriptors::new(OPEN_FILES_MAX)).map_err(failed)?;
        let path = folder.join(FILE_NAME);
        let checked = clean_close::take(&path);
        disk.sync_folder().map_err(failed)?;
        if let Err(reason) = checked
            && files().exists(&path)
        {
            tracing::info!("checking all of {}, since {reason}", FILE_NAME);
        }
        let file = Self {
            folder: disk.clone(),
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

    /// False once its folder has been moved or covered. Files of its names are then another's.
    pub fn is_in_place(&self) -> bool {
        self.folder.check_in_place().is_ok()
    }

    fn connect(&self) -> Result<Database, redb::Error> {
        self.folder.check_in_place()?;
        self.reserve.make_room(MIB, Need::Reclaim);
        // redb checks no page when it reads it.
        let needs_check = self.checked.lock().is_none();
        if needs_check {
            self.show_what_is_durable()?;
        }
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(needs_check);
        let database = self.open_with(&builder)?;
        guard::raise(&database)?;
        self.checked.lock().get_or_insert_with(SystemTime::now);
        Ok(database)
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

    /// On a real file redb keeps its own backend, which locks the file and lets the kernel read ahead.
    fn open_with(&self, builder: &redb::Builder) -> Result<Database, redb::Error> {
        let path = self.folder.path().join(FILE_NAME);
        if FILE_SYSTEM.stand_in().is_none() {
            // The catalog holds cookies, so it is for its owner alone.
            std::fs::OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
            return Ok(builder.create(path)?);
        }
        let file = match self.folder.open(FILE_NAME) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.folder.create(FILE_NAME),
            opened => opened,
        };
        Ok(builder.create_with_backend(Backend(file?))?)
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
            *slot = None;
            *self.checked.lock() = None;
        }
        outcome.map_err(engine_error)
    }

    /// From one moment. A write's failure fails the reads beside it, so a read is tried twice.
    pub fn read<T>(
        &self,
        read: impl Fn(&Table) -> Result<T, redb::Error>,
    ) -> Result<T, EngineError> {
        let attempt = || self.with(|database| read(&database.begin_read()?.open_table(TABLE)?));
        attempt().or_else(|_| attempt())
    }

    /// Missing in a file that has had no journal.
    pub fn position(&self) -> Result<Option<Position>, EngineError> {
        self.with(|database| match database.begin_read()?.open_table(POSITION) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(table?
                .get(())?
                .map(|it| it.value())
                .map(|(salt, sequence)| Position { salt, sequence })),
        })
    }

    /// Durably, and all at once.
    pub fn write(&self, changes: &Changes, position: Position) -> Result<(), EngineError> {
        if self.reserve.spare_bytes() == 0 {
            self.reserve.make_room(
                ((changes.len() + 1) as u64 * BYTES_PER_WRITE).min(4 * MIB),
                Need::Reclaim,
            );
        }
        self.with(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(key.as_slice(), value.as_slice())?,
                    None => table.remove(key.as_slice())?,
                };
            }
            drop(table);
            transaction.open_table(POSITION)?.insert((), (position.salt, position.sequence))?;
            Ok(transaction.commit()?)
        })
    }

    /// Later calls fail. It `is_whole` if no journal has anything more.
    pub fn close(&self, is_whole: bool) {
        self.is_closed.store(true, Ordering::SeqCst);
        let mut slot = self.database.write();
        let checked = *self.checked.lock();
        // If this fails, only a downgrade is held up.
        let _ = slot.as_ref().filter(|_| is_whole && checked.is_some()).map(guard::lower);
        if let Some(checked) = slot.take().map(drop).and(checked)
            && self.is_in_place()
            && let Err(error) = clean_close::record(&self.folder.path().join(FILE_NAME), checked)
        {
            tracing::warn!(%error, "the next start will check all of {}", FILE_NAME);
        }
        self.lock.release();
    }
}

fn engine_error(error: redb::Error) -> EngineError {
    match error {
        redb::Error::Io(error) if error.kind() == io::ErrorKind::StorageFull => {
            EngineError::NoSpace
        }
        redb::Error::Corrupted(what) => EngineError::Failed(format!(
            "{} is damaged ({what}); move it away, and run `hayloft directory rebuild`",
            FILE_NAME
        )),
        error => EngineError::Failed(error.to_string()),
    }
}
