//! Contends for the planner's lease, moves the revision on when keys or credentials have changed, and raises the
//! format number.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::cluster::replication::ReplicationFlags;
use crate::metadata::schema::PLANNER_HEARTBEAT_INTERVAL;

pub const INTERVAL: Duration = PLANNER_HEARTBEAT_INTERVAL;

pub struct Leader {
    pub control: Arc<ControlPlane>,
    pub catalog: Arc<Catalog>,
    pub replication: ReplicationFlags,
    pub owes_revision: bool,
}

impl Job for Leader {
    async fn step(&mut self) -> Result<Step, Fault> {
        let outcome = self.lead().await;
        // A shared database that was away may be another server now.
        let was_away = outcome.is_err() && self.control.leadership.lease().is_some();
        if was_away || self.control.topology.current().root.stale.is_some() {
            self.control.leases.end_run();
        }
        outcome
    }
}

impl Leader {
    async fn lead(&mut self) -> Result<Step, Fault> {
        let ControlPlane { leadership, topology, keyring, .. } = &*self.control;
        if leadership.lease().is_some() {
            leadership.contend().await?;
        }
        self.control.take_in_losses().await?;
        let cluster = topology.fresh().await?;
        // A token may have been revoked.
        keyring.fresh().await?;
        self.owes_revision |= keyring.take_changed();
        self.owes_revision |= self.catalog.take_changed();
        if self.owes_revision {
            let revision = |cluster: &mut Cluster| {
                cluster.root.revision.0 += 1;
                Ok(())
            };
            topology.edit(revision).await?;
            self.owes_revision = false;
        }
        if cluster.root.format < Format::LATEST
            && leadership.holds()
            && self.control.trust.check().await.is_ok()
        {
            self.control.upgrade.raise_if_all_can().await?;
        }
        if cluster.root.replication.is_none() && self.control.trust.check().await.is_ok() {
            self.replication.record(topology).await?;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
