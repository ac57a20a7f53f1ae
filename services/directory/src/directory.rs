//! The Directory's state, and its dealings with the Stores.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Epoch, NodeId, VolumeId};
use hayloft_common::jobs::Runner;
use hayloft_common::membership::{Membership, Replica, ReplicaState};
use hayloft_common::replicas::{Connector, Route};
use hayloft_common::store::{StoreApi, StoreReport, VolumeReport};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::catalog::Catalog;
use crate::metadata::Engine;
use crate::observed::Observed;
use crate::plan::{Place, State};
use crate::topology::{Cluster, Topology, VolumeKind, VolumeRow};
use crate::{jobs, leases};

/// How many Stores are called at once.
pub(crate) const FAN_OUT_MAX: usize = 32;

#[derive(Clone, Debug)]
pub struct Config {
    pub replicas: usize,
    /// The capacity of new volumes. Older ones keep theirs.
    pub volume_bytes: u64,
    pub trash_time: Duration,
    pub sweep_interval: Duration,
}

pub struct Directory {
    pub(crate) config: Config,
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) catalog: Catalog,
    pub(crate) topology: Topology,
    pub(crate) observed: Mutex<Observed>,
    pub(crate) runner: Runner,
    pub(crate) wake_growth: Arc<Notify>,
    connector: Connector,
    growing: tokio::sync::Mutex<()>,
}

impl Directory {
    pub async fn open(
        config: Config,
        engine: Arc<dyn Engine>,
        connector: Connector,
    ) -> Result<Arc<Self>, Fault> {
        Ok(Arc::new(Self {
            config,
            catalog: Catalog(engine.clone()),
            topology: Topology::open(engine.clone()).await?,
            engine,
            observed: Mutex::default(),
            runner: Runner::default(),
            wake_growth: Arc::default(),
            connector,
            growing: tokio::sync::Mutex::default(),
        }))
    }

    /// Starts the background jobs.
    pub fn start(self: &Arc<Self>) {
        jobs::start(self);
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.engine.get(crate::schema::cluster()).await?;
        Ok(())
    }

    pub async fn close(&self) {
        self.runner.stop().await;
        self.engine.close().await;
    }

    pub(crate) fn with_state<T>(&self, read: impl FnOnce(&State<'_>) -> T) -> T {
        let (cluster, observed) = (self.topology.current(), self.observed.lock().clone());
        read(&State { cluster: &cluster, observed: &observed, replicas: self.config.replicas })
    }

    pub(crate) fn route(&self, volume: VolumeId) -> Result<Route, Fault> {
        let cluster = self.topology.current();
        let row = cluster.volumes.get(&volume).ok_or_else(|| no_such_volume(volume))?;
        Ok(self.route_to(volume, row.membership.clone()))
    }

    fn route_to(&self, volume: VolumeId, membership: Membership) -> Route {
        let cluster = self.topology.current();
        let urls =
            membership.nodes().filter_map(|node| Some((node, &*cluster.stores.get(&node)?.url)));
        let stores = self.connector.connect_all(urls);
        Route::new(volume, membership, stores)
    }

    /// Takes a Store's report in, after checking it against what this Directory has issued.
    pub(crate) async fn observe(&self, report: StoreReport) -> Result<Arc<StoreReport>, Fault> {
        let previous =
            self.observed.lock().stores.get(&report.node).map(|heard| heard.said.clone());
        for volume in &report.volumes {
            let marks = |volume: &VolumeReport| (volume.usage.epoch, volume.usage.highest_id);
            if previous.as_ref().and_then(|it| it.volume(volume.id)).map(marks)
                != Some(marks(volume))
            {
                self.check_issued(volume).await?;
            }
        }
        let report = Arc::new(report);
        self.observed.lock().hear_store(report.clone());
        if previous.is_none() {
            self.wake_growth.notify_one();
        }
        Ok(report)
    }

    /// A Store that has been further than this database shows that the database is an old copy.
    async fn check_issued(
        &self,
        VolumeReport { id, usage, .. }: &VolumeReport,
    ) -> Result<(), Fault> {
        let is_issued = leases::was_issued(&*self.engine, *id, usage.highest_id).await?;
        let evidence = |cluster: &Cluster| match cluster.volumes.get(id) {
            Some(row) if usage.epoch > row.membership.epoch => Some("is at an epoch"),
            None if *id > cluster.root.last_volume => Some("has an id"),
            _ => (!is_issued).then_some("holds needle ids"),
        };
        if evidence(&self.topology.current()).is_none() {
            return Ok(());
        }
        let record = |cluster: &mut Cluster| {
            if let Some(what) = evidence(cluster) {
                let finding = format!("volume {id} {what} that this Directory never issued");
                cluster.root.stale.get_or_insert(finding);
            }
            cluster.root.last_volume = cluster.root.last_volume.max(*id);
            if let Some(row) = cluster.volumes.get_mut(id) {
                row.membership.epoch = row.membership.epoch.max(usage.epoch);
            }
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Asks these Stores for a report now, where their last heartbeat may be too old to act on.
    pub(crate) async fn poll(&self, nodes: BTreeSet<NodeId>) {
        let cluster = self.topology.current();
        let poll = async |node: NodeId| {
            let Some(store) = cluster.stores.get(&node) else { return };
            match self.connector.connect(node, &store.url).report(()).await {
                Ok(report) if report.node == node => drop(self.observe(report).await),
                _ => self.observed.lock().miss_store(node),
            }
        };
        futures_util::stream::iter(nodes).for_each_concurrent(FAN_OUT_MAX, poll).await;
    }

    /// Makes one volume if the plan calls for it, and says whether it did.
    pub(crate) async fn grow(&self) -> Result<bool, Fault> {
        let _one_at_a_time = self.growing.lock().await;
        let Some(places) = self.with_state(|state| state.next_volume()) else { return Ok(false) };
        let created = self.create_volume(&places).await;
        self.poll(places.iter().map(|&(node, _)| node).collect()).await;
        created.map(|()| true)
    }

    /// The map names a volume only once all its files exist. A failure leaves at most empty files.
    async fn create_volume(&self, places: &[Place]) -> Result<(), Fault> {
        let take_id = |cluster: &mut Cluster| {
            let next = cluster.root.last_volume.0.checked_add(1);
            let next = next.ok_or_else(|| Fault::new(Code::NoSpace, "every volume id is used"))?;
            cluster.root.last_volume = VolumeId(next);
            Ok(cluster.root.last_volume)
        };
        let id = self.topology.edit(take_id).await?;
        let replicas =
            places.iter().map(|&(node, _)| Replica { node, state: ReplicaState::InSync });
        let membership = Membership {
            epoch: Epoch(1),
            capacity_bytes: self.config.volume_bytes,
            read_only: false,
            replicas: replicas.collect(),
        };
        let route = self.route_to(id, membership.clone());
        for &(node, disk) in places {
            route.on(node, (disk, membership.clone()), StoreApi::create).await?;
        }
        let row = VolumeRow { id, kind: VolumeKind::Replicated, read_only: false, membership };
        let add = |cluster: &mut Cluster| {
            cluster.volumes.insert(id, row.clone());
            Ok(())
        };
        self.topology.edit(add).await?;
        tracing::debug!(volume = %id, "created");
        Ok(())
    }
}

pub(crate) fn no_such_volume(volume: VolumeId) -> Fault {
    Fault::new(Code::NotFound, format!("there is no volume {volume}; see `hayloft volume list`"))
}
