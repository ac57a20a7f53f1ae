//! The engine's only way to a file, so that tests can put a faulty disk behind it.

mod descriptors;
mod os;
mod sys;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

pub use descriptors::Descriptors;
pub use os::{OsDisk, create_folder};
pub use sys::{raise_descriptor_limit, sync_file_system};

use crate::extent::Extent;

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
}

/// Changes last only after [`File::sync`]. Reads come back short at the end of the file.
pub trait File: Send + Sync {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>>;
    /// The whole extent, if it can be had without waiting for the disk.
    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>>;
    /// What the disk itself holds, past the page cache.
    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()>;
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    fn length(&self) -> io::Result<u64>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// Sets blocks aside without changing the file's length.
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
