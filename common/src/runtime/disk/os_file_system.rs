//! The real files and folders.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::file_system::{Existing, FileSystem, Lock, OpenFolder, Status};
use super::os::{OsDisk, create_folder};
use super::{Descriptors, devices, lock};
use crate::runtime::seam::Seam;

pub static FILE_SYSTEM: Seam<dyn FileSystem> = Seam::new();

pub fn files() -> &'static dyn FileSystem {
    FILE_SYSTEM.stand_in().unwrap_or(&OsFileSystem)
}

struct OsFileSystem;

fn status_of(file: &Metadata) -> Status {
    Status {
        device: file.dev(),
        inode: file.ino(),
        bytes: file.len(),
        modified: (file.mtime(), file.mtime_nsec()),
        changed: (file.ctime(), file.ctime_nsec()),
    }
}

impl FileSystem for OsFileSystem {
    fn create_folder(&self, path: &Path) -> io::Result<()> {
        create_folder(path)
    }

    fn open_folder(
        &self,
        path: &Path,
        descriptors: &Arc<Descriptors>,
    ) -> io::Result<Arc<dyn OpenFolder>> {
        // One that cannot be listed is of no use.
        fs::read_dir(path)?;
        Ok(Arc::new(OsDisk::new(path, descriptors.clone()).anchored()?))
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn status(&self, path: &Path) -> io::Result<Status> {
        Ok(status_of(&fs::metadata(path)?))
    }

    fn fresh_status(&self, path: &Path) -> io::Result<Status> {
        Ok(status_of(&File::open(path)?.metadata()?))
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        path.canonicalize()
    }

    fn device_of(&self, folder: &Path) -> Option<String> {
        devices::device_of(folder)
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn write(&self, path: &Path, content: &[u8]) -> io::Result<()> {
        fs::write(path, content)
    }

    fn save(&self, path: &Path, content: &[u8], existing: Existing) -> io::Result<Status> {
        let folder = std::path::absolute(path)?.with_file_name("");
        let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
        draft.write_all(content)?;
        draft.as_file().sync_all()?;
        let written = status_of(&draft.as_file().metadata()?);
        match existing {
            Existing::Replace => draft.persist(path)?,
            Existing::Refuse => draft.persist_noclobber(path)?,
        };
        self.sync(&folder)?;
        Ok(written)
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn lock(&self, path: &Path, guarded: &Path) -> Result<Box<dyn Lock>, TryLockError> {
        Ok(Box::new(OsLock(vec![lock::lock_folder(path, guarded)?])))
    }

    fn lock_with_folder(&self, path: &Path) -> Result<Box<dyn Lock>, TryLockError> {
        Ok(Box::new(OsLock(lock::lock_with_folder(path)?)))
    }
}

/// Never empty.
struct OsLock(Vec<File>);

impl Lock for OsLock {
    fn status(&self) -> io::Result<Status> {
        Ok(status_of(&self.0[0].metadata()?))
    }

    fn release(&self) {
        for file in &self.0 {
            let _ = file.unlock();
        }
    }
}
