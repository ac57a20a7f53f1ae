//! Files and folders. These traits are the storage engine's only way to a file, so that tests can
//! put a faulty disk behind them. Everything here blocks.

mod anchor;
mod descriptors;
mod devices;
mod direct;
mod file_system;
mod fstab;
mod lock;
mod opened;
mod os;
mod os_file_system;
mod reserve;
mod sys;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

pub use anchor::Anchor;
pub use descriptors::Descriptors;
pub use file_system::{Existing, FileSystem, FileTime, Lock, OpenFolder, Status};
pub use fstab::unmounted_point_above;
pub use lock::lock_folder;
pub use opened::Opened;
pub use os::{OsDisk, create_folder};
pub use os_file_system::{FILE_SYSTEM, files};
pub use reserve::{BALLAST_NAME, Need, Reserve};
pub use sys::{raise_descriptor_limit, sync_file_system};

use crate::model::extent::Extent;

/// One folder. Changes to its names last only after [`Disk::sync_folder`].
pub trait Disk: Send + Sync {
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// The whole of a file that no one changes in place.
    fn map(&self, name: &str) -> io::Result<Bytes>;
    /// Succeeds if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    #[track_caller]
    fn sync_folder(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// Fails if the folder can only be read, as on a read-only mount. Needs no I/O.
    fn check_writable(&self) -> io::Result<()> {
        Ok(())
    }
    /// Whether the room of an extent stays taken until no part of it is in use, as on btrfs.
    fn pins_extents(&self) -> bool {
        false
    }
    /// Makes [`Disk::space`] count all that has been freed.
    fn settle_space(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Changes last only after [`File::sync`]. Reads come back short at the end of the file.
pub trait File: Send + Sync {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>>;
    /// The whole extent, if it can be had without waiting for the disk.
    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>>;
    /// False once [`File::read_cached`] has turned out never to work here.
    fn can_read_cached(&self) -> bool {
        true
    }
    /// What the disk itself holds, past the page cache.
    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>>;
    /// Lets the page cache go, which after a failed sync may show bytes that the disk lacks.
    fn forget_cached(&self) -> io::Result<()> {
        Ok(())
    }
    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()>;

    /// Like [`File::write`], and may pass the page cache by. After an error, any of its sectors may
    /// have been written.
    fn write_direct(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.write(offset, pieces)
    }

    /// For a read that the caller makes by itself, if the file is a real one and is open.
    fn descriptor_to_read(&self) -> Option<Arc<Opened>> {
        None
    }
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    fn length(&self) -> io::Result<u64>;
    /// The room that the file takes, holes aside.
    fn allocated_bytes(&self) -> io::Result<u64> {
        self.length()
    }
    /// The parts of `within` that would give up their place on the disk if written again.
    fn movable_extents(&self, _within: Extent) -> io::Result<Vec<Extent>> {
        Ok(Vec::new())
    }
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// Sets blocks aside without changing the file's length, where the file system can.
    fn allocate(&self, extent: Extent) -> io::Result<()>;
    /// Zeroes the extent, and gives its whole blocks back.
    fn punch(&self, extent: Extent) -> io::Result<()>;
    /// Atomically takes the place of any file of that name.
    fn rename(&self, name: &str) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
}
