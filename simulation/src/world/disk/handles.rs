//! What a process holds open: files, folders and locks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::TryLockError;
use std::io::{Error, ErrorKind, Result};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::runtime::disk::{Disk, File, Lock, OpenFolder, Space, Status};

use super::content::{Content, PAGE_BYTES};
use super::drive::{Access, Condition, Drive, io_error};
use super::mounts::{Place, resolve};
use super::tree::Node;
use super::{erasures, names};
use crate::world::machine::{self, MachineId};
use crate::world::{chance, trace};

fn range(extent: Extent) -> Range<u64> {
    extent.offset..extent.end()
}

/// An inode, for as long as its drive stays plugged in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Descriptor {
    place: Place,
    plugging: u64,
}

impl Descriptor {
    pub fn of(place: Place) -> Self {
        Self { place, plugging: place.drive.with(|drive| drive.plugging) }
    }

    fn call<T>(self, access: Access, work: impl FnOnce(&mut Drive) -> Result<T>) -> Result<T> {
        self.place.drive.call(access, |drive| {
            if drive.plugging == self.plugging { work(drive) } else { Err(io_error()) }
        })
    }

    pub fn status(self) -> Result<Status> {
        self.call(Access::Look, |drive| {
            let (bytes, modified) = match drive.tree.node(self.place.inode) {
                Node::File { content, modified } => (content.cached.length, *modified),
                Node::Folder(_) => (0, (0, 0)),
            };
            // A drive that is plugged in again is a new device.
            let device = (self.place.drive.0 as u64) << 16 | self.plugging;
            let inode = self.place.inode.0 as u64;
            Ok(Status { device, inode, bytes, modified, changed: modified })
        })
    }
}

pub struct VirtualFile {
    descriptor: Descriptor,
    folder: VirtualFolder,
    path: std::sync::Mutex<PathBuf>,
}

impl VirtualFile {
    fn path(&self) -> PathBuf {
        self.path.lock().expect("no holder panics").clone()
    }

    fn look<T>(&self, access: Access, look: impl FnOnce(&Content) -> T) -> Result<T> {
        let inode = self.descriptor.place.inode;
        self.descriptor.call(access, |drive| Ok(look(drive.tree.content(inode)?)))
    }

    /// `change` is also told how many pages are free.
    fn change(
        &self,
        how: &'static str,
        at_stake: Range<u64>,
        change: impl FnOnce(&mut Content, u64) -> Result<()>,
    ) -> Result<()> {
        self.folder.check_writable()?;
        self.folder.note_use();
        let path = self.path();
        let at_stake = if erasures::is_watched(&path) { at_stake } else { 0..0 };
        let before = self.look(Access::Look, |content| content.cached.read(at_stake))?;
        self.descriptor.call(Access::Change, |drive| {
            let free_pages = drive.free_pages();
            change(drive.tree.content_to_change(self.descriptor.place.inode)?, free_pages)
        })?;
        erasures::report(&path, how, &before);
        Ok(())
    }
}

impl File for VirtualFile {
    fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        self.folder.note_use();
        self.look(Access::Read, |content| content.cached.read(range(extent)))
    }

    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>> {
        let read = |content: &Content| content.cached.read(range(extent));
        let found = self.can_read_cached().then(|| self.look(Access::Look, read))?;
        found.ok().filter(|bytes| bytes.len() as u64 == extent.bytes)
    }

    fn can_read_cached(&self) -> bool {
        let can =
            |drive: &mut Drive| Ok(drive.has_cached_reads && drive.condition != Condition::Hung);
        self.descriptor.call(Access::Look, can).unwrap_or(false)
    }

    fn read_direct(&self, extent: Extent) -> Result<Vec<u8>> {
        let found = self.look(Access::Read, |content| content.read_direct(range(extent)));
        if found.is_err() {
            self.folder.note_use();
        }
        found
    }

    fn forget_cached(&self) -> Result<()> {
        self.descriptor.call(Access::Look, |drive| {
            drive.tree.content(self.descriptor.place.inode).map(Content::forget_cached)
        })
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> Result<()> {
        let data = pieces.concat();
        let bytes = offset..offset + data.len() as u64;
        self.change("written over", bytes.clone(), |content, free_pages| {
            if content.missing_pages(&bytes) <= free_pages {
                content.write(offset, &data);
                return Ok(());
            }
            trace::count("a write that finds its disk full");
            let fitting = data.len().min((free_pages * PAGE_BYTES) as usize);
            if fitting > 0 {
                content.write(offset, &data[..chance::index(fitting)]);
            }
            Err(ErrorKind::StorageFull.into())
        })
    }

    fn sync(&self) -> Result<()> {
        self.folder.note_use();
        self.descriptor.call(Access::Change, |drive| {
            let fails = drive.fails_sync();
            let content = drive.tree.content(self.descriptor.place.inode)?;
            if fails {
                trace::count("a sync that fails");
                content.tear();
                return Err(io_error());
            }
            content.sync();
            Ok(())
        })
    }

    fn length(&self) -> Result<u64> {
        self.look(Access::Look, |content| content.cached.length)
    }

    fn allocated_bytes(&self) -> Result<u64> {
        self.look(Access::Look, |content| content.allocated_pages() * PAGE_BYTES)
    }

    fn truncate(&self, length: u64) -> Result<()> {
        self.change("cut short", length..u64::MAX, |content, _| {
            content.resize(length);
            Ok(())
        })
    }

    fn allocate(&self, extent: Extent) -> Result<()> {
        self.change("allocated", 0..0, |content, free_pages| {
            if content.missing_pages(&range(extent)) > free_pages {
                return Err(ErrorKind::StorageFull.into());
            }
            content.allocate(&range(extent));
            Ok(())
        })
    }

    fn punch(&self, extent: Extent) -> Result<()> {
        self.change("punched", range(extent), |content, _| {
            content.punch(range(extent));
            Ok(())
        })
    }

    fn rename(&self, name: &str) -> Result<()> {
        let renamed = self.folder.path_to_change(name)?;
        names::rename(&self.path(), &renamed)?;
        *self.path.lock().expect("no holder panics") = renamed;
        Ok(())
    }
}

#[derive(Clone)]
pub struct VirtualFolder {
    path: Arc<Path>,
    place: Place,
    is_writable: bool,
    was_used: Arc<AtomicBool>,
}

impl VirtualFolder {
    pub fn open(path: &Path) -> Result<Self> {
        let place = resolve(path)?;
        place.drive.with(|drive| drive.tree.folder(place.inode).map(drop))?;
        Ok(Self { path: path.into(), place, is_writable: true, was_used: Arc::default() })
    }

    fn note_use(&self) {
        self.was_used.store(true, Ordering::Relaxed);
    }

    fn path_to_change(&self, name: &str) -> Result<PathBuf> {
        self.check_writable()?;
        self.check_in_place()?;
        Ok(self.path.join(name))
    }

    fn file(&self, path: PathBuf, place: Place) -> Arc<dyn File> {
        let descriptor = Descriptor::of(place);
        Arc::new(VirtualFile { descriptor, folder: self.clone(), path: path.into() })
    }
}

impl Disk for VirtualFolder {
    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        self.note_use();
        let path = self.path_to_change(name)?;
        let place = names::create(&path)?;
        Ok(self.file(path, place))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn File>> {
        self.check_in_place()?;
        let path = self.path.join(name);
        let place = resolve(&path)?;
        Ok(self.file(path, place))
    }

    fn map(&self, name: &str) -> Result<Bytes> {
        Ok(Disk::open(self, name)?.read(Extent::between(0, u64::MAX))?.into())
    }

    fn remove(&self, name: &str) -> Result<()> {
        match names::remove(&self.path_to_change(name)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn list(&self) -> Result<Vec<String>> {
        self.check_in_place()?;
        self.place.drive.call(Access::Look, |drive| {
            Ok(drive.tree.folder(self.place.inode)?.names.keys().cloned().collect())
        })
    }

    fn sync_folder(&self) -> Result<()> {
        self.check_in_place()?;
        names::sync_folder(self.place)
    }

    fn space(&self) -> Result<Space> {
        resolve(&self.path)?.drive.call(Access::Look, |drive| {
            let total_bytes = drive.capacity_pages * PAGE_BYTES;
            Ok(Space { total_bytes, free_bytes: drive.free_pages() * PAGE_BYTES })
        })
    }

    fn check_writable(&self) -> Result<()> {
        if self.is_writable { Ok(()) } else { Err(ErrorKind::ReadOnlyFilesystem.into()) }
    }
}

impl OpenFolder for VirtualFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn check_in_place(&self) -> Result<()> {
        if resolve(&self.path)? == self.place {
            return Ok(());
        }
        Err(Error::other(format!("another folder has taken the place of {:?}", self.path)))
    }

    fn for_reading(&self) -> Arc<dyn Disk> {
        Arc::new(Self { is_writable: false, ..self.clone() })
    }

    fn take_was_used(&self) -> bool {
        self.was_used.swap(false, Ordering::Relaxed)
    }
}

thread_local! {
    static LOCKS: RefCell<BTreeMap<Descriptor, MachineId>> = RefCell::default();
}

pub fn release_locks(machine: MachineId) {
    LOCKS.with_borrow_mut(|locks| locks.retain(|_, holder| *holder != machine));
}

pub struct VirtualLock {
    descriptor: Descriptor,
    is_held: AtomicBool,
}

impl VirtualLock {
    pub fn take(path: &Path) -> std::result::Result<Self, TryLockError> {
        let descriptor = Descriptor::of(names::open_or_create(path).map_err(TryLockError::Error)?);
        let holder = machine::current().expect("only a machine takes locks");
        match LOCKS.with_borrow_mut(|locks| locks.insert(descriptor, holder)) {
            Some(_) => Err(TryLockError::WouldBlock),
            None => Ok(Self { descriptor, is_held: AtomicBool::new(true) }),
        }
    }
}

impl Lock for VirtualLock {
    fn status(&self) -> Result<Status> {
        self.descriptor.status()
    }

    fn release(&self) {
        if self.is_held.swap(false, Ordering::Relaxed) {
            LOCKS.with_borrow_mut(|locks| locks.remove(&self.descriptor));
        }
    }
}

impl Drop for VirtualLock {
    fn drop(&mut self) {
        self.release();
    }
}
