//! The Directory's state, its start and its end.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::auth::Gate;
use hayloft_common::directory::{MapVersion, Roster};
use hayloft_common::fault::Fault;
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::Runner;
use hayloft_common::membership::Membership;
use hayloft_common::peers::{Connector, Peers};
use hayloft_common::replicas::Route;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::admin::Logins;
use crate::catalog::Catalog;
use crate::cluster::{Cluster, Replication};
use crate::jobs;
use crate::leadership::Leadership;
use crate::metadata::Engine;
use crate::observed::Observed;
use crate::plan::{Policy, State};
use crate::replication::ReplicationFlags;
use crate::topology::Topology;
use crate::trust::Compared;

/// How many Stores are called at once.
pub(crate) const FAN_OUT_MAX: usize = 32;

#[derive(Clone, Debug)]
pub struct Config {
    pub replication: ReplicationFlags,
    /// How long a Store may be away before its volumes are copied elsewhere.
    pub repair_after: Duration,
    /// The capacity of new volumes. Older ones keep theirs.
    pub volume_bytes: u64,
    pub trash_time: Duration,
    pub sweep_interval: Duration,
    /// A CDN's base URL, and the percentage of links that lead to it.
    pub cdn: Option<(String, u8)>,
}

pub struct Directory {
    pub(crate) config: Config,
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) catalog: Catalog,
    pub(crate) topology: Topology,
    pub(crate) leadership: Leadership,
    pub(crate) compared: Compared,
    pub(crate) observed: Mutex<Observed>,
    pub(crate) runner: Runner,
    pub(crate) wake_growth: Arc<Notify>,
    pub(crate) growing: tokio::sync::Mutex<()>,
    pub(crate) gate: Gate,
    pub(crate) logins: Logins,
    pub(crate) connector: Connector,
    peers: Mutex<(MapVersion, Peers)>,
}

impl Directory {
    pub async fn open(
        config: Config,
        engine: Arc<dyn Engine>,
        connector: Connector,
        gate: Gate,
    ) -> Result<Arc<Self>, Fault> {
        let directory = Self {
            config,
            catalog: Catalog::new(engine.clone()),
            compared: Compared::new(),
            topology: Topology::open(engine.clone()).await?,
            leadership: Leadership::new(engine.clone()),
            engine,
            observed: Mutex::new(Observed::new()),
            runner: Runner::default(),
            wake_growth: Arc::default(),
            growing: tokio::sync::Mutex::default(),
            connector,
            gate,
            logins: Logins::default(),
            peers: Mutex::default(),
        };
        if directory.config.replication.are_given() {
            directory.record_replication().await?;
        }
        Ok(Arc::new(directory))
    }

    pub(crate) async fn record_replication(&self) -> Result<(), Fault> {
        let record = |cluster: &mut Cluster| {
            let wanted = self.config.replication.applied_to(cluster)?;
            Ok((cluster.root.replication.replace(wanted), wanted))
        };
        let (before, now) = self.topology.edit(record).await?;
        let text = |it: Replication| {
            format!("{} replica(s), of which a write needs {}", it.replicas, it.min_replicas())
        };
        match before {
            Some(before) if before == now => {}
            Some(before) => {
                tracing::warn!("the cluster now keeps {}; it kept {}", text(now), text(before))
            }
            None => tracing::info!("the cluster keeps {}", text(now)),
        }
        Ok(())
    }

    pub(crate) fn policy(&self, cluster: &Cluster) -> Policy {
        let replication = self.config.replication.in_force(cluster);
        let (replicas, min_replicas) = (replication.replicas.into(), replication.min_replicas());
        Policy { replicas, min_replicas, repair_after: self.config.repair_after }
    }

    /// How many replicas the cluster keeps.
    pub fn replicas(&self) -> usize {
        self.policy(&self.topology.current()).replicas
    }

    /// Starts the background jobs.
    pub fn start(self: &Arc<Self>) {
        let directory = Arc::downgrade(self);
        self.gate.on_unknown_token(move || {
            let directory = directory.upgrade();
            Box::pin(async move {
                if let Some(directory) = directory {
                    let _ = directory.topology.fresh().await;
                    directory.peers();
                }
            })
        });
        jobs::start(self);
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.engine.get(crate::schema::cluster()).await?;
        Ok(())
    }

    pub async fn close(&self) {
        self.runner.stop().await;
        self.leadership.resign().await;
        self.engine.close().await;
    }

    pub(crate) fn with_state<T>(&self, read: impl FnOnce(&State<'_>) -> T) -> T {
        let (cluster, observed) = (self.topology.current(), self.observed.lock().snapshot());
        read(&State::new(&cluster, &observed, self.policy(&cluster)))
    }

    /// Also brings the gate up to date with the map.
    pub(crate) fn peers(&self) -> Peers {
        let (cluster, mut peers) = (self.topology.current(), self.peers.lock());
        if let Some(Roster { version, stores, tokens }) = cluster.roster_since(peers.0) {
            *peers = (version, self.connector.connect_all(&peers.1, &stores));
            self.gate.set_tokens(tokens);
        }
        peers.1.clone()
    }

    pub(crate) fn route(&self, volume: VolumeId) -> Result<Route, Fault> {
        Ok(self.route_to(volume, self.topology.current().volume(volume)?.membership.clone()))
    }

    pub(crate) fn route_to(&self, volume: VolumeId, membership: Membership) -> Route {
        Route::new(volume, membership, self.peers())
    }
}
