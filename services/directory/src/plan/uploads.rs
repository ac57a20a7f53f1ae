//! Where uploads go, and where new volumes are made.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::protocol::store::DiskReport;

use crate::cluster::map::{StoreRow, VolumeRow};
use crate::plan::actions::Place;
use crate::plan::state::Condition;
use crate::plan::state::State;

/// The next volume is made when the last is this full, so that no upload waits for it.
const GROW_AT_PERCENT: u64 = 75;
const TARGETS_MAX: usize = 64;
/// A disk that lags on this many volumes with room gets no more, or each stall would leave one behind.
const LAGGING_VOLUMES_MAX: usize = 2;

/// A volume that can take uploads now.
struct Open {
    id: VolumeId,
    full_percent: u64,
    /// Of the replicas that would acknowledge them.
    places: Vec<Place>,
    fast_places: usize,
    /// Without room on its disks, it takes only delete markers.
    has_room: bool,
}

fn takes_uploads(disk: &DiskReport) -> bool {
    disk.has_room && disk.failure.is_none()
}

fn count_stores<'a>(disks: impl Iterator<Item = (&'a StoreRow, &'a DiskReport)>) -> usize {
    disks.map(|(store, _)| store.id).collect::<BTreeSet<NodeId>>().len()
}

impl State<'_> {
    fn open_volume(&self, volume: &VolumeRow) -> Option<Open> {
        let membership = &volume.membership;
        let doubt = self.cluster.root.doubt.as_ref();
        if volume.is_warm || doubt.is_some_and(|doubt| volume.id < doubt.first_volume) {
            return None;
        }
        let mut open = Open {
            id: volume.id,
            full_percent: 0,
            places: Vec::new(),
            fast_places: 0,
            has_room: true,
        };
        for node in membership.writers() {
            let Some((replica, disk)) = self.observed.replica(node, volume.id) else { continue };
            if replica.failure.is_some() || disk.failure.is_some() {
                continue;
            }
            if replica.sealed.is_some() || replica.usage.bytes >= membership.capacity_bytes {
                return None;
            }
            open.has_room &= disk.has_room;
            open.full_percent =
                open.full_percent.max(replica.usage.bytes * 100 / membership.capacity_bytes);
            if self.sources(volume).any(|source| source == node) {
                open.places.push((node, disk.id));
                open.fast_places += usize::from(!disk.is_warm);
            }
        }
        let min_replicas = self.policy.min_replicas.max(membership.min_replicas);
        (!membership.read_only && open.places.len() >= min_replicas.into()).then_some(open)
    }

    fn places_once_caught_up(&self, volume: VolumeId) -> Vec<Place> {
        let replicas = self.cluster.volumes[&volume].membership.replicas.iter();
        let sound = replicas.filter(|replica| self.condition(volume, replica) == Condition::Sound);
        sound
            .filter_map(|replica| {
                Some((replica.node, self.observed.replica(replica.node, volume)?.1.id))
            })
            .collect()
    }

    fn open_volumes(&self) -> impl Iterator<Item = Open> {
        let open = self.cluster.volumes.values().filter_map(|volume| self.open_volume(volume));
        open.filter(|it| it.has_room)
    }

    /// The volume with the most replicas among those that lack nothing but room on their disks.
    pub fn marker_targets(&self) -> Vec<VolumeId> {
        let open = self.cluster.volumes.values().filter_map(|volume| self.open_volume(volume));
        Vec::from_iter(open.max_by_key(|it| it.places.len()).map(|it| it.id))
    }

    fn writable_disks(&self) -> impl Iterator<Item = (&StoreRow, &DiskReport)> {
        let stores =
            self.cluster.stores.values().filter(|store| !store.read_only && !store.draining);
        let reports = stores.filter_map(|store| Some((store, self.observed.store(store.id)?)));
        reports.flat_map(|(store, report)| report.disks.iter().map(move |disk| (store, disk)))
    }

    /// How many Stores must be able to take an upload. The folders of one process go on with one
    /// copy where the others have failed, but not where they are only full or read-only.
    fn stores_needed(&self) -> usize {
        let min_replicas = usize::from(self.policy.min_replicas);
        let is_chosen = self.cluster.root.replication.is_none_or(|it| it.min_replicas.is_some());
        if min_replicas > 1 || is_chosen {
            return min_replicas;
        }
        let is_working = |store: &&StoreRow| {
            let disks = self.observed.store(store.id).map_or(&[][..], |report| &report.disks);
            !store.draining && disks.iter().any(|disk| disk.failure.is_none())
        };
        let working = self.cluster.stores.values().filter(is_working).count();
        working.min(self.policy.replicas).max(min_replicas)
    }

    fn stores_with_room(&self) -> usize {
        count_stores(self.writable_disks().filter(|(_, disk)| takes_uploads(disk)))
    }

    /// Whether an upload would have fewer copies than it must, for want of room.
    fn lacks_room(&self) -> bool {
        let needed = self.stores_needed();
        needed > self.policy.min_replicas.into() && self.stores_with_room() < needed
    }

    /// Of the volumes with the most replicas, and then the most on fast disks, enough to keep every
    /// disk busy and no more, so that batches stay thick.
    pub fn targets(&self) -> Vec<VolumeId> {
        if self.lacks_room() {
            return Vec::new();
        }
        let mut open: Vec<Open> = self.open_volumes().collect();
        let replicas = open.iter().map(|volume| volume.places.len()).max().unwrap_or(0);
        open.retain(|volume| volume.places.len() >= replicas.min(self.policy.replicas));
        let fast_places = open.iter().map(|volume| volume.fast_places).max().unwrap_or(0);
        open.retain(|volume| volume.fast_places >= fast_places.min(self.policy.replicas));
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
    /// With too few Stores it has too few, and gains the rest once there are more.
    pub fn next_volume(&self) -> Option<Vec<Place>> {
        let mut candidates: Vec<_> =
            self.writable_disks().filter(|(_, disk)| takes_uploads(disk)).collect();
        let is_reliable =
            |(store, _): &(&StoreRow, &DiskReport)| !self.observed.is_avoided(store.id);
        if count_stores(candidates.iter().copied().filter(is_reliable))
            >= self.policy.min_replicas.into()
        {
            candidates.retain(is_reliable);
        }
        let replicas = count_stores(candidates.iter().copied()).min(self.policy.replicas);
        if replicas < self.policy.min_replicas.into()
            || self.lacks_room()
            || self.expects_stores()
            || self.has_lost_its_data()
            || self.cluster.root.is_recovering() && !self.observed.is_settled()
        {
            return None;
        }
        let (whole, short): (Vec<Open>, Vec<Open>) = self
            .open_volumes()
            .filter(|it| it.full_percent < GROW_AT_PERCENT)
            .partition(|it| it.places.len() >= replicas);
        let mut served: BTreeSet<Place> =
            whole.into_iter().flat_map(|volume| volume.places).collect();
        let mut lagging: BTreeMap<Place, usize> = BTreeMap::new();
        for places in short
            .iter()
            .map(|volume| self.places_once_caught_up(volume.id))
            .filter(|it| it.len() >= replicas)
        {
            for place in places {
                *lagging.entry(place).or_default() += 1;
            }
        }
        served.extend(
            lagging.into_iter().filter(|&(_, count)| count >= LAGGING_VOLUMES_MAX).map(|it| it.0),
        );
        let is_served = |store: &StoreRow, disk: &DiskReport| served.contains(&(store.id, disk.id));
        let has_fast_disk = candidates.iter().any(|(_, disk)| !disk.is_warm);
        if candidates
            .iter()
            .all(|(store, disk)| is_served(store, disk) || disk.is_warm && has_fast_disk)
        {
            return None;
        }
        let mut racks: Vec<&str> = Vec::new();
        let mut places = Vec::new();
        for _ in 0..replicas {
            let &(store, disk) = candidates.iter().min_by_key(|(store, disk)| {
                let in_rack = racks.iter().filter(|&&rack| rack == store.rack).count();
                (in_rack, disk.is_warm, is_served(store, disk), Reverse(disk.free_bytes))
            })?;
            candidates.retain(|(other, _)| other.id != store.id);
            racks.push(&store.rack);
            places.push((store.id, disk.id));
        }
        Some(places)
    }

    /// Whether enough Stores are up for a volume, which is held back in case more are starting.
    pub fn expects_stores(&self) -> bool {
        (self.stores_needed()..self.policy.replicas).contains(&self.stores_with_room())
            && !self.observed.is_settled()
    }

    /// Why there is no target.
    pub fn obstacle(&self) -> Fault {
        let up =
            self.cluster.stores.keys().filter(|&&node| self.observed.store(node).is_some()).count();
        let working = || self.writable_disks().filter(|(_, disk)| disk.failure.is_none());
        let needed = self.stores_needed();
        if self.has_lost_its_data() {
            Fault::unavailable("the Directory has lost its data; see `hayloft status`")
        } else if up < needed {
            Fault::unavailable(format!(
                "uploads need {needed} Store(s) and {up} are up; start more, or lower --replicas"
            ))
        } else if count_stores(self.writable_disks()) < needed {
            let detail = "too many Stores are read-only or draining for uploads; mark one writable";
            Fault::new(Code::ReadOnly, detail)
        } else if self.lacks_room() && self.stores_with_room() > 0 {
            let detail = format!(
                "each photo is kept on {needed} disks, and too few have room; purge photos or add a disk"
            );
            Fault::new(Code::NoSpace, detail)
        } else if count_stores(working()) >= needed && self.stores_with_room() < needed {
            Fault::new(Code::NoSpace, "the disks are full; purge photos or add a disk")
        } else {
            Fault::unavailable("no volume takes uploads at the moment; see `hayloft status`")
        }
    }
}
