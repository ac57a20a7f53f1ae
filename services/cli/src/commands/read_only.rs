//! Reading a volume file that no Store has open, without changing a byte of it or beside it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::ids::{Address, NeedleId};
use hayloft_common::model::metadata::parent;
use hayloft_common::model::needle::Head;
use hayloft_common::runtime::disk::{Descriptors, OsDisk};
use hayloft_volumes::{ParityFile, Volume, open_unchanged};

/// The folder that a file is in, and its name.
fn locate(path: &Path, descriptors: &Arc<Descriptors>) -> Result<(OsDisk, String)> {
    let path = path.canonicalize()?;
    ensure!(path.is_file(), "it is not a file");
    let name = path.file_name().and_then(|name| name.to_str()).context("its name is not UTF-8")?;
    let folder = OsDisk::new(&path.with_file_name(""), descriptors.clone()).read_only();
    Ok((folder, name.to_owned()))
}

/// Blocks.
pub fn open_parity(path: &Path, descriptors: &Arc<Descriptors>) -> Result<ParityFile> {
    let (folder, name) = locate(path, descriptors)?;
    Ok(ParityFile::open(&folder, &name)?)
}

/// Opens the file under whatever name it has. Blocks.
pub fn open(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Volume> {
    let (folder, name) = locate(path, descriptors)?;
    Ok(open_unchanged(Arc::new(folder), &name)?)
}

/// The photos whose heads can be read, and how many others there may be. Blocks.
pub fn live_photos(
    volume: &Volume,
    is_wanted: impl Fn(NeedleId) -> bool,
) -> (Vec<(Address, Head)>, u64) {
    let needles = volume.digests().spans.into_keys().flat_map(|span| volume.holdings(span));
    let mut photos = Vec::new();
    let mut hidden = volume.usage().unidentified_damage;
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
