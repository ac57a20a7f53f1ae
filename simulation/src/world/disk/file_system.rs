//! The running machine's files and folders, by their paths.

use std::fs::TryLockError;
use std::io::{ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::runtime::disk::{
    Descriptors, Disk, Existing, FileSystem, Lock, OpenFolder, Status,
};

use super::drive::Access;
use super::handles::{Descriptor, VirtualFolder, VirtualLock};
use super::mounts::{resolve, resolve_parent, split};
use super::names;
use super::tree::ROOT;

const DRAFT_NAME: &str = ".draft";

pub struct VirtualFileSystem;

fn open_parent(path: &Path) -> Result<(VirtualFolder, &str)> {
    let (_, name) = resolve_parent(path)?;
    Ok((VirtualFolder::open(path.parent().ok_or(ErrorKind::InvalidInput)?)?, name))
}

impl FileSystem for VirtualFileSystem {
    fn create_folder(&self, path: &Path) -> Result<()> {
        let (drive, names) = split(path)?;
        drive.call(Access::Change, |drive| {
            let mut names = names.into_iter();
            names.try_fold(ROOT, |parent, name| drive.tree.ensure_folder(parent, name)).map(drop)
        })
    }

    fn open_folder(&self, path: &Path, _: &Arc<Descriptors>) -> Result<Arc<dyn OpenFolder>> {
        Ok(Arc::new(VirtualFolder::open(path)?))
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        names::remove(path)
    }

    fn status(&self, path: &Path) -> Result<Status> {
        Descriptor::of(resolve(path)?).status()
    }

    fn canonical(&self, path: &Path) -> Result<PathBuf> {
        resolve(path).map(|_| path.to_owned())
    }

    fn device_of(&self, folder: &Path) -> Option<String> {
        Some(self.status(folder).ok()?.device.to_string())
    }

    fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let (folder, name) = open_parent(path)?;
        Ok(folder.map(name)?.into())
    }

    fn write(&self, path: &Path, content: &[u8]) -> Result<()> {
        let (folder, name) = open_parent(path)?;
        folder.create(name)?.write(0, &[Bytes::copy_from_slice(content)])
    }

    fn save(&self, path: &Path, content: &[u8], existing: Existing) -> Result<Status> {
        let (folder, name) = open_parent(path)?;
        let draft = folder.create(DRAFT_NAME)?;
        draft.write(0, &[Bytes::copy_from_slice(content)])?;
        draft.sync()?;
        if existing == Existing::Refuse && self.try_exists(path)? {
            return Err(ErrorKind::AlreadyExists.into());
        }
        draft.rename(name)?;
        folder.sync_folder()?;
        self.status(path)
    }

    fn sync(&self, path: &Path) -> Result<()> {
        if let Ok(folder) = VirtualFolder::open(path) {
            return folder.sync_folder();
        }
        let (folder, name) = open_parent(path)?;
        Disk::open(&folder, name)?.sync()
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        names::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> Result<()> {
        names::remove(path)
    }

    fn lock(&self, path: &Path, _: &Path) -> std::result::Result<Box<dyn Lock>, TryLockError> {
        self.lock_with_folder(path)
    }

    fn lock_with_folder(&self, path: &Path) -> std::result::Result<Box<dyn Lock>, TryLockError> {
        Ok(Box::new(VirtualLock::take(path)?))
    }
}
