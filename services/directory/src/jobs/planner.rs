//! Gives the planning functions the cluster's state as it is now.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::cluster::replication::ReplicationFlags;
use crate::plan::{Policy, State};

pub struct Planner {
    control: Arc<ControlPlane>,
    replication: ReplicationFlags,
    repair_after: Duration,
}

impl Planner {
    pub fn new(
        control: Arc<ControlPlane>,
        replication: ReplicationFlags,
        repair_after: Duration,
    ) -> Self {
        Self { control, replication, repair_after }
    }

    pub fn policy(&self, cluster: &Cluster) -> Policy {
        let replication = self.replication.in_force(cluster);
        let (replicas, min_replicas) = (replication.replicas.into(), replication.min_replicas());
        Policy { replicas, min_replicas, repair_after: self.repair_after }
    }

    pub fn with_state<T>(&self, read: impl FnOnce(&State<'_>) -> T) -> T {
        let (cluster, observed) =
            (self.control.topology.current(), self.control.observed.lock().snapshot());
        read(&State::new(&cluster, &observed, self.policy(&cluster)))
    }
}
