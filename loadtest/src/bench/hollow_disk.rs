//! A real folder whose volume files are holes, so that millions of photos of real sizes fit on it.
//! Superblocks and index files, which are written at offset 0, are kept.

use std::io::Result;
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::runtime::disk::{Disk, File, OsDisk, Space};
use hayloft_volumes::Extent;

pub struct HollowDisk(pub OsDisk);

struct HollowFile(Arc<dyn File>);

impl Disk for HollowDisk {
    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        Ok(Arc::new(HollowFile(self.0.create(name)?)))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn File>> {
        Ok(Arc::new(HollowFile(self.0.open(name)?)))
    }

    fn map(&self, name: &str) -> Result<Bytes> {
        self.0.map(name)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.0.remove(name)
    }

    fn list(&self) -> Result<Vec<String>> {
        self.0.list()
    }

    fn sync_folder(&self) -> Result<()> {
        Ok(())
    }

    fn space(&self) -> Result<Space> {
        self.0.space()
    }
}

impl File for HollowFile {
    fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        self.0.read(extent)
    }

    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>> {
        self.0.read_cached(extent)
    }

    fn read_direct(&self, extent: Extent) -> Result<Vec<u8>> {
        self.0.read_direct(extent)
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> Result<()> {
        if offset == 0 {
            return self.0.write(offset, pieces);
        }
        self.0.truncate(offset + pieces.iter().map(|piece| piece.len() as u64).sum::<u64>())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn length(&self) -> Result<u64> {
        self.0.length()
    }

    fn truncate(&self, length: u64) -> Result<()> {
        self.0.truncate(length)
    }

    fn allocate(&self, _: Extent) -> Result<()> {
        Ok(())
    }

    fn punch(&self, extent: Extent) -> Result<()> {
        self.0.punch(extent)
    }

    fn rename(&self, name: &str) -> Result<()> {
        self.0.rename(name)
    }
}
