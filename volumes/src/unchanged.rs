//! Reading a volume file that no Store has open, without changing a byte of it or beside it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::{ClusterId, NodeId, VolumeId};
use hayloft_common::runtime::disk::{Disk, File, Space};

use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::format::superblock::Owner;
use crate::names;
use crate::volume::Volume;

/// Opens the file under whatever name it has, and whichever cluster's it is. Blocks.
pub fn open_unchanged(folder: Arc<dyn Disk>, name: &str) -> Result<Volume> {
    let file = folder.open(name)?;
    let open_as = |id: VolumeId, cluster: ClusterId| {
        let disk = OnlyFile {
            name: names::volume(id),
            file: Arc::new(Unchanging(file.clone())),
            folder: folder.clone(),
            index_name: names::index_of(name),
        };
        Volume::open(Arc::new(disk), id, Owner { cluster, node: NodeId(0) })
    };
    // The name counts only if both superblocks are damaged.
    let named: Option<VolumeId> = name.split('.').next().and_then(|id| id.parse().ok());
    let (volume, _) = match open_as(named.unwrap_or_default(), ClusterId(0)) {
        Err(Error::Misplaced { volume, cluster }) => open_as(volume, cluster)?,
        opened => opened?,
    };
    Ok(volume)
}

/// A folder with one file. A torn tail cannot be saved in it, so recovery leaves that alone.
struct OnlyFile {
    name: String,
    file: Arc<dyn File>,
    folder: Arc<dyn Disk>,
    index_name: String,
}

impl Disk for OnlyFile {
    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        (name == self.name).then(|| self.file.clone()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn map(&self, _: &str) -> io::Result<Bytes> {
        self.folder.map(&self.index_name)
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(vec![self.name.clone()])
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space::default())
    }
}

/// Drops recovery's repairs of superblocks and notes, which no read depends on.
struct Unchanging(Arc<dyn File>);

impl File for Unchanging {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        self.0.read(extent)
    }

    fn read_cached(&self, extent: Extent) -> Option<Vec<u8>> {
        self.0.read_cached(extent)
    }

    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>> {
        self.0.read_direct(extent)
    }

    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn write(&self, _: u64, _: &[Bytes]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, _: Extent) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, _: Extent) -> io::Result<()> {
        Ok(())
    }

    fn rename(&self, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}
