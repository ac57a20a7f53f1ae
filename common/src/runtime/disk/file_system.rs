//! Files and folders by their paths. The services use these in place of `std::fs`.

use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Descriptors, Disk};

/// Changes to names last only once their folder has been synced, unless a method says otherwise.
pub trait FileSystem: Send + Sync {
    /// Makes a folder and its parents, durably.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    fn open_folder(
        &self,
        path: &Path,
        descriptors: &Arc<Descriptors>,
    ) -> io::Result<Arc<dyn OpenFolder>>;
    /// Fails unless it is empty.
    fn remove_folder(&self, path: &Path) -> io::Result<()>;

    fn status(&self, path: &Path) -> io::Result<Status>;
    /// Opens the file, since NFS may otherwise answer from its cache.
    fn fresh_status(&self, path: &Path) -> io::Result<Status> {
        self.status(path)
    }
    fn try_exists(&self, path: &Path) -> io::Result<bool> {
        match self.status(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            found => found.map(|_| true),
        }
    }
    /// False too if that cannot be found out.
    fn exists(&self, path: &Path) -> bool {
        self.status(path).is_ok()
    }
    fn canonical(&self, path: &Path) -> io::Result<PathBuf>;
    /// The same text for all folders that share their room, in any process of this machine.
    fn device_of(&self, folder: &Path) -> Option<String>;

    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
    /// In place, and with no sync.
    fn write(&self, path: &Path, content: &[u8]) -> io::Result<()>;
    /// Durably, all at once, and for its owner alone.
    fn save(&self, path: &Path, content: &[u8], existing: Existing) -> io::Result<Status>;
    /// A file with all its attributes, or a folder.
    fn sync(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Locks the file at `path`, which stands for the files in `guarded`.
    fn lock(&self, path: &Path, guarded: &Path) -> Result<Box<dyn Lock>, TryLockError>;
    /// Locks the file at `path` and the folder that it is in. On a full disk, the folder alone.
    fn lock_with_folder(&self, path: &Path) -> Result<Box<dyn Lock>, TryLockError>;
}

/// What becomes of a file that has the name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Replace,
    Refuse,
}

/// It touches no file of another folder that takes its place.
pub trait OpenFolder: Disk {
    fn path(&self) -> &Path;
    /// Fails if its path leads to another folder, or to none.
    fn check_in_place(&self) -> io::Result<()>;
    /// The same folder, in which nothing can be changed.
    fn for_reading(&self) -> Arc<dyn Disk>;
    /// Whether anything has needed the disk since the last call. Reads from the page cache do not
    /// count, and direct reads only if they fail, so that a health check does not count itself.
    fn take_was_used(&self) -> bool;
}

/// Keeps other processes out until it is dropped or released.
pub trait Lock: Send + Sync {
    /// Of the file that is locked, whatever its name is now.
    fn status(&self) -> io::Result<Status>;
    fn release(&self);
}

/// Seconds and nanoseconds.
pub type FileTime = (i64, i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub device: u64,
    pub inode: u64,
    pub bytes: u64,
    pub modified: FileTime,
    /// No program can set this back.
    pub changed: FileTime,
}

impl Status {
    pub fn is_same_file_as(&self, other: &Self) -> bool {
        self.device == other.device && self.inode == other.inode
    }
}
