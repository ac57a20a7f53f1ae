//! The map and the nodes' reports together, and what they say of each replica.

use std::collections::BTreeSet;
use std::time::Duration;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::model::stripe::Scheme;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::protocol::stripes::WorkId;
use std::cell::OnceCell;

use crate::cluster::map::Cluster;
use crate::cluster::map::VolumeRow;
use crate::cluster::observed::Observed;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub replicas: usize,
    pub min_replicas: u8,
    /// How long a Store may be away before its volumes are copied elsewhere.
    pub repair_after: Duration,
    pub warm_after: Duration,
    pub erase_within: Duration,
}

pub struct State<'a> {
    pub cluster: &'a Cluster,
    pub observed: &'a Observed,
    pub policy: Policy,
    pub now: Timestamp,
    lost: OnceCell<BTreeSet<NodeId>>,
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

impl<'a> State<'a> {
    pub fn new(cluster: &'a Cluster, observed: &'a Observed, policy: Policy) -> Self {
        Self { cluster, observed, policy, now: Timestamp::now(), lost: OnceCell::new() }
    }

    /// An old copy of the database, or one in doubt, does not know which files matter, and so takes none away.
    pub fn is_trusted(&self) -> bool {
        self.cluster.root.stale.is_none() && self.cluster.root.doubt.is_none()
    }

    pub fn scheme(&self) -> Option<Scheme> {
        self.cluster.root.erasure.and_then(Erasure::scheme)
    }

    /// A Store that has been away too long, or whose place another has taken, as one that returns
    /// with an empty disk does.
    pub fn is_lost(&self, node: NodeId) -> bool {
        let is_overdue = |node: NodeId| self.observed.silence_of(node) >= self.policy.repair_after;
        let lost = self.lost.get_or_init(|| {
            let stores = self.cluster.stores.values();
            let (up, down): (Vec<_>, Vec<_>) =
                stores.partition(|it| self.observed.store(it.id).is_some());
            let taken: BTreeSet<_> = up.iter().map(|store| (&store.url, &store.folder)).collect();
            let lost = down
                .into_iter()
                .filter(|it| taken.contains(&(&it.url, &it.folder)) || is_overdue(it.id));
            lost.map(|store| store.id).collect()
        });
        lost.contains(&node) || !self.cluster.stores.contains_key(&node) && is_overdue(node)
    }

    /// Whether it is being drained, or is not in the map at all.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.cluster.stores.get(&node).is_none_or(|store| store.draining)
    }

    pub fn rack_of(&self, node: NodeId) -> &'a str {
        self.cluster.stores.get(&node).map_or("", |store| &store.rack)
    }

    pub fn condition(&self, volume: VolumeId, replica: &Replica) -> Condition {
        let is_behind = replica.state != ReplicaState::InSync;
        match self.observed.replica(replica.node, volume) {
            Some((file, disk)) if !file.is_open || disk.failure.is_some() => Condition::Broken,
            Some((file, _)) if file.usage.epoch < replica.since => Condition::Outdated,
            Some((file, disk))
                if is_behind
                    && (file.failure.is_some() || !disk.has_room && file.sealed.is_none()) =>
            {
                Condition::Lost
            }
            Some(_) => Condition::Sound,
            None if self.observed.store(replica.node).is_some() => Condition::Missing,
            None if self.is_lost(replica.node) => Condition::Lost,
            None => Condition::Away,
        }
    }

    /// The replicas that are in sync and can be asked, witnesses included.
    pub fn sources<'b>(&'b self, row: &'b VolumeRow) -> impl Iterator<Item = NodeId> + 'b {
        let in_sync = row.membership.replicas.iter().filter(|it| it.state == ReplicaState::InSync);
        in_sync.filter(|it| self.condition(row.id, it) == Condition::Sound).map(|it| it.node)
    }

    /// Those of them that have the photos.
    pub fn copies<'b>(&'b self, row: &'b VolumeRow) -> impl Iterator<Item = NodeId> + 'b {
        let is_witness = |node| {
            row.membership.is_witness(node)
                || self.observed.last_seen(node, row.id).is_some_and(VolumeReport::is_witness)
        };
        self.sources(row).filter(move |&node| !is_witness(node))
    }

    pub fn is_undamaged(&self, volume: VolumeId, node: NodeId) -> bool {
        self.observed
            .last_seen(node, volume)
            .is_some_and(|replica| replica.usage.is_whole() && !replica.is_unverified)
    }

    /// Whether the replica has recorded the volume's epoch, and so refuses every earlier order.
    pub fn is_current(&self, row: &VolumeRow, node: NodeId) -> bool {
        self.observed
            .last_seen(node, row.id)
            .is_some_and(|file| file.usage.epoch == row.membership.epoch)
    }

    /// Whether this Directory is empty, beside Stores that are not.
    pub fn has_lost_its_data(&self) -> bool {
        self.cluster.volumes.is_empty()
            && !self.observed.foreign_clusters(self.cluster.root.cluster).is_empty()
    }

    /// How many copies it needs while it is in no stripe.
    pub fn wanted_copies(&self, row: &VolumeRow) -> usize {
        let kept = row.kept_copies.filter(|_| self.cluster.root.erasure != Some(Erasure::Off));
        self.policy.replicas.max(kept.map_or(0, usize::from))
    }

    /// Whether it has all those, in sync and undamaged.
    pub fn has_all_copies(&self, row: &VolumeRow) -> bool {
        self.copies(row).filter(|&node| self.is_undamaged(row.id, node)).count()
            >= self.wanted_copies(row)
    }

    /// Whether it is in no stripe, every replica is in sync and undamaged, and none is being moved.
    pub fn is_at_rest(&self, row: &VolumeRow) -> bool {
        row.leaving.is_none()
            && row.stripe.is_none()
            && self.copies(row).count() == row.membership.replicas.len()
            && self.has_all_copies(row)
    }

    /// What a new copy of the volume would take.
    pub fn live_bytes(&self, row: &VolumeRow) -> u64 {
        let replicas =
            row.membership.in_sync().filter_map(|node| self.observed.last_seen(node, row.id));
        replicas.map(|it| it.usage.bytes.saturating_sub(it.usage.garbage_bytes)).max().unwrap_or(0)
    }

    /// The length of its longest file, holes included.
    pub fn file_bytes(&self, row: &VolumeRow) -> u64 {
        let files = row.membership.nodes().filter_map(|node| self.observed.last_seen(node, row.id));
        files.map(|file| file.usage.bytes).max().unwrap_or(0)
    }

    pub fn members<'b>(
        &self,
        stripe: &'b Stripe,
    ) -> impl Iterator<Item = &'a VolumeRow> + use<'a, 'b> {
        let volumes = &self.cluster.volumes;
        stripe.volumes.iter().filter_map(|id| volumes.get(id))
    }

    /// Whether the Store has that work queued, or is resting from its failure.
    pub fn is_occupied(&self, node: NodeId, work: WorkId) -> bool {
        self.observed.striping(node).is_some_and(|it| {
            it.busy.contains(&work) || it.failed.iter().any(|(id, _)| *id == work)
        })
    }
}
