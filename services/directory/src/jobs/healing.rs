//! Carries out the plan: new replicas, removals and moves. The Stores do the copying.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::runtime::jobs::{Job, Step, blocking};

use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::cluster::stores::FAN_OUT_MAX;
use crate::jobs::planner::Planner;
use crate::plan::{Action, Place, Plan, State};

pub const INTERVAL: Duration = Duration::from_secs(1);
/// Each round counts as one byte of the job's pace.
pub const ROUNDS_PER_SECOND: u64 = 5;

pub struct Healing {
    pub control: Arc<ControlPlane>,
    pub planner: Arc<Planner>,
}

impl Healing {
    async fn plan(&self, cluster: &Arc<Cluster>) -> Result<Plan, Fault> {
        let (cluster, observed) = (cluster.clone(), self.control.observed.lock().snapshot());
        let policy = self.planner.policy(&cluster);
        blocking(move || State::new(&cluster, &observed, policy).plan()).await
    }

    async fn create(&self, volume: VolumeId, (node, disk): Place) -> Result<(), Fault> {
        let route = self.control.stores.route(volume)?;
        route.on(node, (disk, route.membership.clone()), |store, at| store.create(at)).await
    }
}

impl Job for Healing {
    async fn step(&mut self) -> Result<Step, Fault> {
        if !self.control.leadership.holds() || !self.control.observed.lock().is_settled() {
            return Ok(Step::Idle(INTERVAL));
        }
        let cluster = self.control.topology.fresh().await?;
        let plan = self.plan(&cluster).await?;
        if plan.actions.is_empty() && plan.forgotten.is_empty() {
            return Ok(Step::Idle(INTERVAL));
        }
        // A heartbeat can be older than the map, and show a replica as missing or undamaged.
        let rows = plan.actions.iter().filter_map(|(id, _)| cluster.volumes.get(id));
        let is_up = |node: &NodeId| self.control.observed.lock().store(*node).is_some();
        let concerned: BTreeSet<NodeId> =
            rows.flat_map(|row| row.membership.nodes()).filter(is_up).collect();
        self.control.monitor.poll(concerned).await;
        let plan = self.plan(&cluster).await?;

        let apply = |current: &mut Cluster| {
            plan.apply(&cluster, current);
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), apply).await?;
        let carry_out = async |(volume, action): (VolumeId, Action)| {
            tracing::debug!(%volume, ?action, "planned");
            if let Action::Create(place) = action {
                self.create(volume, place).await
            } else {
                Ok(())
            }
        };
        let doing = format!("changing the replicas of {} volume(s)", plan.actions.len());
        let outcomes =
            futures_util::stream::iter(plan.actions).map(carry_out).buffer_unordered(FAN_OUT_MAX);
        outcomes.collect::<Vec<_>>().await.into_iter().collect::<Result<(), Fault>>()?;
        Ok(Step::Worked { bytes: 1, doing })
    }
}
