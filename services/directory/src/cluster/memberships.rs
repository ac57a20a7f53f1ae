//! The changes to a volume's in-sync set that others ask for. Any Directory can make them, since
//! each names the epoch that it is meant for.

use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::membership::{Membership, ReplicaState};
use hayloft_common::model::needle::Fate;
use hayloft_common::protocol::directory::Replicas;
use hayloft_common::protocol::replicas::{Call, Failure, Route};

use super::topology::Topology;
use crate::cluster::map::Cluster;

pub struct Memberships {
    topology: Arc<Topology>,
}

impl Memberships {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology }
    }

    async fn change_at_epoch(
        &self,
        replicas: &Replicas,
        change: impl Fn(&mut Membership),
    ) -> Result<Membership, Fault> {
        let membership =
            |cluster: &Cluster| cluster.volume(replicas.volume).map(|row| row.membership.clone());
        if membership(&*self.topology.fresh().await?)?.epoch == replicas.epoch {
            let edit = |cluster: &mut Cluster| {
                let membership = &mut cluster.volume_mut(replicas.volume)?.membership;
                if membership.epoch == replicas.epoch {
                    change(membership);
                }
                Ok(())
            };
            self.topology.edit(edit).await?;
        }
        membership(&self.topology.current())
    }

    pub async fn evict(&self, failed: &Replicas) -> Result<Membership, Fault> {
        let evict = |membership: &mut Membership| {
            if membership.can_spare(&failed.nodes) {
                for &node in &failed.nodes {
                    tracing::info!(volume = %failed.volume, "going on without Store {node}");
                    membership.set_state(node, ReplicaState::Behind);
                }
            }
        };
        self.change_at_epoch(failed, evict).await
    }

    /// Writes to every replica. Those that are away are dropped, so that the next try can succeed.
    pub async fn write<What: Clone, Reply>(
        &self,
        route: &Route,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<(), Fault> {
        let Err(Failure { fault, nodes, .. }) = route.all(what, call).await else { return Ok(()) };
        if !matches!(fault.code, Code::StaleEpoch | Code::VolumeFull | Code::ReadOnly) {
            let volume = route.volume;
            let epoch = route.membership.epoch;
            self.evict(&Replicas { volume, epoch, nodes }).await?;
        }
        Err(fault)
    }

    pub async fn record_fates(
        &self,
        route: &Route,
        fates: Vec<(NeedleId, Fate)>,
    ) -> Result<(), Fault> {
        if fates.is_empty() {
            return Ok(());
        }
        self.write(route, fates, |store, at| store.change(at)).await
    }

    pub async fn advance(&self, caught_up: &Replicas) -> Result<Membership, Fault> {
        let advance = |membership: &mut Membership| {
            for &node in &caught_up.nodes {
                match membership.state_of(node) {
                    Some(ReplicaState::Behind) => membership.set_state(node, ReplicaState::Joining),
                    Some(ReplicaState::Joining) => membership.set_state(node, ReplicaState::InSync),
                    Some(ReplicaState::InSync) | None => {}
                }
            }
        };
        self.change_at_epoch(caught_up, advance).await
    }
}
