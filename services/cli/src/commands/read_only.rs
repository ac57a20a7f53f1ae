//! Reading a volume file that no Store has open, without changing a byte of it or beside it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::ids::{Address, ClusterId, NodeId, VolumeId};
use hayloft_common::model::metadata::parent;
use hayloft_common::model::needle::Head;
use hayloft_common::runtime::disk::{Descriptors, Disk, File, OsDisk, Space};
use hayloft_volumes::{Error, Extent, Owner, Volume, volume_file};

/// Opens the file under whatever name it has. Blocks.
pub fn open(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Volume> {
    let path = path.canonicalize()?;
    ensure!(path.is_file(), "it is not a file");
    let name = path.file_name().and_then(|name| name.to_str()).context("its name is not UTF-8")?;
    let folder = OsDisk::new(&path.with_file_name(""), descriptors.clone()).read_only();
    let file = folder.open(name)?;
    let open_as = |id, cluster| {
        let (file, alias) = (Arc::new(Unchanging(file.clone())), volume_file(id));
        let disk = OnlyFile { folder: (alias == name).then(|| folder.clone()), name: alias, file };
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

/// The photos whose heads can be read, and how many others there may be. Blocks.
pub fn live_photos(
    volume: &Volume,
    is_wanted: impl Fn(NeedleId) -> bool,
) -> (Vec<(Address, Head)>, u64) {
    let needles = volume.digests().spans.into_keys().flat_map(|span| volume.holdings(span));
    let (mut photos, mut hidden) = (Vec::new(), volume.usage().unidentified_damage);
    for (needle, _) in
        needles.filter(|&(needle, _)| volume.standing(needle).is_live() && is_wanted(needle))
    {
        let Ok(Some(head)) = volume.head(needle) else {
            hidden += 1;
            continue;
        };
        if !head.is_expired() && parent(&head.metadata).is_none() {
            photos.push((Address { volume: volume.id(), needle, cookie: head.cookie }, head));
        }
    }
    (photos, hidden)
}

/// A folder with one file. A torn tail cannot be saved in it, so recovery leaves that alone.
struct OnlyFile {
    name: String,
    file: Arc<dyn File>,
    /// Where its index file is. A file that was set aside has none.
    folder: Option<OsDisk>,
}

impl Disk for OnlyFile {
    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        (name == self.name).then(|| self.file.clone()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn map(&self, name: &str) -> io::Result<Bytes> {
        self.folder.as_ref().ok_or(io::ErrorKind::NotFound)?.map(name)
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
