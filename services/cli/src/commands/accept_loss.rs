//! `hayloft fsck --accept-loss`: ends the photos of which no replica is intact.
//!
//! It is the only way to end one that has no key and whose header is lost, since nothing can check its cookie.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::holdings::Salvaged;
use hayloft_common::model::ids::{Alternate, NeedleId, NodeId, VolumeId};
use hayloft_common::model::needle::{Fate, Standing};
use hayloft_common::runtime::disk::{Descriptors, OsDisk};
use hayloft_store::Folder;
use hayloft_volumes::{
    LocalStripes, ParityFile, Volume, Write, list_parity, list_set_aside, list_volumes,
    open_unchanged, volume_file,
};

use super::read_only;

const OPEN_FILES_MAX: usize = 16;

/// Blocks.
pub fn accept_loss(volume: &Volume, own: NodeId, folders: &[PathBuf]) -> Result<()> {
    let membership = volume.membership();
    let others = other_replicas(volume, own, folders).context(
        "it has other replicas, from which a running Store repairs it; if all are damaged, give all their folders",
    )?;
    let is_lost_in = |other: &Volume, id: NeedleId| {
        other.salvage(id).is_ok_and(|found| found.damaged.contains(&Alternate::ORIGINAL))
    };
    let mut lost = volume.damaged(usize::MAX);
    lost.retain(|&(_, alternate)| alternate == Alternate::ORIGINAL);
    let damaged_count = lost.len();
    lost.retain(|&(id, _)| others.iter().all(|other| is_lost_in(other, id)));
    let intact_count = damaged_count - lost.len();
    let hides_photos = volume.usage().unidentified_damage > 0;
    let has_losses = hides_photos || !lost.is_empty();
    let files = if has_losses { files_decoding(volume.id(), folders)? } else { Vec::new() };
    let unmended_count = lost.len();
    lost.retain(|&(id, _)| !files.iter().any(|file| has_original(file, volume.id(), id)));
    let hidden_count = if hides_photos { only_in(&files, volume).len() } else { 0 };
    let decodable_count = unmended_count - lost.len() + hidden_count;

    let fates = lost.into_iter().map(|(id, _)| (id, Fate::Gone)).collect();
    for outcome in volume.commit(&[Write::Change(membership.epoch, fates)]) {
        outcome?;
    }
    if others.is_empty() && hidden_count == 0 {
        volume.forget_unidentified()?;
    }
    ensure!(
        intact_count == 0,
        "other replicas have {intact_count} of its damaged photos, from which a running Store repairs them"
    );
    ensure!(
        decodable_count == 0,
        "{decodable_count} of its damaged photos can be had from parity or from files that were set aside; \
         get them with `hayloft export --data … --set-aside …`, and then purge them by their keys, or move those files away"
    );
    Ok(())
}

fn has_original(file: &Volume, volume: VolumeId, id: NeedleId) -> bool {
    let is_intact = |found: Salvaged| !found.damaged.contains(&Alternate::ORIGINAL);
    file.id() == volume && file.salvage(id).is_ok_and(is_intact)
}

/// The photos of which `volume` knows nothing, and which one of `files` can supply. Blocks.
fn only_in(files: &[Arc<Volume>], volume: &Volume) -> BTreeSet<NeedleId> {
    let mut supplied = BTreeSet::new();
    for file in files.iter().filter(|file| file.id() == volume.id()) {
        let is_unknown = |id: NeedleId| volume.standing(id) == Standing::Absent;
        let held = file.digests().spans.into_keys().flat_map(|span| file.holdings(span));
        let unknown = held.map(|(id, _)| id).filter(|&id| is_unknown(id));
        supplied.extend(unknown.filter(|&id| has_original(file, volume.id(), id)));
    }
    supplied
}

/// Every file in `folders` of the volume and of its siblings in any parity, whether or not it is a
/// replica still. The witnesses among them decode. Blocks.
fn files_decoding(volume: VolumeId, folders: &[PathBuf]) -> Result<Vec<Arc<Volume>>> {
    let descriptors = Descriptors::new(OPEN_FILES_MAX);
    let disk_of = |folder: &PathBuf| {
        Arc::new(OsDisk::new(&folder.join("volumes"), descriptors.clone()).read_only())
    };
    let disks: Vec<_> = folders.iter().map(disk_of).collect();
    let mut parity = Vec::new();
    for disk in &disks {
        let opened =
            list_parity(&**disk)?.into_iter().flat_map(|it| ParityFile::open(&**disk, &it));
        parity.extend(opened.filter(|file| file.layout.stripe.volumes.contains(&volume)));
    }
    let is_needed = |id: &VolumeId| {
        *id == volume || parity.iter().any(|file| file.layout.stripe.volumes.contains(id))
    };
    let mut files = Vec::new();
    for disk in &disks {
        let in_use = list_volumes(&**disk)?.into_iter().map(|id| (volume_file(id), id));
        let named = in_use.chain(list_set_aside(&**disk)?).filter(|(_, id)| is_needed(id));
        files.extend(named.flat_map(|(name, _)| open_unchanged(disk.clone(), &name)).map(Arc::new));
    }
    LocalStripes::join(&files, parity);
    Ok(files)
}

/// `None` unless all those in sync are among `folders`. One that is behind and not there may have been
/// lost, and is passed over if another is there to confirm the damage.
fn other_replicas(volume: &Volume, own: NodeId, folders: &[PathBuf]) -> Option<Vec<Volume>> {
    let membership = volume.membership();
    let descriptors = Descriptors::new(OPEN_FILES_MAX);
    let mut found = Vec::new();
    let mut nodes = vec![own];
    for path in folders {
        let folder = Folder::open(path, &descriptors).ok();
        let node = folder.as_ref().and_then(Folder::owner).map(|owner| owner.node);
        let file = path.join("volumes").join(volume_file(volume.id()));
        if let Some(node) = node.filter(|&it| it != own && membership.replica(it).is_some())
            && let Ok(replica) = read_only::open(&file, &descriptors)
        {
            nodes.push(node);
            found.push(replica);
        }
    }
    let is_alone = membership.replicas.len() <= 1;
    let has_all = !found.is_empty() && membership.in_sync().all(|node| nodes.contains(&node));
    // With witnesses, its stripe may yet rebuild what every copy lacks.
    (is_alone || has_all && membership.witnesses().next().is_none()).then_some(found)
}
