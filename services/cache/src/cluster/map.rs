//! This Cache's copy of the volume map. Reads go on from it while the Directory is down.
//!
//! Invariant: a volume's epoch here falls only on the word of a Directory that is trusted, which is
//! what a Cache that started now would go by.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directory::{
    DirectoryApi, LinkPolicy, MapRequest, MapUpdate, MapVersion, Roster,
};
use hayloft_common::protocol::peers::{Connector, Peers};
use hayloft_common::protocol::replicas::Route;
use parking_lot::RwLock;
use rpds::RedBlackTreeMapSync;

#[derive(Clone, Default)]
pub struct Snapshot {
    pub routes: RedBlackTreeMapSync<VolumeId, Arc<Route>>,
    pub targets: Vec<VolumeId>,
    pub trash_time: Duration,
    pub links: LinkPolicy,
    pub format: Format,
    /// When the latest update was asked for.
    pub as_of: Option<Instant>,
    peers: Peers,
    version: MapVersion,
    roster_version: Option<MapVersion>,
    cluster: Option<ClusterId>,
    is_stale: bool,
    /// What the Directory says of the volumes on which it contradicts this Cache.
    disputed: RedBlackTreeMapSync<VolumeId, Membership>,
}

impl Snapshot {
    /// What an old copy of the Directory's database lacks may exist all the same.
    pub fn check_trusted(&self) -> Result<(), Fault> {
        let stale = || {
            Fault::unavailable("the Directory's data cannot be trusted now; see `hayloft status`")
        };
        (!self.is_stale).then_some(()).ok_or_else(stale)
    }

    fn learn(&mut self, volume: VolumeId, membership: Membership) {
        if self.routes.get(&volume).is_none_or(|known| known.membership.epoch < membership.epoch) {
            self.set_route(volume, membership);
        }
    }

    fn set_route(&mut self, volume: VolumeId, membership: Membership) {
        let route = Route::new(volume, membership, self.peers.clone());
        self.routes.insert_mut(volume, route.into());
    }

    /// Whether a Directory that says this has lost an epoch which had been issued by now.
    fn is_contradicted_by(&self, volume: VolumeId, membership: &Membership) -> bool {
        let known = self.routes.get(&volume).map(|route| &route.membership);
        known.is_some_and(|known| known.epoch >= membership.epoch && known != membership)
    }

    /// An epoch that a rebuild has not found was on no replica, so no write was acknowledged in it.
    fn concede(&mut self) {
        for (&volume, membership) in &std::mem::take(&mut self.disputed) {
            self.set_route(volume, membership.clone());
        }
    }
}

pub struct VolumeMap {
    directory: Arc<dyn DirectoryApi>,
    connector: Connector,
    gate: Gate,
    current: RwLock<Arc<Snapshot>>,
    /// When the latest refresh began if it succeeded, and when it ended if it failed.
    refreshed: tokio::sync::Mutex<Option<(Instant, Result<(), Fault>)>>,
}

impl VolumeMap {
    pub fn new(directory: Arc<dyn DirectoryApi>, connector: Connector, gate: Gate) -> Self {
        Self {
            directory,
            connector,
            gate,
            current: Default::default(),
            refreshed: Default::default(),
        }
    }

    pub fn current(&self) -> Arc<Snapshot> {
        self.current.read().clone()
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        if self.current().routes.is_empty() {
            self.refresh().await?;
        }
        if self.current().routes.is_empty() {
            return Err(Fault::unavailable("the cluster has no volume yet; see `hayloft status`"));
        }
        Ok(())
    }

    fn known(&self, volume: VolumeId) -> Option<Arc<Route>> {
        self.current.read().routes.get(&volume).cloned()
    }

    /// Fails with "not found" only on the fresh word of a Directory that can be trusted.
    pub async fn route(&self, volume: VolumeId) -> Result<Arc<Route>, Fault> {
        let route = match self.known(volume) {
            Some(route) => route,
            None => {
                Box::pin(self.refresh()).await?;
                let unknown =
                    || self.current().check_trusted().err().unwrap_or_else(Fault::no_such_photo);
                self.known(volume).ok_or_else(unknown)?
            }
        };
        if route.membership.is_written_off() {
            return Err(Fault::new(
                Code::Lost,
                format!("this photo was lost with volume {volume}, which has been written off"),
            ));
        }
        Ok(route)
    }

    /// Takes a membership that a replica or the Directory has passed on, if it is newer.
    pub fn learn(&self, volume: VolumeId, membership: Membership) {
        if self.known(volume).is_some_and(|known| known.membership.epoch < membership.epoch) {
            Arc::make_mut(&mut self.current.write()).learn(volume, membership);
        }
    }

    /// Gets a map no older than this call. Callers that wait together share one request.
    pub async fn refresh(&self) -> Result<(), Fault> {
        let asked = Instant::now();
        let mut refreshed = self.refreshed.lock().await;
        if let Some((_, outcome)) = refreshed.as_ref().filter(|(at, _)| *at > asked) {
            return outcome.clone();
        }
        let began = Instant::now();
        let known = self.current();
        // A Directory with no volumes may be about to be rebuilt as another cluster's.
        let cluster = known.cluster.filter(|_| !known.routes.is_empty());
        let map_version = cluster.map_or_else(MapVersion::default, |_| known.version);
        let request = MapRequest {
            cluster,
            map_version,
            roster_version: cluster.and(known.roster_version),
            knows_buckets: true,
            readable_format: Format::LATEST,
        };
        let outcome = self
            .directory
            .map_update(request)
            .await
            .map(|update| self.adopt(update, &known, began));
        if outcome.as_ref().is_err_and(|fault| fault.code == Code::WrongCluster) {
            Arc::make_mut(&mut self.current.write()).is_stale = true;
        }
        // To a client this is a passing fault, and no conflict of its own making.
        let outcome = outcome.map_err(|fault| Fault::unavailable(fault.detail));
        *refreshed = Some((if outcome.is_ok() { began } else { Instant::now() }, outcome.clone()));
        outcome
    }

    /// `before` is the map from before the update was asked for.
    fn adopt(&self, update: MapUpdate, before: &Snapshot, as_of: Instant) {
        let MapUpdate {
            cluster,
            changes,
            targets,
            stores_down,
            is_stale,
            trash_time,
            links,
            format,
            ..
        } = update;
        let mut current = self.current.write();
        let mut routes = current.routes.clone();
        let mut peers = current.peers.clone();
        let mut roster_version = current.roster_version;
        if let Some(Roster { version, stores, tokens }) = changes.roster {
            roster_version = Some(version);
            self.gate.set_tokens(tokens);
            peers = self.connector.connect_all(&peers, &stores);
            let reconnect = |(&id, route): (&VolumeId, &Arc<Route>)| {
                (id, Arc::new(Route::new(id, route.membership.clone(), peers.clone())))
            };
            routes = routes.iter().map(reconnect).collect();
        }
        for peer in stores_down.iter().filter_map(|node| peers.get(node)) {
            peer.note_down();
        }
        let version = changes.version;
        let cluster = Some(cluster);
        let as_of = Some(as_of);
        let mut snapshot = Snapshot {
            routes,
            targets,
            trash_time,
            links,
            format,
            as_of,
            peers,
            version,
            roster_version,
            cluster,
            is_stale,
            disputed: current.disputed.clone(),
        };
        for (volume, membership) in changes.volumes {
            if before.is_contradicted_by(volume, &membership) {
                snapshot.disputed.insert_mut(volume, membership);
            } else {
                snapshot.disputed.remove_mut(&volume);
                snapshot.learn(volume, membership);
            }
        }
        if !is_stale {
            snapshot.concede();
        }
        *current = Arc::new(snapshot);
    }
}
