//! Keeps other processes out of an embedded engine's folder.

use std::fs::{File, TryLockError};
use std::io::ErrorKind::{PermissionDenied, QuotaExceeded, StorageFull};
use std::path::Path;

use super::EngineError;

pub const FILE_NAME: &str = "directory.lock";

/// Holds two locks. NFS shares a lock between machines only if it is on a file that is open for
/// writing, and Hayloft 0.1.0 heeds only one on the folder itself.
pub struct FolderLock(Vec<File>);

impl FolderLock {
    /// Makes the folder if there is none. Blocks.
    pub fn take(folder: &Path) -> Result<Self, EngineError> {
        let failed = |error| EngineError::Failed(format!("{}: {error}", folder.display()));
        let in_use = || EngineError::InUse(folder.to_owned());
        let itself =
            hayloft_common::runtime::disk::create_folder(folder).and_then(|()| File::open(folder));
        let itself = itself.map_err(failed)?;
        let holds_folder = match itself.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(in_use()),
            outcome => outcome.is_ok(),
        };
        let path = folder.join(FILE_NAME);
        let file = match File::options().append(true).create(true).open(&path) {
            // A full disk must not keep the Directory from starting, since deletes need it.
            Err(error) if holds_folder && matches!(error.kind(), StorageFull | QuotaExceeded) => {
                return Ok(Self(vec![itself]));
            }
            // A command that was run as root has made it.
            Err(error) if error.kind() == PermissionDenied => File::open(&path).map_err(|_| error),
            opened => opened,
        };
        let file = file.map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(vec![file, itself])),
            Err(TryLockError::WouldBlock) => Err(in_use()),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    /// Dropping it does the same, as does the end of the process.
    pub fn release(&self) {
        self.0.iter().for_each(|file| _ = file.unlock());
    }
}
