//! Where uploads go and where new volumes are made: pure functions of the cluster's state.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{DiskId, NodeId, VolumeId};
use hayloft_common::store::DiskReport;

use crate::observed::Observed;
use crate::topology::{Cluster, StoreRow, VolumeRow};

/// The next volume is made when the last is this full, so that no upload waits for it.
const GROW_AT_PERCENT: u64 = 75;
const TARGETS_MAX: usize = 64;

pub type Place = (NodeId, DiskId);

pub struct State<'a> {
    pub cluster: &'a Cluster,
    pub observed: &'a Observed,
    pub replicas: usize,
}

/// A volume that can take uploads now.
struct Open {
    id: VolumeId,
    full_percent: u64,
    places: Vec<Place>,
}

fn takes_uploads(disk: &DiskReport) -> bool {
    disk.has_room && disk.failure.is_none()
}

impl State<'_> {
    fn open_volume(&self, volume: &VolumeRow) -> Option<Open> {
        let membership = &volume.membership;
        let mut open = Open { id: volume.id, full_percent: 0, places: Vec::new() };
        for node in membership.writers() {
            let (replica, disk) = self.observed.replica(node, volume.id)?;
            let bytes = replica.usage.bytes;
            if replica.failure.is_some()
                || !takes_uploads(disk)
                || bytes >= membership.capacity_bytes
            {
                return None;
            }
            open.full_percent = open.full_percent.max(bytes * 100 / membership.capacity_bytes);
            open.places.push((node, disk.id));
        }
        (!membership.read_only && !open.places.is_empty()).then_some(open)
    }

    fn open_volumes(&self) -> impl Iterator<Item = Open> {
        self.cluster.volumes.values().filter_map(|volume| self.open_volume(volume))
    }

    fn writable_disks(&self) -> impl Iterator<Item = (&StoreRow, &DiskReport)> {
        let stores = self.cluster.stores.values().filter(|store| !store.read_only);
        let reports = stores.filter_map(|store| Some((store, self.observed.store(store.id)?)));
        reports.flat_map(|(store, report)| report.disks.iter().map(move |disk| (store, disk)))
    }

    /// Enough volumes to keep every disk busy, and no more, so that batches stay thick.
    pub fn targets(&self) -> Vec<VolumeId> {
        let mut open: Vec<Open> = self.open_volumes().collect();
        open.sort_by_key(|volume| (Reverse(volume.full_percent), volume.id));
        let mut busy: BTreeSet<Place> = BTreeSet::new();
        open.retain(|volume| {
            let reaches_an_idle_disk = volume.places.iter().any(|place| !busy.contains(place));
            busy.extend(&volume.places);
            reaches_an_idle_disk
        });
        open.iter().take(TARGETS_MAX).map(|volume| volume.id).collect()
    }

    /// Where to put the replicas of a new volume, if some disk will soon have none to write to.
    pub fn next_volume(&self) -> Option<Vec<Place>> {
        let roomy = self.open_volumes().filter(|volume| volume.full_percent < GROW_AT_PERCENT);
        let served: BTreeSet<Place> = roomy.flat_map(|volume| volume.places).collect();
        let is_served = |store: &StoreRow, disk: &DiskReport| served.contains(&(store.id, disk.id));
        let mut candidates: Vec<_> =
            self.writable_disks().filter(|(_, disk)| takes_uploads(disk)).collect();
        if candidates.iter().all(|(store, disk)| is_served(store, disk)) {
            return None;
        }
        let mut racks: Vec<&str> = Vec::new();
        let mut places = Vec::new();
        for _ in 0..self.replicas {
            let &(store, disk) = candidates.iter().min_by_key(|(store, disk)| {
                let in_rack = racks.iter().filter(|&&rack| rack == store.rack).count();
                (in_rack, is_served(store, disk), Reverse(disk.free_bytes))
            })?;
            candidates.retain(|(other, _)| other.id != store.id);
            racks.push(&store.rack);
            places.push((store.id, disk.id));
        }
        Some(places)
    }

    /// Why there is no target.
    pub fn obstacle(&self) -> Fault {
        let count = |nodes: Vec<NodeId>| BTreeSet::from_iter(nodes).len();
        let up =
            self.cluster.stores.keys().filter(|&&node| self.observed.store(node).is_some()).count();
        let writable = count(self.writable_disks().map(|(store, _)| store.id).collect());
        let with_room = self.writable_disks().filter(|(_, disk)| disk.has_room);
        let with_room = count(with_room.map(|(store, _)| store.id).collect());
        let replicas = self.replicas;
        if up < replicas {
            Fault::unavailable(format!(
                "uploads need {replicas} Store(s) and {up} are up; start more, or lower --replicas"
            ))
        } else if writable < replicas {
            let detail = "too many Stores are marked read-only for uploads; mark one writable";
            Fault::new(Code::ReadOnly, detail)
        } else if with_room < replicas {
            Fault::new(Code::NoSpace, "the disks are full; purge photos or add a disk")
        } else {
            Fault::unavailable("no volume takes uploads at the moment; see `hayloft status`")
        }
    }
}

#[cfg(test)]
mod tests {
    use hayloft_common::membership::{Membership, Replica, ReplicaState};
    use hayloft_common::store::{StoreReport, VolumeReport};
    use hayloft_common::usage::Usage;

    use super::*;
    use crate::topology::VolumeKind;

    /// Store `n` has one disk, the rack `racks[n]`, and more free space the higher `n` is.
    /// Each volume is a (store, percent full).
    fn world(racks: &[&str], volumes: &[(u64, u64)]) -> (Cluster, Observed) {
        let (mut cluster, mut observed) = (Cluster::empty(), Observed::default());
        for (n, rack) in (0..).zip(racks) {
            let (node, disk) = (NodeId(n), DiskId(n));
            let row =
                StoreRow { id: node, url: String::new(), rack: rack.to_string(), read_only: false };
            cluster.stores.insert(node, row);
            let mut reports = Vec::new();
            for (id, &(_, bytes)) in (1..).map(VolumeId).zip(volumes).filter(|(_, it)| it.0 == n) {
                let replicas = vec![Replica { node, state: ReplicaState::InSync }];
                let membership =
                    Membership { capacity_bytes: 100, replicas, ..Membership::default() };
                let kind = VolumeKind::Replicated;
                cluster.volumes.insert(id, VolumeRow { id, kind, read_only: false, membership });
                let usage = Usage { bytes, ..Usage::default() };
                reports.push(VolumeReport { id, disk, usage, is_open: true, failure: None });
            }
            let path = String::new();
            let disks = vec![DiskReport {
                id: disk,
                path,
                total_bytes: 99,
                free_bytes: n,
                has_room: true,
                failure: None,
            }];
            let report =
                StoreReport { node, run: 0, sequence: 0, disks, volumes: reports, jobs: vec![] };
            observed.hear_store(report.into());
        }
        (cluster, observed)
    }

    #[test]
    fn each_disk_fills_one_volume_while_the_next_is_made() {
        let (cluster, observed) = world(&["", ""], &[(0, 100), (0, 80), (1, 90), (1, 0)]);
        let state = State { cluster: &cluster, observed: &observed, replicas: 1 };
        assert_eq!(state.targets(), [VolumeId(3), VolumeId(2)]);
        assert_eq!(state.next_volume(), Some(vec![(NodeId(0), DiskId(0))]));

        let (cluster, observed) = world(&["", ""], &[(0, 74), (1, 0)]);
        assert_eq!(
            State { cluster: &cluster, observed: &observed, replicas: 1 }.next_volume(),
            None
        );
    }

    #[test]
    fn replicas_go_to_different_racks_and_need_enough_stores() {
        let (cluster, mut observed) = world(&["a", "b", "b"], &[]);
        let state = State { cluster: &cluster, observed: &observed, replicas: 2 };
        assert_eq!(state.next_volume(), Some(vec![(NodeId(2), DiskId(2)), (NodeId(0), DiskId(0))]));

        observed.miss_store(NodeId(1));
        let state = State { cluster: &cluster, observed: &observed, replicas: 3 };
        assert_eq!(state.next_volume(), None);
        assert!(state.obstacle().detail.contains("3 Store(s) and 2 are up"));
    }
}
