//! `hayloft fsck --accept-loss`: ends the photos of which no replica is intact.
//!
//! It is the only way to end one that has no key and whose header is lost, since nothing can check its cookie.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::ids::{Alternate, NeedleId, NodeId};
use hayloft_common::model::needle::Fate;
use hayloft_common::runtime::disk::Descriptors;
use hayloft_store::Folder;
use hayloft_volumes::{Volume, Write, volume_file};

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

    let fates = lost.into_iter().map(|(id, _)| (id, Fate::Gone)).collect();
    for outcome in volume.commit(&[Write::Change(membership.epoch, fates)]) {
        outcome?;
    }
    if others.is_empty() {
        volume.forget_unidentified()?;
    }
    ensure!(
        intact_count == 0,
        "other replicas have {intact_count} of its damaged photos, from which a running Store repairs them"
    );
    Ok(())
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
