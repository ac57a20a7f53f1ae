//! A real folder.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use super::anchor::Anchor;
use super::descriptors::{Descriptors, Slot};
use super::file_system::OpenFolder;
use super::opened::Opened;
use super::{Disk, File, Space, direct, sys};
use crate::model::extent::Extent;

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
    anchor: Option<Arc<Anchor>>,
    observed: Arc<Observed>,
}

/// What a folder's files have found out, for all of them to share.
#[derive(Default)]
struct Observed {
    pins_extents: OnceLock<bool>,
    lacks_cached_reads: AtomicBool,
    lacks_direct_writes: AtomicBool,
    was_used: AtomicBool,
}

impl OsDisk {
    pub fn new(folder: &Path, descriptors: Arc<Descriptors>) -> Self {
        let observed = Arc::default();
        Self { folder: folder.into(), descriptors, writable: true, anchor: None, observed }
    }

    /// Touches no file of another folder that takes this one's place.
    pub fn anchored(self) -> io::Result<Self> {
        let anchor = Anchor::new(&self.folder)?;
        Ok(Self { anchor: Some(anchor.into()), ..self })
    }

    fn note_use(&self) {
        if !self.observed.was_used.load(Ordering::Relaxed) {
            self.observed.was_used.store(true, Ordering::Relaxed);
        }
    }

    /// Opens files for reading only.
    pub fn read_only(self) -> Self {
        Self { writable: false, ..self }
    }

    /// The files hold cookies, so they are for their owner alone.
    fn options(&self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.read(true).write(self.check_writable().is_ok()).mode(0o600);
        options
    }

    fn handle(&self, name: &str, options: &OpenOptions) -> io::Result<Arc<dyn File>> {
        let path = Mutex::new(self.folder.join(name));
        let file = OsFile { disk: self.clone(), path, slot: Arc::default() };
        file.open_with(options)?;
        Ok(Arc::new(file))
    }
}

impl OpenFolder for OsDisk {
    fn path(&self) -> &Path {
        &self.folder
    }

    /// Comes before each use of a file's name.
    fn check_in_place(&self) -> io::Result<()> {
        self.anchor.as_ref().map_or(Ok(()), |anchor| anchor.check())
    }

    fn for_reading(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone().read_only())
    }

    fn take_was_used(&self) -> bool {
        self.observed.was_used.swap(false, Ordering::Relaxed)
    }
}

impl Disk for OsDisk {
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.note_use();
        self.check_writable()?;
        self.remove(name)?;
        self.handle(name, self.options().create_new(true))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.handle(name, &self.options())
    }

    fn map(&self, name: &str) -> io::Result<Bytes> {
        self.check_in_place()?;
        sys::map(&fs::File::open(self.folder.join(name))?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check_in_place()?;
        match fs::remove_file(self.folder.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.check_in_place()?;
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.folder)?.map(|entry| entry.map(name)).collect()
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.check_in_place()?;
        sync_folder(&self.folder)
    }

    fn space(&self) -> io::Result<Space> {
        sys::space(&self.folder)
    }

    fn check_writable(&self) -> io::Result<()> {
        if !self.writable {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        sys::check_writable(&self.folder)
    }

    fn pins_extents(&self) -> bool {
        *self.observed.pins_extents.get_or_init(|| sys::pins_extents(&self.folder))
    }

    /// Syncing a file does not make btrfs count what was freed, which may then take 30 seconds.
    fn settle_space(&self) -> io::Result<()> {
        if self.pins_extents() { sys::sync_file_system(&self.folder) } else { Ok(()) }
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
    fn open_with(&self, options: &OpenOptions) -> io::Result<Arc<Opened>> {
        let path = self.path.lock();
        if let Some(opened_meanwhile) = self.slot.get() {
            return Ok(opened_meanwhile);
        }
        self.disk.check_in_place()?;
        let file = options.open(&*path)?;
        sys::disable_read_ahead(&file);
        Ok(self.disk.descriptors.admit(&self.slot, file))
    }

    fn descriptor(&self) -> io::Result<Arc<Opened>> {
        self.slot.get().map_or_else(|| self.open_with(&self.disk.options()), Ok)
    }

    fn descriptor_to_change(&self) -> io::Result<Arc<Opened>> {
        self.disk.note_use();
        self.slot.pinned.store(true, Ordering::SeqCst);
        self.descriptor()
    }
}

impl File for OsFile {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        self.disk.note_use();
        sys::read(&*self.descriptor()?, extent)
    }

    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>> {
        let file = self.slot.get().filter(|_| self.can_read_cached())?;
        sys::read_cached(&file, extent).unwrap_or_else(|sys::Unsupported| {
            self.disk.observed.lacks_cached_reads.store(true, Ordering::Relaxed);
            None
        })
    }

    fn can_read_cached(&self) -> bool {
        !self.disk.observed.lacks_cached_reads.load(Ordering::Relaxed)
    }

    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let outcome = self.descriptor().and_then(|file| sys::read_direct(&file, extent));
        outcome.inspect_err(|_| self.disk.note_use())
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        sys::write(&*self.descriptor_to_change()?, offset, pieces)
    }

    fn write_direct(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let file = self.descriptor_to_change()?;
        let is_refused = &self.disk.observed.lacks_direct_writes;
        // On btrfs each part of the write would be an extent of its own.
        let is_wanted = direct::is_worthwhile(pieces)
            && !is_refused.load(Ordering::Relaxed)
            && !self.disk.pins_extents();
        let Some(direct) = is_wanted.then(|| file.direct()).flatten() else {
            return sys::write(&file, offset, pieces);
        };
        if !direct::write(&file, direct, offset, pieces)? {
            is_refused.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    fn descriptor_to_read(&self) -> Option<Arc<Opened>> {
        self.disk.note_use();
        self.slot.get()
    }

    fn forget_cached(&self) -> io::Result<()> {
        sys::forget_cached(&*self.descriptor()?)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.note_use();
        let outcome = self.descriptor()?.sync_data();
        self.slot.pinned.store(false, Ordering::SeqCst);
        outcome
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.descriptor()?.metadata()?.len())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.descriptor()?.metadata()?.blocks().saturating_mul(512))
    }

    fn movable_extents(&self, within: Extent) -> io::Result<Vec<Extent>> {
        if !self.disk.pins_extents() {
            return Ok(Vec::new());
        }
        sys::movable_extents(&*self.descriptor()?, within)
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
        self.disk.check_in_place()?;
        fs::rename(&*path, &renamed)?;
        *path = renamed;
        Ok(())
    }
}
