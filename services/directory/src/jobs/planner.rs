//! Gives the planning functions the cluster's state as it is now.

use std::sync::Arc;

use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::config::Config;
use crate::plan::{Policy, State};

pub struct Planner {
    control: Arc<ControlPlane>,
    config: Config,
}

impl Planner {
    pub fn new(control: Arc<ControlPlane>, config: Config) -> Self {
        Self { control, config }
    }

    pub fn policy(&self, cluster: &Cluster) -> Policy {
        let Config { replication, repair_after, warm_after, erase_within, .. } = self.config;
        let in_force = replication.in_force(cluster);
        Policy {
            replicas: in_force.replicas.into(),
            min_replicas: replication.min_replicas(in_force, cluster),
            repair_after,
            warm_after,
            erase_within,
        }
    }

    pub fn with_state<T>(&self, read: impl FnOnce(&State<'_>) -> T) -> T {
        let cluster = self.control.topology.current();
        let observed = self.control.observed.lock().snapshot();
        read(&State::new(&cluster, &observed, self.policy(&cluster)))
    }
}
