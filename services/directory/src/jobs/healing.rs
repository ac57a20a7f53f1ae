//! Carries out the plan: new replicas, stripes, removals and moves. The Stores do the copying.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::future::join_all;
use hayloft_common::model::fault::Code;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::protocol::stripes::Order;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use tokio::time::timeout;

use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::cluster::stores::FAN_OUT_MAX;
use crate::jobs::planner::Planner;
use crate::plan::plan;
use crate::plan::{Action, Place, Plan, State};

pub const INTERVAL: Duration = Duration::from_secs(1);
/// Each round counts as one byte of the job's pace.
pub const ROUNDS_PER_SECOND: u64 = 5;

/// The next heartbeat carries a membership that does not get through.
const ASSIGN_PATIENCE: Duration = Duration::from_secs(1);
/// An order that takes longer goes on without holding up the next round.
const ORDER_PATIENCE: Duration = Duration::from_secs(5);

pub struct Healing {
    pub control: Arc<ControlPlane>,
    pub planner: Arc<Planner>,
}

impl Healing {
    async fn plan(&self, cluster: &Arc<Cluster>) -> Result<Plan, Fault> {
        let cluster = cluster.clone();
        let observed = self.control.observed.lock().snapshot();
        let policy = self.planner.policy(&cluster);
        blocking(move || plan(&State::new(&cluster, &observed, policy))).await
    }

    /// A heartbeat can be older than the map, and show a replica as missing or undamaged. So the
    /// Stores concerned are asked again, and only what concerns them is kept of a second plan.
    async fn confirm(&self, cluster: &Arc<Cluster>, draft: Plan) -> Result<Plan, Fault> {
        let mut volumes: BTreeSet<VolumeId> = draft.volumes().collect();
        let stripes: Vec<_> =
            volumes.iter().filter_map(|id| cluster.volumes.get(id)?.stripe.as_ref()).collect();
        volumes.extend(stripes.iter().flat_map(|row| &row.stripe.volumes));
        let replicas = volumes
            .iter()
            .filter_map(|id| cluster.volumes.get(id))
            .flat_map(|row| row.membership.nodes());
        let holders = stripes.iter().flat_map(|row| row.holders.iter().flatten().copied());
        let mut nodes: BTreeSet<NodeId> =
            replicas.chain(holders).chain(draft.orders.iter().map(|it| it.1)).collect();
        nodes.retain(|&node| self.control.observed.lock().store(node).is_some());
        self.control.monitor.poll(nodes).await;
        let mut plan = self.plan(cluster).await?;
        plan.edits.retain(|rows| rows.iter().all(|row| volumes.contains(&row.id)));
        plan.orders.retain(|(id, ..)| volumes.contains(id));
        Ok(plan)
    }

    async fn create(&self, volume: VolumeId, (node, disk): Place) -> Result<(), Fault> {
        let route = self.control.stores.route(volume)?;
        route.on(node, (disk, route.membership.clone()), |store, at| store.create(at)).await
    }

    async fn order(
        &self,
        planned_on: &Cluster,
        (volume, node, order): (VolumeId, NodeId, Order),
    ) -> Result<(), Fault> {
        let route = self.control.stores.route(volume)?;
        if route.membership != planned_on.volume(volume)?.membership {
            return Ok(());
        }
        match timeout(ORDER_PATIENCE, route.on(node, order, |store, at| store.order(at))).await {
            Ok(Err(fault)) if !matches!(fault.code, Code::StaleEpoch | Code::IdTaken) => Err(fault),
            _ => Ok(()),
        }
    }

    /// Each step of a stripe waits for the last to be recorded, so it does not wait for heartbeats.
    async fn announce(&self, volume: VolumeId) -> Result<(), Fault> {
        let route = self.control.stores.route(volume)?;
        let _ = timeout(
            ASSIGN_PATIENCE,
            join_all(route.membership.nodes().map(|node| route.assign(node))),
        )
        .await;
        Ok(())
    }
}

impl Job for Healing {
    async fn step(&mut self) -> Result<Step, Fault> {
        if !self.control.leadership.holds() || !self.control.observed.lock().is_settled() {
            return Ok(Step::Idle(INTERVAL));
        }

        let cluster = self.control.topology.fresh().await?;
        let draft = self.plan(&cluster).await?;
        if draft.is_empty() {
            return Ok(Step::Idle(INTERVAL));
        }
        let plan = self.confirm(&cluster, draft).await?;
        let apply = |current: &mut Cluster| {
            // Another Directory may have found the map to be stale.
            if current.root.stale == cluster.root.stale {
                plan.apply(&cluster, current);
            }
            Ok(current.root.stale == cluster.root.stale)
        };
        if !self.control.topology.edit_if(self.control.leadership.lease(), apply).await? {
            return Ok(Step::Idle(INTERVAL));
        }
        tracing::debug!(?plan.actions, ?plan.edits, "planned");
        let doing = format!(
            "changing the replicas of {} volume(s)",
            plan.volumes().collect::<BTreeSet<_>>().len()
        );
        let mut calls: Vec<BoxFuture<'_, Result<(), Fault>>> = Vec::new();
        for (volume, action) in plan.actions {
            if let Action::Create(place) = action {
                calls.push(Box::pin(self.create(volume, place)));
            }
        }
        calls.extend(
            plan.orders.into_iter().map(|order| Box::pin(self.order(&cluster, order)) as _),
        );
        calls.extend(
            plan.edits
                .iter()
                .flatten()
                .filter(|row| row.is_warm)
                .map(|row| Box::pin(self.announce(row.id)) as _),
        );
        let outcomes = futures_util::stream::iter(calls).buffer_unordered(FAN_OUT_MAX);
        outcomes.collect::<Vec<_>>().await.into_iter().collect::<Result<(), Fault>>()?;
        Ok(Step::Worked { bytes: 1, doing })
    }
}
