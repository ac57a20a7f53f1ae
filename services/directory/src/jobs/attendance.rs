//! Ends the doubt about a data folder once it is back, has been replaced, or has been away for too long.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::runtime::jobs::{Job, Step};

use super::planner::Planner;
use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Attendance {
    pub control: Arc<ControlPlane>,
    pub planner: Arc<Planner>,
}

impl Job for Attendance {
    async fn step(&mut self) -> Result<Step, Fault> {
        let (up, lost): (BTreeSet<NodeId>, BTreeSet<NodeId>) = self.planner.with_state(|state| {
            let nodes = || state.cluster.stores.keys().copied();
            let up = nodes().filter(|&node| state.observed.store(node).is_some());
            (up.collect(), nodes().filter(|&node| state.is_lost(node)).collect())
        });
        let before = self.control.topology.current();
        let mut after = (*before).clone();
        after.settle_doubt(&up, &lost);
        if after.root != before.root {
            let settle = |cluster: &mut Cluster| {
                cluster.settle_doubt(&up, &lost);
                Ok(())
            };
            self.control.topology.edit(settle).await?;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
