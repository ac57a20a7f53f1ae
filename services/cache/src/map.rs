//! This Cache's copy of the volume map. Reads go on from it while the Directory is down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::directory::{Bulletin, CacheHeartbeat, DirectoryApi, Map, MapVersion};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{ClusterId, NodeId, VolumeId, random_u64};
use hayloft_common::replicas::{Connector, Route};
use parking_lot::RwLock;

type Routes = Arc<BTreeMap<VolumeId, Arc<Route>>>;

#[derive(Default)]
pub struct Snapshot {
    pub routes: Routes,
    pub targets: Vec<VolumeId>,
    pub trash_time: Duration,
    version: MapVersion,
    cluster: Option<ClusterId>,
    is_stale: bool,
}

pub struct VolumeMap {
    directory: Arc<dyn DirectoryApi>,
    connector: Connector,
    node: NodeId,
    url: String,
    current: RwLock<Arc<Snapshot>>,
    /// When the latest refresh began, and how it went.
    refreshed: tokio::sync::Mutex<Option<(Instant, Result<(), Fault>)>>,
}

impl VolumeMap {
    pub fn new(directory: Arc<dyn DirectoryApi>, connector: Connector, url: String) -> Self {
        let (current, refreshed) = Default::default();
        Self { directory, connector, node: NodeId(random_u64()), url, current, refreshed }
    }

    pub fn current(&self) -> Arc<Snapshot> {
        self.current.read().clone()
    }

    fn known(&self, volume: VolumeId) -> Option<Arc<Route>> {
        self.current.read().routes.get(&volume).cloned()
    }

    /// Fails with "not found" only on the fresh word of a Directory that can be trusted.
    pub async fn route(&self, volume: VolumeId) -> Result<Arc<Route>, Fault> {
        if let Some(route) = self.known(volume) {
            return Ok(route);
        }
        Box::pin(self.refresh()).await?;
        self.known(volume).ok_or_else(|| {
            if self.current().is_stale {
                Fault::unavailable("the Directory's data is out of date; see `hayloft status`")
            } else {
                Fault::no_such_photo()
            }
        })
    }

    /// Gets a map no older than this call. Callers that wait together share one request.
    pub async fn refresh(&self) -> Result<(), Fault> {
        let asked = Instant::now();
        let mut refreshed = self.refreshed.lock().await;
        if let Some((_, outcome)) = refreshed.as_ref().filter(|(began, _)| *began > asked) {
            return outcome.clone();
        }
        let (began, known) = (Instant::now(), self.current());
        let (node, url) = (self.node, self.url.clone());
        let heartbeat =
            CacheHeartbeat { cluster: known.cluster, node, url, map_version: known.version };
        let bulletin = self.directory.cache_heartbeat(heartbeat).await;
        let outcome = bulletin.map(|bulletin| self.adopt(&known, bulletin));
        *refreshed = Some((began, outcome.clone()));
        outcome
    }

    fn adopt(&self, known: &Snapshot, bulletin: Bulletin) {
        let Bulletin { cluster, map, targets, is_stale, trash_time } = bulletin;
        let (version, routes) = match map {
            Some(map) => (map.version, self.routes_of(map)),
            None => (known.version, known.routes.clone()),
        };
        let snapshot =
            Snapshot { routes, targets, trash_time, version, cluster: Some(cluster), is_stale };
        *self.current.write() = Arc::new(snapshot);
    }

    fn routes_of(&self, map: Map) -> Routes {
        let stores =
            self.connector.connect_all(map.stores.iter().map(|(node, url)| (*node, &**url)));
        let route = |(id, membership)| (id, Arc::new(Route::new(id, membership, stores.clone())));
        Arc::new(map.volumes.into_iter().map(route).collect())
    }
}
