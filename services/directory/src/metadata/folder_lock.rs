//! Keeps other processes out of an embedded engine's folder.

use std::fs::TryLockError;
use std::path::Path;

use hayloft_common::runtime::disk::{Lock, files};

use super::EngineError;

pub const FILE_NAME: &str = "directory.lock";

pub struct FolderLock(Box<dyn Lock>);

impl FolderLock {
    /// Makes the folder if there is none. Blocks.
    pub fn take(folder: &Path) -> Result<Self, EngineError> {
        let failed = |error| EngineError::Failed(format!("{}: {error}", folder.display()));
        files().create_folder(folder).map_err(failed)?;
        match files().lock_with_folder(&folder.join(FILE_NAME)) {
            Ok(lock) => Ok(Self(lock)),
            Err(TryLockError::WouldBlock) => Err(EngineError::InUse(folder.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    /// Dropping it does the same, as does the end of the process.
    pub fn release(&self) {
        self.0.release();
    }
}
