//! The room on the Stores' disks, and which of those are one and the same: pure functions.

use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::protocol::store::DiskReport;

use crate::plan::State;

#[derive(Default)]
pub struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

impl Room {
    /// Leaves out the disks that have failed, and counts each file system once.
    pub fn of<'a>(disks: impl IntoIterator<Item = &'a DiskReport>) -> Self {
        let mut room = Self::default();
        let mut counted = BTreeSet::new();
        for disk in disks.into_iter().filter(|disk| disk.failure.is_none()) {
            if disk.file_system.as_ref().is_none_or(|id| counted.insert(id)) {
                room.total_bytes += disk.total_bytes;
                room.free_bytes += disk.free_bytes;
            }
        }
        room
    }
}

/// For each file system that has several of a volume's copies or of a stripe's files, their folders.
pub fn folders_sharing_a_disk(state: &State<'_>) -> Vec<Vec<String>> {
    let mut sharing: BTreeMap<_, BTreeSet<&String>> = BTreeMap::new();
    for row in state.cluster.volumes.values() {
        let members = row.built_stripe().into_iter().flat_map(|it| state.members(&it.stripe));
        let mut files = BTreeMap::new();
        for volume in members.chain([row]) {
            for node in volume.membership.nodes() {
                let Some((_, disk)) = state.observed.replica(node, volume.id) else { continue };
                let Some(file_system) = &disk.file_system else { continue };
                let (first_node, first_path) =
                    *files.entry(file_system).or_insert((node, &disk.path));
                if first_node != node {
                    sharing.entry(file_system).or_default().extend([first_path, &disk.path]);
                }
            }
        }
    }
    sharing.into_values().map(|folders| folders.into_iter().cloned().collect()).collect()
}
