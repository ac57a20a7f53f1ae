//! The folder itself: its lock, its reserve, and the names of its files.

use std::fs::TryLockError;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::extent::Extent;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Descriptors, File, Lock, OpenFolder, Reserve, files};

use super::inventory::Name;
use crate::error::LogError;

pub const LOCK_NAME: &str = "log.lock";
const DRAFT_SUFFIX: &str = ".draft";
const OPEN_FILES_MAX: usize = 16;
const RESERVE_BYTES_MAX: u64 = 16 * MIB;
const SET_ASIDE_MAX: usize = 1000;

/// Locked, and as yet unchanged.
pub struct Locked {
    pub folder: Arc<dyn OpenFolder>,
    lock: Box<dyn Lock>,
}

pub struct Shelf {
    pub folder: Arc<dyn OpenFolder>,
    pub reserve: Reserve,
    lock: Box<dyn Lock>,
}

impl Locked {
    /// Makes the folder if there is none.
    pub fn take(path: &Path) -> Result<Self, LogError> {
        let failed = LogError::at(path);
        if !files().exists(&path.join(LOCK_NAME)) {
            files().create_folder(path).map_err(&failed)?;
        }
        let descriptors = Descriptors::new(OPEN_FILES_MAX);
        let folder = files().open_folder(path, &descriptors).map_err(&failed)?;
        match files().lock_with_folder(&path.join(LOCK_NAME)) {
            Ok(lock) => Ok(Self { folder, lock }),
            Err(TryLockError::WouldBlock) => Err(LogError::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(failed(cause)),
        }
    }

    /// Removes the drafts of an earlier run, which never counted.
    pub fn into_shelf(self, names: &[String]) -> io::Result<Shelf> {
        let is_draft = |name: &&String| {
            let stem = name.strip_suffix(DRAFT_SUFFIX);
            stem.is_some_and(|it| it.len() == 16 && u64::from_str_radix(it, 16).is_ok())
        };
        for name in names.iter().filter(is_draft) {
            self.folder.remove(name)?;
        }
        // A run may have ended between a rename and its sync.
        self.folder.sync_folder()?;
        let reserve = Reserve::new(self.folder.clone(), RESERVE_BYTES_MAX);
        Ok(Shelf { folder: self.folder, reserve, lock: self.lock })
    }
}

impl Shelf {
    pub fn path_of(&self, name: Name) -> PathBuf {
        self.folder.path().join(name.text())
    }

    pub fn failed(&self) -> impl Fn(io::Error) -> LogError {
        LogError::at(self.folder.path())
    }

    pub fn open(&self, name: Name) -> Result<Arc<dyn File>, LogError> {
        self.folder.open(&name.text()).map_err(LogError::at(&self.path_of(name)))
    }

    /// With its name.
    pub fn draft(&self) -> io::Result<(Arc<dyn File>, String)> {
        let name = format!("{:016x}{DRAFT_SUFFIX}", random_u64());
        Ok((self.folder.create(&name)?, name))
    }

    pub fn install(&self, draft: &dyn File, name: &str) -> io::Result<()> {
        draft.sync()?;
        draft.rename(name)?;
        self.folder.sync_folder()
    }

    /// The first that is free of `NAME.SUFFIX`, `NAME.2.SUFFIX` and so on.
    pub fn free_name(&self, name: Name, suffix: &str) -> io::Result<String> {
        for number in 1..=SET_ASIDE_MAX {
            let free = match number {
                1 => format!("{}.{suffix}", name.text()),
                _ => format!("{}.{number}.{suffix}", name.text()),
            };
            if !files().try_exists(&self.folder.path().join(&free))? {
                return Ok(free);
            }
        }
        Err(io::Error::other("too many copies of one file have been set aside; remove some"))
    }

    /// Nothing reads or removes it after that. Returns its new path.
    pub fn set_aside(&self, name: Name) -> io::Result<PathBuf> {
        let aside = self.free_name(name, "set-aside")?;
        match self.folder.open(&name.text()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => file?.rename(&aside)?,
        }
        self.folder.sync_folder()?;
        Ok(self.folder.path().join(aside))
    }

    pub fn unlock(&self) {
        self.lock.release();
    }
}

/// Reads a file from its start, past the page cache.
pub struct DirectReader {
    file: Arc<dyn File>,
    offset: u64,
    buffer: io::Cursor<Vec<u8>>,
}

impl DirectReader {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, offset: 0, buffer: io::Cursor::default() }
    }
}

impl Read for DirectReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() == self.buffer.get_ref().len() as u64 {
            let bytes = self.file.read_direct(Extent { offset: self.offset, bytes: MIB })?;
            self.offset += bytes.len() as u64;
            self.buffer = io::Cursor::new(bytes);
        }
        self.buffer.read(out)
    }
}
