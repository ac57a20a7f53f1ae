//! A start that lacks a data folder cannot know whether that has gone on alone, and so is in doubt.
//!
//! Invariant: it issues no id that the other side can have issued, so the two can always be merged.
//! While the doubt lasts it also fills only volumes of its own, and erases nothing that no one asked it to.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use hayloft_common::model::ids::{NodeId, VolumeId, random_u64};
use hayloft_common::model::units::Timestamp;

use super::map::{Cluster, Doubt};

/// Each side skips a random number of ids, since an old copy of a disk would repeat any other choice.
const NEEDLE_IDS_SKIPPED: Range<u64> = 1 << 32..1 << 44;
const VOLUME_IDS_SKIPPED_MIN: u64 = 1000;
const VOLUME_IDS_SKIPPED_MAX: u64 = 1_000_000;
/// No skip takes more than this share of the ids that are left.
const SHARE_OF_IDS_SKIPPED: u64 = 1024;

fn any_of(range: Range<u64>) -> u64 {
    range.start + random_u64() % range.end.saturating_sub(range.start).max(1)
}

impl Cluster {
    /// The Stores that are data folders of `serve`.
    fn folder_stores(&self) -> impl Iterator<Item = NodeId> {
        self.stores.values().filter(|store| store.folder.is_some()).map(|store| store.id)
    }

    fn skip_volume_ids(&mut self) {
        let left = u64::from(u32::MAX - self.root.last_volume.0) / SHARE_OF_IDS_SKIPPED;
        let skipped = any_of(VOLUME_IDS_SKIPPED_MIN..VOLUME_IDS_SKIPPED_MAX).min(left);
        self.root.last_volume.0 += skipped as u32;
    }

    /// An edit for a start of `serve` that has these Stores.
    pub fn take_attendance(&mut self, present: &BTreeSet<NodeId>, trash_time: Duration) {
        let mut absent = BTreeSet::from_iter(self.folder_stores());
        absent.retain(|node| !present.contains(node));
        if !absent.is_empty() {
            let floor = &mut self.root.needle_floor.0;
            *floor = floor.saturating_add(any_of(NEEDLE_IDS_SKIPPED));
            self.root.trash_held_up_to = Timestamp::now().plus(trash_time);
        }
        absent.retain(|node| !self.root.left_out.contains(node));
        let earlier = self.root.doubt.take().filter(|doubt| doubt.absent.is_superset(&absent));
        if absent.is_empty() {
            return;
        }
        if earlier.is_none() {
            self.skip_volume_ids();
        }
        let next_volume = VolumeId(self.root.last_volume.0.saturating_add(1));
        let first_volume = earlier.map_or(next_volume, |doubt| doubt.first_volume);
        self.root.doubt = Some(Doubt { absent, first_volume });
    }

    /// An edit that ends the doubt about each folder that is `up` or `lost`.
    pub fn settle_doubt(&mut self, up: &BTreeSet<NodeId>, lost: &BTreeSet<NodeId>) {
        let is_left_out = |node: &NodeId| {
            !up.contains(node) && (lost.contains(node) || self.root.left_out.contains(node))
        };
        self.root.left_out = self.folder_stores().filter(is_left_out).collect();
        if let Some(Doubt { absent, .. }) = &mut self.root.doubt {
            let is_awaited = |node: &NodeId| !up.contains(node) && !lost.contains(node);
            absent.retain(|node| is_awaited(node) && self.stores.contains_key(node));
        }
        self.root.doubt.take_if(|doubt| doubt.absent.is_empty());
        if self.root.doubt.is_none() && self.root.left_out.is_empty() && self.root.merging.is_none()
        {
            self.root.trash_held_up_to = Timestamp(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::map::StoreRow;

    fn nodes(ids: &[u64]) -> BTreeSet<NodeId> {
        ids.iter().copied().map(NodeId).collect()
    }

    fn on_three_folders() -> Cluster {
        let mut cluster = Cluster::empty();
        for id in nodes(&[1, 2, 3]) {
            let row = StoreRow { folder: Some(id.to_string()), ..StoreRow::new(id) };
            cluster.stores_mut().insert(id, row);
        }
        cluster
    }

    #[test]
    fn a_start_with_every_folder_changes_nothing() {
        let mut cluster = on_three_folders();
        let before = cluster.root.clone();
        cluster.take_attendance(&nodes(&[1, 2, 3]), Duration::ZERO);
        assert_eq!(cluster.root, before);
    }

    #[test]
    fn a_doubt_keeps_its_volumes_until_another_folder_is_absent() {
        let mut cluster = on_three_folders();
        let mut start_with = |present| {
            cluster.take_attendance(&nodes(present), Duration::ZERO);
            cluster.root.doubt.as_ref().unwrap().first_volume
        };
        let first = start_with(&[1, 2]);
        assert!(first > VolumeId(1000));
        assert_eq!(start_with(&[1, 2]), first);
        assert!(start_with(&[1, 3]) > first);
    }

    #[test]
    fn a_folder_that_was_left_out_causes_no_doubt_until_it_has_been_back() {
        let mut cluster = on_three_folders();
        cluster.take_attendance(&nodes(&[1, 2]), Duration::ZERO);
        cluster.settle_doubt(&nodes(&[1, 2]), &nodes(&[]));
        assert!(cluster.root.doubt.is_some());
        cluster.settle_doubt(&nodes(&[1, 2]), &nodes(&[3]));
        let floor = cluster.root.needle_floor;
        cluster.take_attendance(&nodes(&[1, 2]), Duration::ZERO);
        assert!(cluster.root.doubt.is_none() && cluster.root.needle_floor > floor);

        cluster.settle_doubt(&nodes(&[1, 2, 3]), &nodes(&[]));
        cluster.take_attendance(&nodes(&[1, 2]), Duration::ZERO);
        assert!(cluster.root.doubt.is_some());
    }
}
