//! Planning: pure functions from the cluster's state to what should be done about it.
//!
//! It uses the types of `cluster`, and does no I/O, so it can be run on a cluster of any size.

mod accounts;
mod balance;
mod heartbeat_reply;
mod racks;
mod repair;
#[cfg(test)]
mod simulation;
mod uploads;

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::time::Duration;

use hayloft_common::model::ids::{DiskId, NodeId, VolumeId};
use hayloft_common::model::membership::{Replica, ReplicaState};

use self::accounts::{Accounts, live_bytes};
pub use self::heartbeat_reply::heartbeat_reply;
use crate::cluster::map::{Cluster, VolumeRow};
use crate::cluster::observed::Observed;

pub type Place = (NodeId, DiskId);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub replicas: usize,
    pub min_replicas: u8,
    /// How long a Store may be away before its volumes are copied elsewhere.
    pub repair_after: Duration,
}

pub struct State<'a> {
    pub cluster: &'a Cluster,
    pub observed: &'a Observed,
    pub policy: Policy,
    lost: OnceCell<BTreeSet<NodeId>>,
    accounts: OnceCell<Accounts<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// Its Store is down, and may yet return.
    Away,
    /// It is not expected to serve again, and is kept only until it has been replaced.
    Lost,
    /// Its Store is up, and cannot read it.
    Broken,
    /// Its Store is up, and has no file of it.
    Missing,
    /// Its file is an old copy.
    Outdated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A new replica, which starts behind.
    Add {
        node: NodeId,
        replacing: Option<NodeId>,
    },
    /// Makes the file of a replica that is behind.
    Create(Place),
    Demote(NodeId),
    Remove(NodeId),
    CancelMove,
    SetMinReplicas(u8),
}

#[derive(Debug, Default)]
pub struct Plan {
    /// At most one for each volume.
    pub actions: Vec<(VolumeId, Action)>,
    /// Stores that are gone, and hold nothing.
    pub forgotten: Vec<NodeId>,
}

impl Plan {
    /// Skips what concerns a volume that has changed since `planned_on`.
    pub fn apply(&self, planned_on: &Cluster, cluster: &mut Cluster) {
        for &(id, action) in &self.actions {
            let is_unchanged = |row: &&mut VolumeRow| planned_on.volumes.get(&id) == Some(row);
            let Some(row) = cluster.volumes.get_mut(&id).filter(is_unchanged) else { continue };
            match action {
                Action::Add { node, replacing } => {
                    row.membership.replicas.push(Replica::new(node, ReplicaState::Behind));
                    row.leaving = replacing.or(row.leaving);
                }
                Action::Create(_) => {}
                Action::Demote(node) => row.membership.set_state(node, ReplicaState::Behind),
                Action::Remove(node) => {
                    row.membership.replicas.retain(|replica| replica.node != node);
                    row.leaving.take_if(|leaving| *leaving == node);
                }
                Action::CancelMove => row.leaving = None,
                Action::SetMinReplicas(count) => row.membership.min_replicas = count,
            }
        }
        for node in &self.forgotten {
            let is_unchanged = cluster.stores.get(node) == planned_on.stores.get(node);
            if is_unchanged
                && cluster.volumes.values().all(|row| row.membership.replica(*node).is_none())
            {
                cluster.stores_mut().remove(node);
            }
        }
    }
}

impl<'a> State<'a> {
    pub fn new(cluster: &'a Cluster, observed: &'a Observed, policy: Policy) -> Self {
        Self { cluster, observed, policy, lost: OnceCell::new(), accounts: OnceCell::new() }
    }

    /// Stores that have been away too long, or whose address another has taken, as one that
    /// returns with an empty disk does.
    pub fn lost(&self) -> &BTreeSet<NodeId> {
        self.lost.get_or_init(|| {
            let stores = self.cluster.stores.values();
            let (up, down): (Vec<_>, Vec<_>) =
                stores.partition(|it| self.observed.store(it.id).is_some());
            let taken: BTreeSet<&str> = up.iter().map(|store| &*store.url).collect();
            let lost = down.into_iter().filter(|store| {
                taken.contains(&*store.url)
                    || self.observed.silence_of(store.id) >= self.policy.repair_after
            });
            lost.map(|store| store.id).collect()
        })
    }

    pub fn condition(&self, volume: VolumeId, replica: &Replica) -> Condition {
        let is_behind = replica.state != ReplicaState::InSync;
        match self.observed.replica(replica.node, volume) {
            Some((file, disk)) if !file.is_open || disk.failure.is_some() => Condition::Broken,
            Some((file, _)) if file.usage.epoch < replica.since => Condition::Outdated,
            Some((file, disk)) if is_behind && (file.failure.is_some() || !disk.has_room) => {
                Condition::Lost
            }
            Some(_) => Condition::Sound,
            None if self.observed.store(replica.node).is_some() => Condition::Missing,
            None if self.lost().contains(&replica.node) => Condition::Lost,
            None => Condition::Away,
        }
    }

    /// The replicas that are in sync and can be read.
    pub fn sources<'b>(&'b self, row: &'b VolumeRow) -> impl Iterator<Item = NodeId> + 'b {
        let in_sync = row.membership.replicas.iter().filter(|it| it.state == ReplicaState::InSync);
        in_sync.filter(|it| self.condition(row.id, it) == Condition::Sound).map(|it| it.node)
    }

    pub fn is_undamaged(&self, volume: VolumeId, node: NodeId) -> bool {
        self.observed
            .last_seen(node, volume)
            .is_some_and(|replica| replica.usage.is_whole() && !replica.is_unverified)
    }

    /// Whether this Directory is empty, beside Stores that are not.
    pub fn has_lost_its_data(&self) -> bool {
        self.cluster.volumes.is_empty()
            && self.observed.foreign_stores.values().any(|latest| latest.is_recent())
    }

    /// Whether it has all its replicas, in sync and undamaged.
    pub fn is_whole(&self, row: &VolumeRow) -> bool {
        self.sources(row).filter(|&node| self.is_undamaged(row.id, node)).count()
            >= self.policy.replicas
    }

    /// A volume that needs a new replica if this Store goes, and cannot be given one.
    pub fn stranded_on(&self, node: NodeId) -> Option<VolumeId> {
        let accounts = self.accounts.get_or_init(|| Accounts::of(self));
        let is_stranded = |row: &&VolumeRow| {
            let stays = |other: &NodeId| {
                *other != node && self.cluster.stores.get(other).is_some_and(|it| !it.draining)
            };
            let bytes = live_bytes(self, row);
            row.membership.nodes().filter(stays).count() < self.policy.replicas
                && (self.sources(row).next().is_none()
                    || !accounts.0.values().any(|it| it.has_place_for(row, bytes)))
        };
        let mut held =
            self.cluster.volumes.values().filter(|row| row.membership.replica(node).is_some());
        held.find(is_stranded).map(|row| row.id)
    }

    /// Whether every replica is in sync and undamaged, and none is being moved.
    fn is_at_rest(&self, row: &VolumeRow) -> bool {
        row.leaving.is_none()
            && self.sources(row).count() == row.membership.replicas.len()
            && self.is_whole(row)
    }

    /// Repairs first, and moves only once nothing waits for a copy.
    pub fn plan(&self) -> Plan {
        let mut accounts = Accounts::of(self);
        let (mut actions, is_short) = repair::repairs(self, &mut accounts);
        if !is_short && self.cluster.root.stale.is_none() {
            let mut planned: BTreeSet<VolumeId> = actions.iter().map(|&(id, _)| id).collect();
            actions.extend(racks::moves(self, &mut accounts, &mut planned));
            actions.extend(balance::moves(self, &mut accounts, &mut planned));
        }
        let holders = OnceCell::<BTreeSet<NodeId>>::new();
        let holders = || {
            holders.get_or_init(|| {
                self.cluster.volumes.values().flat_map(|row| row.membership.nodes()).collect()
            })
        };
        let is_gone = |node: &NodeId| {
            let is_drained =
                self.cluster.stores[node].draining && self.observed.store(*node).is_none();
            (is_drained || self.lost().contains(node)) && !holders().contains(node)
        };
        Plan { actions, forgotten: self.cluster.stores.keys().copied().filter(is_gone).collect() }
    }
}
