//! Chooses the Stores that hold the log, gives them their snapshots, and clears it from the others.
//!
//! Invariants:
//! - A Store is recorded as a holder only once its copy is whole.
//! - A copy is removed only if the database has all that it has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::log::{LogOrder, LogReport};
use hayloft_common::runtime::jobs::{Job, Step};
use tokio::time::timeout;

use super::seeding::Seeding;
use crate::cluster::ControlPlane;
use crate::cluster::map::{Cluster, LogHolders};
use crate::jobs::planner::Planner;
use crate::metadata::Logged;

const INTERVAL: Duration = Duration::from_secs(1);
const LOOK_PATIENCE: Duration = Duration::from_secs(2);
/// Longer than a Store takes to restart.
const ABSENCE_MAX: Duration = Duration::from_secs(30);
/// After it has failed to take a snapshot.
const REST: Duration = Duration::from_secs(5);
/// A shortfall is reported once it has lasted this long.
const GRACE: Duration = Duration::from_secs(3);

pub struct Holders {
    control: Arc<ControlPlane>,
    planner: Arc<Planner>,
    kept_for: Duration,
    seeding: Option<Seeding>,
    /// Since when each holder has been without a whole copy of this history, or out of reach.
    unfit_since: BTreeMap<NodeId, Instant>,
    /// Stores that have failed to take a snapshot, when, and why.
    resting: BTreeMap<NodeId, (Instant, Fault)>,
    short_since: Option<Instant>,
}

/// One holder's copy as of now.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Sound,
    /// It is sound, and has grown or aged.
    Due,
    /// Only a snapshot makes it sound.
    Broken,
    OutOfReach,
}

impl Holders {
    pub fn new(control: Arc<ControlPlane>, planner: Arc<Planner>, kept_for: Duration) -> Self {
        Self {
            control,
            planner,
            kept_for,
            seeding: None,
            unfit_since: BTreeMap::new(),
            resting: BTreeMap::new(),
            short_since: None,
        }
    }

    async fn condition(&self, node: NodeId) -> Condition {
        let shipper = &self.control.shipper;
        let look = async {
            let Some(copy) = shipper.order(node, LogOrder::Trim(self.kept_for)).await? else {
                return Ok(Condition::Broken);
            };
            let is_sound = copy.is_whole
                && !shipper.is_stranded(node, copy.mark.head)
                && shipper.has_in_its_past(copy.mark.head).await?;
            Ok::<_, Fault>(match is_sound {
                true if copy.wants_snapshot => Condition::Due,
                true => Condition::Sound,
                false => Condition::Broken,
            })
        };
        if self.control.observed.lock().store(node).is_none() {
            return Condition::OutOfReach;
        }
        timeout(LOOK_PATIENCE, look)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or(Condition::OutOfReach)
    }

    /// Takes away a copy that the database has made needless, or has made up for.
    async fn clear(&self, cluster: &Cluster, node: NodeId, copy: LogReport) -> Result<(), Fault> {
        let shipper = &self.control.shipper;
        let head = copy.mark.head;
        let loaded = cluster.root.recovered_from;
        let was_loaded = loaded.is_some_and(|it| it.term == head.term && it.index >= head.index);
        let order = if was_loaded || shipper.has_in_its_past(head).await? {
            LogOrder::Remove(head)
        } else if copy.mark.generation < cluster.root.generation {
            LogOrder::SetAside(head)
        } else {
            return Err(Fault::unavailable(format!("Store {node} has a later log than this one")));
        };
        shipper.order(node, order).await.map(drop)
    }

    async fn begin_seeding(
        &self,
        log: &dyn Logged,
        cluster: &Cluster,
        node: NodeId,
    ) -> Result<Seeding, Fault> {
        let shipper = &self.control.shipper;
        let mut copy = shipper.order(node, LogOrder::Trim(self.kept_for)).await?;
        if let Some(foreign) = copy
            && !shipper.has_in_its_past(foreign.mark.head).await?
        {
            self.clear(cluster, node, foreign).await?;
            copy = None;
        }
        Seeding::begin(shipper, log, cluster.root.cluster, node, copy.is_some()).await
    }

    /// The best of the Stores that are no holders: on fast disks, in another rack, and with a copy already.
    fn candidate(&self, cluster: &Cluster, holders: &[NodeId]) -> Option<NodeId> {
        let observed = self.control.observed.lock();
        let racks =
            Vec::from_iter(holders.iter().filter_map(|it| Some(&cluster.stores.get(it)?.rack)));
        let others = cluster.stores.values().filter(|store| {
            !store.draining && !holders.contains(&store.id) && !self.resting.contains_key(&store.id)
        });
        let ranked = others.filter_map(|store| {
            let report = observed.store(store.id)?;
            let usable = report.disks.iter().filter(|disk| disk.failure.is_none() && disk.has_room);
            let is_warm = usable.map(|disk| disk.is_warm).min()?;
            Some((is_warm, racks.contains(&&store.rack), report.log.is_none(), store.id))
        });
        ranked.min().map(|(.., node)| node)
    }

    /// Records these holders, the best first, as far as they are wanted.
    async fn record(&self, cluster: &Cluster, mut nodes: Vec<NodeId>) -> Result<(), Fault> {
        let policy = self.planner.policy(cluster);
        let is_leaving = |node: &NodeId| cluster.stores.get(node).is_none_or(|it| it.draining);
        nodes.sort_by_key(|node| (self.unfit_since.contains_key(node), is_leaving(node)));
        nodes.truncate(policy.replicas);
        nodes.sort();
        let quorum = usize::from(policy.min_replicas).min(nodes.len());
        let holders = Some(LogHolders { nodes, quorum }).filter(|it| it.quorum > 0);
        if holders == cluster.root.log_holders {
            return Ok(());
        }
        let record = |cluster: &mut Cluster| {
            cluster.root.log_holders = holders.clone();
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), record).await
    }

    /// A copy that was left behind could bring back what has been revoked since.
    async fn clear_others(&self, cluster: &Cluster, holders: &[NodeId]) -> Result<(), Fault> {
        for &node in cluster.stores.keys().filter(|node| !holders.contains(node)) {
            let copy = self.control.observed.lock().store(node).and_then(|report| report.log);
            if let Some(copy) = copy {
                // One that is out of reach is tried again.
                let _ = timeout(LOOK_PATIENCE, self.clear(cluster, node, copy)).await;
            }
        }
        Ok(())
    }

    /// For a Directory that has stopped running apart, or whose engine has no log.
    async fn dismiss_all(&self, cluster: &Cluster) -> Result<(), Fault> {
        if cluster.root.log_holders.is_none() {
            return self.clear_others(cluster, &[]).await;
        }
        let dismiss = |cluster: &mut Cluster| {
            cluster.root.log_holders = None;
            cluster.begin_generation(Default::default());
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), dismiss).await
    }

    /// The Store that is to be sent a snapshot next, if any is.
    async fn review(&mut self, cluster: &Cluster, holders: &[NodeId]) -> Option<NodeId> {
        let conditions = join_all(holders.iter().map(|&node| self.condition(node))).await;
        let conditions = BTreeMap::from_iter(holders.iter().copied().zip(conditions));
        let is_unfit = |it: &Condition| matches!(it, Condition::Broken | Condition::OutOfReach);
        self.unfit_since.retain(|node, _| conditions.get(node).is_some_and(is_unfit));
        for (&node, _) in conditions.iter().filter(|(_, it)| is_unfit(it)) {
            self.unfit_since.entry(node).or_insert_with(Instant::now);
        }
        self.resting.retain(|_, (since, _)| since.elapsed() < REST);

        let policy = self.planner.policy(cluster);
        let quorum = cluster.root.log_holders.as_ref().map_or(0, |it| it.quorum);
        let has_quorum = holders.len() - self.unfit_since.len() >= quorum;
        let patience = if has_quorum { policy.repair_after.min(ABSENCE_MAX) } else { INTERVAL };
        let stays = |node: &&NodeId| {
            self.unfit_since.get(node).is_none_or(|since| since.elapsed() < patience)
                && cluster.stores.get(node).is_some_and(|it| !it.draining)
        };
        let is_short = holders.iter().filter(stays).count() < policy.replicas;
        let in_condition = |wanted: Condition| {
            let mut nodes =
                conditions.iter().filter(|(_, it)| **it == wanted).map(|(&node, _)| node);
            nodes.find(|node| !self.resting.contains_key(node))
        };
        let newcomer = || self.candidate(cluster, holders).filter(|_| is_short);
        in_condition(Condition::Broken).or_else(newcomer).or_else(|| in_condition(Condition::Due))
    }

    fn check_count(&mut self, cluster: &Cluster, holders: &[NodeId]) -> Result<(), Fault> {
        let staying = cluster.stores.values().filter(|store| !store.draining).count();
        let wanted = self.planner.policy(cluster).replicas.min(staying);
        let sound = holders.iter().filter(|node| !self.unfit_since.contains_key(node)).count();
        self.short_since = self.short_since.or(Some(Instant::now())).filter(|_| sound < wanted);
        if self.short_since.is_none_or(|since| since.elapsed() < GRACE) {
            return Ok(());
        }
        let why = self.resting.values().next().map(|(_, fault)| format!(": {}", fault.detail));
        let why = why.unwrap_or_default();
        Err(Fault::unavailable(format!("{sound} of {wanted} Stores have the Directory's log{why}")))
    }

    /// Says whether there is more to do.
    async fn seed(
        &mut self,
        log: &dyn Logged,
        cluster: &Cluster,
        mut holders: Vec<NodeId>,
    ) -> Result<bool, Fault> {
        let Some(mut seeding) = self.seeding.take() else {
            let Some(node) = self.review(cluster, &holders).await else { return Ok(false) };
            match self.begin_seeding(log, cluster, node).await {
                Ok(seeding) => self.seeding = Some(seeding),
                Err(fault) => _ = self.resting.insert(node, (Instant::now(), fault)),
            }
            return Ok(true);
        };
        let node = seeding.node;
        match seeding.step(&self.control.shipper, log).await {
            Ok(true) => self.seeding = Some(seeding),
            Ok(false) => {
                self.unfit_since.remove(&node);
                holders.retain(|&other| other != node);
                self.record(cluster, [vec![node], holders].concat()).await?;
            }
            Err(fault) => _ = self.resting.insert(node, (Instant::now(), fault)),
        }
        Ok(true)
    }
}

impl Job for Holders {
    async fn step(&mut self) -> Result<Step, Fault> {
        let control = self.control.clone();
        let cluster = control.topology.current();
        let may_work = control.leadership.holds() && cluster.root.format > Format::UNNUMBERED;
        if !may_work || control.trust.check().await.is_err() {
            self.seeding = None;
            self.short_since = None;
            return Ok(Step::Idle(super::INTERVAL));
        }
        let Some(log) = control.shipper.log() else {
            return self.dismiss_all(&cluster).await.map(|()| Step::Idle(INTERVAL));
        };
        let holders = cluster.root.log_holders.as_ref().map_or(Vec::new(), |it| it.nodes.clone());
        if self.seed(log, &cluster, holders.clone()).await? {
            return Ok(Step::Worked { bytes: 0, doing: "sending a Store the log".to_owned() });
        }
        self.record(&cluster, holders.clone()).await?;
        if self.unfit_since.is_empty() {
            self.clear_others(&cluster, &holders).await?;
        }
        self.check_count(&cluster, &holders).map(|()| Step::Idle(INTERVAL))
    }
}
