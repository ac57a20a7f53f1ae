//! A real folder.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;

use super::descriptors::{Descriptors, Slot};
use super::{Disk, File, Space, sys};
use crate::extent::Extent;

/// Makes a folder and its parents, and sees that their names survive a power cut.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(&path)?;
    // An earlier run may have made the folder and stopped short of this.
    path.ancestors().skip(1).take(missing.max(1)).try_for_each(sync_folder)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

#[derive(Clone)]
pub struct OsDisk {
    folder: Arc<Path>,
    descriptors: Arc<Descriptors>,
    writable: bool,
}

impl OsDisk {
    pub fn new(folder: &Path, descriptors: Arc<Descriptors>) -> Self {
        Self { folder: folder.into(), descriptors, writable: true }
    }

    /// Opens files for reading only.
    pub fn read_only(self) -> Self {
        Self { writable: false, ..self }
    }

    /// The files hold cookies, so they are for their owner alone.
    fn options(&self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.read(true).write(self.writable).mode(0o600);
        options
    }

    fn handle(&self, name: &str, options: &OpenOptions) -> io::Result<Arc<dyn File>> {
        let path = Mutex::new(self.folder.join(name));
        let file = OsFile { disk: self.clone(), path, slot: Arc::default() };
        file.open_with(options)?;
        Ok(Arc::new(file))
    }
}

impl Disk for OsDisk {
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.remove(name)?;
        self.handle(name, self.options().create_new(true))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.handle(name, &self.options())
    }

    fn map(&self, name: &str) -> io::Result<Bytes> {
        sys::map(&fs::File::open(self.folder.join(name))?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.folder.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.folder)?.map(|entry| entry.map(name)).collect()
    }

    fn sync_folder(&self) -> io::Result<()> {
        sync_folder(&self.folder)
    }

    fn space(&self) -> io::Result<Space> {
        sys::space(&self.folder)
    }
}

/// A handle whose descriptor was closed opens its name again. If another file has taken that name,
/// reads fail their checksums, and the reader looks its needle up afresh.
struct OsFile {
    disk: OsDisk,
    path: Mutex<PathBuf>,
    slot: Arc<Slot>,
}

impl OsFile {
    fn open_with(&self, options: &OpenOptions) -> io::Result<Arc<fs::File>> {
        let path = self.path.lock();
        if let Some(opened_meanwhile) = self.slot.get() {
            return Ok(opened_meanwhile);
        }
        let file = options.open(&*path)?;
        sys::disable_read_ahead(&file);
        Ok(self.disk.descriptors.admit(&self.slot, file))
    }

    fn descriptor(&self) -> io::Result<Arc<fs::File>> {
        self.slot.get().map_or_else(|| self.open_with(&self.disk.options()), Ok)
    }

    fn descriptor_to_change(&self) -> io::Result<Arc<fs::File>> {
        self.slot.pinned.store(true, Ordering::SeqCst);
        self.descriptor()
    }
}

impl File for OsFile {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        sys::read(&*self.descriptor()?, extent)
    }

    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>> {
        sys::read_cached(&*self.slot.get()?, extent)
    }

    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>> {
        sys::read_direct(&*self.descriptor()?, extent)
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        sys::write(&*self.descriptor_to_change()?, offset, pieces)
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.descriptor()?.sync_data();
        self.slot.pinned.store(false, Ordering::SeqCst);
        outcome
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.descriptor()?.metadata()?.len())
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.descriptor_to_change()?.set_len(length)
    }

    fn allocate(&self, extent: Extent) -> io::Result<()> {
        sys::allocate(&*self.descriptor()?, extent)
    }

    fn punch(&self, extent: Extent) -> io::Result<()> {
        sys::punch(&*self.descriptor_to_change()?, extent)
    }

    fn rename(&self, name: &str) -> io::Result<()> {
        let mut path = self.path.lock();
        let renamed = self.disk.folder.join(name);
        fs::rename(&*path, &renamed)?;
        *path = renamed;
        Ok(())
    }
}
