//! Hearing from the Stores.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hayloft_common::protocol::directory::StoreHeartbeat;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::{Membership, ReplicaState};
use hayloft_common::protocol::store::{StoreReport, VolumeReport};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::audit::Audit;
use super::leases::Leases;
use super::observed::Observed;
use super::shipping::Shipper;
use super::stores::Stores;
use super::strays;
use super::topology::Topology;
use crate::cluster::map::{Cluster, StoreRow, VolumeRow};
use crate::cluster::stores::FAN_OUT_MAX;

const POLL_PATIENCE: Duration = Duration::from_secs(1);

pub struct Monitor {
    topology: Arc<Topology>,
    observed: Arc<Mutex<Observed>>,
    stores: Arc<Stores>,
    audit: Audit,
    shipper: Arc<Shipper>,
    /// Told when there may be a place for a new volume, as when a Store is first heard.
    pub news: Arc<Notify>,
}

impl Monitor {
    pub fn new(
        topology: Arc<Topology>,
        observed: Arc<Mutex<Observed>>,
        stores: Arc<Stores>,
        leases: Arc<Leases>,
        shipper: Arc<Shipper>,
    ) -> Self {
        let audit = Audit::new(topology.clone(), stores.clone(), leases);
        Self { topology, observed, stores, audit, shipper, news: Default::default() }
    }

    pub async fn register(&self, heartbeat: &StoreHeartbeat) -> Result<(), Fault> {
        let StoreHeartbeat { url, rack, folder, report: StoreReport { node: id, .. }, .. } =
            heartbeat;
        let is_as_heard =
            |known: &StoreRow| (&known.url, &known.rack, &known.folder) == (url, rack, folder);
        if self.topology.current().stores.get(id).is_some_and(is_as_heard) {
            return Ok(());
        }
        let record = |cluster: &mut Cluster| {
            let stores = cluster.stores_mut();
            let store = stores.entry(*id).or_insert_with(|| StoreRow::new(*id));
            let moved_from =
                (store.folder == *folder && folder.is_some()).then(|| store.url.clone());
            store.url = url.clone();
            store.rack = rack.clone();
            store.folder = folder.clone();
            // The process has moved, and with it any folder that is missing.
            let siblings = stores
                .values_mut()
                .filter(|it| it.folder.is_some() && Some(&it.url) == moved_from.as_ref());
            for sibling in siblings {
                sibling.url.clone_from(url);
            }
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Takes a Store's report in, after checking it against what this Directory has issued.
    pub async fn observe(&self, report: StoreReport) -> Result<Arc<StoreReport>, Fault> {
        let listed = report.volumes.clone();
        self.observe_changes(report, &listed).await
    }

    /// Likewise, where only the replicas in `listed` can differ from the report before.
    pub async fn observe_changes(
        &self,
        report: StoreReport,
        listed: &[VolumeReport],
    ) -> Result<Arc<StoreReport>, Fault> {
        let previous =
            self.observed.lock().stores.get(&report.node).map(|latest| latest.message.clone());
        if previous.is_none() {
            self.observed.lock().await_store(report.node, self.topology.current().root.cluster);
        }
        self.check_log(&report).await?;
        if previous.as_ref().is_none_or(|previous| previous.run != report.run) {
            strays::take_in(&self.topology, &self.stores, &report).await?;
        }
        self.audit.check(&report, listed, previous.as_deref()).await?;
        match &previous {
            Some(previous) if previous.run != report.run => {
                self.demote_rolled_back(previous, &report).await?
            }
            _ => {}
        }
        let report = Arc::new(report);
        self.observed.lock().hear_store(report.clone());
        if previous.is_none() {
            self.news.notify_one();
        }
        Ok(report)
    }

    async fn check_log(&self, report: &StoreReport) -> Result<(), Fault> {
        let known = self.topology.current();
        let Some(copy) = report.log.filter(|_| known.root.stale.is_none()) else { return Ok(()) };
        if !self.shipper.is_behind(&copy).await? {
            return Ok(());
        }
        let mark = |cluster: &mut Cluster| {
            if copy.mark.generation >= cluster.root.generation {
                let finding = || format!("Store {} has later entries of its log", report.node);
                cluster.root.stale.get_or_insert_with(finding);
            }
            Ok(())
        };
        self.topology.edit(mark).await
    }

    /// A Store that starts with shorter files than it had may lack deletes. It would find that out
    /// from its peers, but they may all be away.
    async fn demote_rolled_back(
        &self,
        previous: &StoreReport,
        report: &StoreReport,
    ) -> Result<(), Fault> {
        let node = report.node;
        let rolled_back = |report: &StoreReport| -> Vec<VolumeId> {
            let before = |id| previous.volume(id).and_then(|it| it.position);
            let files = report
                .volumes
                .iter()
                .filter(|it| it.position.is_some() && it.position < before(it.id));
            files.map(|it| it.id).collect()
        };
        if rolled_back(report).is_empty() {
            return Ok(());
        }
        // This may be a delayed report of the run before, so the Store is asked again if it can be.
        let latest = self.stores.route_to(VolumeId(0), Membership::default()).report(node).await;
        let volumes =
            rolled_back(latest.as_ref().ok().filter(|it| it.node == node).unwrap_or(report));
        let demote = |cluster: &mut Cluster| {
            for id in &volumes {
                let Some(VolumeRow { membership, .. }) = cluster.volumes.get_mut(id) else {
                    continue;
                };
                if membership.in_sync().any(|other| other != node) {
                    membership.set_state(node, ReplicaState::Behind);
                }
            }
            Ok(())
        };
        tracing::warn!("Store {node} has come back with old copies of {} volume(s)", volumes.len());
        self.topology.edit(demote).await
    }

    /// Asks these Stores for a report now, where their last heartbeat may be too old to act on.
    pub async fn poll(&self, nodes: BTreeSet<NodeId>) {
        let peers = self.stores.peers();
        let cluster = self.topology.current();
        let poll = async |node: NodeId| {
            let Some(peer) = peers.get(&node) else { return };
            match tokio::time::timeout(POLL_PATIENCE, peer.api.report(())).await {
                Ok(Ok(report)) if report.node == node => drop(self.observe(report).await),
                // Another Store of its process has answered.
                Ok(Ok(_)) if cluster.stores.get(&node).is_some_and(|it| it.folder.is_some()) => {}
                _ => self.observed.lock().miss_store(node),
            }
        };
        futures_util::stream::iter(nodes).for_each_concurrent(FAN_OUT_MAX, poll).await;
    }

    /// Figures for an operator should be those of now, not of the last heartbeat.
    pub async fn poll_those_up(&self) {
        let is_up = |node: &NodeId| {
            self.observed.lock().stores.get(node).is_none_or(|it| it.is_up && it.is_recent())
        };
        let up = self.topology.current().stores.keys().copied().filter(is_up).collect();
        self.poll(up).await;
    }
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::format::Format;
    use hayloft_common::model::ids::{DiskId, NeedleId, Revision};

    use super::*;
    use crate::cluster::ControlPlane;
    use crate::metadata::Redb;

    async fn control_in(folder: &std::path::Path) -> ControlPlane {
        ControlPlane::with_no_nodes(Arc::new(Redb::open(folder).await.unwrap())).await
    }

    fn report(revision: u64, volumes: Vec<VolumeReport>) -> StoreReport {
        let node = NodeId(1);
        let volumes = volumes.into();
        let revision = Revision(revision);
        StoreReport {
            node,
            run: Default::default(),
            sequence: Default::default(),
            disks: Default::default(),
            volumes,
            set_aside: Default::default(),
            revision,
            jobs: Default::default(),
            clock: Default::default(),
            striping: Default::default(),
            given_folders: Vec::new(),
            kept_files: Vec::new(),
            readable_format: Format::LATEST,
            log: None,
        }
    }

    async fn set_rebuilding(monitor: &Monitor, is_rebuilding: bool) {
        let change = |cluster: &mut Cluster| {
            cluster.root.stale = is_rebuilding.then(String::new);
            cluster.root.is_rebuilding = is_rebuilding;
            Ok(())
        };
        monitor.topology.edit(change).await.unwrap();
    }

    /// A report with this is cut short, since its Store cannot be asked about it.
    fn unknown_volume() -> VolumeReport {
        let id = VolumeId(7);
        let disk = DiskId(1);
        let is_open = true;
        VolumeReport {
            id,
            disk,
            usage: Default::default(),
            is_open,
            failure: Default::default(),
            position: Default::default(),
            is_unverified: Default::default(),
            sealed: Default::default(),
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_store_is_awaited_until_its_first_report_is_taken_in() {
        let folder = tempfile::tempdir().unwrap();
        let monitor = control_in(folder.path()).await.monitor;
        let cluster = monitor.topology.current().root.cluster;
        monitor.observe(report(0, vec![unknown_volume()])).await.unwrap_err();
        assert!(monitor.observed.lock().awaits_store_of(cluster));
        monitor.observe(report(0, vec![])).await.unwrap();
        assert!(!monitor.observed.lock().awaits_store_of(cluster));
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn what_a_store_said_during_a_rebuild_does_not_undo_it() {
        let folder = tempfile::tempdir().unwrap();
        let monitor = control_in(folder.path()).await.monitor;
        set_rebuilding(&monitor, true).await;
        monitor.observe(report(1000, vec![unknown_volume()])).await.unwrap_err();
        set_rebuilding(&monitor, false).await;
        monitor.observe(report(1000, vec![])).await.unwrap();
        assert_eq!(monitor.topology.current().root.stale, None);

        monitor.observe(report(2000, vec![])).await.unwrap();
        assert!(monitor.topology.current().root.stale.is_some());
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_check_that_outlasts_a_rebuild_does_not_undo_it() {
        let folder = tempfile::tempdir().unwrap();
        let ControlPlane { monitor, leases, .. } = control_in(folder.path()).await;
        let mut replica = VolumeReport { is_open: false, ..unknown_volume() };
        replica.usage.highest_id = NeedleId(5);
        set_rebuilding(&monitor, true).await;
        monitor.observe(report(0, vec![replica.clone()])).await.unwrap();

        replica.usage.highest_id = NeedleId(6);
        let mut check = Box::pin(monitor.observe(report(0, vec![replica.clone()])));
        let outcome = futures_util::FutureExt::now_or_never(&mut check);
        leases.issue(replica.id).await.unwrap();
        set_rebuilding(&monitor, false).await;
        if outcome.is_none() {
            _ = check.await;
        }
        assert_eq!(monitor.topology.current().root.stale, None);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_report_of_many_unknown_volumes_takes_few_commits() {
        let folder = tempfile::tempdir().unwrap();
        let monitor = control_in(folder.path()).await.monitor;
        let closed = |id| VolumeReport { id: VolumeId(id), is_open: false, ..unknown_volume() };
        monitor.observe(report(0, (1..=1000).map(closed).collect())).await.unwrap();
        let root = monitor.topology.current().root.clone();
        assert_eq!(root.last_volume, VolumeId(1000));
        assert!(root.stale.is_some() && root.revision <= Revision(10), "{root:?}");
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_store_that_cannot_be_asked_still_shows_the_database_to_be_old() {
        let folder = tempfile::tempdir().unwrap();
        let monitor = control_in(folder.path()).await.monitor;
        monitor.observe(report(0, vec![unknown_volume()])).await.unwrap_err();
        assert!(monitor.topology.current().root.stale.is_some());
    }
}
