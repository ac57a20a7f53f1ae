//! The lock that keeps a second process out of a folder.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;

use super::sys;

/// Locks the file at `path`, which stands for the files in `guarded`, until the result is dropped.
pub fn lock_folder(path: &Path, guarded: &Path) -> Result<File, TryLockError> {
    // NFS gives an exclusive lock only to a descriptor that can write.
    let opened = File::options().read(true).write(true).create(true).truncate(false).open(path);
    let file = opened.or_else(|refusal| match refusal.kind() {
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
            File::open(path).map_err(|_| refusal)
        }
        _ => Err(refusal),
    });
    let file = file.map_err(TryLockError::Error)?;
    match file.try_lock() {
        // A shared lock keeps writers out too, and is enough for a process that cannot be one.
        Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EBADF) => {
            if sys::check_writable(guarded).is_ok() {
                let cause = format!("{} must be writable to be locked", path.display());
                return Err(TryLockError::Error(std::io::Error::other(cause)));
            }
            file.try_lock_shared()?;
        }
        outcome => outcome?,
    }
    Ok(file)
}

/// NFS shares a lock between machines only if it is on a file that is open for writing, and
/// Hayloft 0.1.0 heeds only one on the folder itself.
pub fn lock_with_folder(path: &Path) -> Result<Vec<File>, TryLockError> {
    let folder = File::open(path.with_file_name(".")).map_err(TryLockError::Error)?;
    let holds_folder = match folder.try_lock() {
        Err(TryLockError::WouldBlock) => return Err(TryLockError::WouldBlock),
        outcome => outcome.is_ok(),
    };
    let is_full = |kind| matches!(kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
    let file = match File::options().append(true).create(true).open(path) {
        // A full disk must not keep the Directory from starting, since deletes need it.
        Err(error) if holds_folder && is_full(error.kind()) => return Ok(vec![folder]),
        // A command that was run as root has made it.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            File::open(path).map_err(|_| error)
        }
        opened => opened,
    };
    let file = file.map_err(TryLockError::Error)?;
    file.try_lock()?;
    Ok(vec![file, folder])
}

#[cfg(test)]
mod tests {
    use rustix::fs::{FlockOperation, fcntl_lock};

    use super::*;

    #[test]
    fn the_descriptor_can_take_the_lock_that_nfs_makes_of_it() {
        let folder = tempfile::tempdir().unwrap();
        let lock = || lock_folder(&folder.path().join("lock"), folder.path());
        for _made_then_found in 0..2 {
            let held = lock().unwrap();
            assert!(matches!(lock(), Err(TryLockError::WouldBlock)));
            fcntl_lock(&held, FlockOperation::NonBlockingLockExclusive).unwrap();
        }
    }
}
