//! The Directory's side of [`DirectoryApi`].

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hayloft_common::directory::{
    BindRequest, Bound, Bulletin, BulletinRequest, CacheHeartbeat, DirectoryApi, Lease,
    LeaseRequest, LinkPolicy, ListRequest, Listing, Orders, ReleaseRequest, Replicas, Row,
    StoreChanges, StoreHeartbeat, UnbindRequest,
};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{ClusterId, NodeId, VolumeId};
use hayloft_common::key::Key;
use hayloft_common::membership::Membership;

use crate::directory::Directory;
use crate::jobs::growth;
use crate::orders::orders;

/// How long a request for ids waits for a volume that is on its way.
const GROWTH_PATIENCE: Duration = Duration::from_secs(8);

impl Directory {
    fn check_cluster(&self, theirs: ClusterId) -> Result<(), Fault> {
        let ours = self.topology.current().root.cluster;
        if theirs == ours {
            return Ok(());
        }
        let detail = format!(
            "this node belongs to cluster {theirs}, and the Directory to {ours}; point it at its \
             own Directory or, if that has lost its data, run `hayloft directory rebuild`"
        );
        Err(Fault::new(Code::WrongCluster, detail))
    }

    /// Has a volume made on the spot if uploads have outrun the background job.
    pub(crate) async fn fresh_targets(&self, refused: &[VolumeId]) -> Result<Vec<VolumeId>, Fault> {
        let cluster = self.topology.fresh().await?;
        let rows = refused.iter().filter_map(|volume| cluster.volumes.get(volume));
        let is_up = |node: &NodeId| self.observed.lock().store(*node).is_some();
        let suspects: BTreeSet<NodeId> =
            rows.flat_map(|row| row.membership.writers()).filter(is_up).collect();
        self.poll(suspects).await;
        self.wake_growth.notify_one();

        let (began, mut has_polled) = (Instant::now(), false);
        let mut outcome = Ok(false);
        while began.elapsed() < GROWTH_PATIENCE {
            let (targets, is_hopeless) = self.with_state(|state| {
                let targets = state.targets();
                let is_hopeless =
                    targets.is_empty() && state.next_volume().is_none() && !state.expects_stores();
                (targets, is_hopeless)
            });
            if !targets.is_empty() {
                return Ok(targets);
            } else if !std::mem::replace(&mut has_polled, true) {
                self.poll_those_up().await;
                continue;
            } else if is_hopeless {
                break;
            }
            outcome = self.grow().await;
            if outcome != Ok(true) {
                // Another Directory plans, and its new volume is not in the heartbeats yet.
                tokio::time::sleep(growth::INTERVAL).await;
                self.topology.fresh().await?;
                has_polled = false;
            }
        }
        outcome.and_then(|_| Err(self.with_state(|state| state.obstacle())))
    }
}

#[async_trait::async_trait]
impl DirectoryApi for Directory {
    async fn cluster(&self, (): ()) -> Result<ClusterId, Fault> {
        Ok(self.topology.current().root.cluster)
    }

    async fn store_heartbeat(&self, heartbeat: StoreHeartbeat) -> Result<Orders, Fault> {
        if self.check_cluster(heartbeat.cluster).is_err() {
            self.topology.fresh().await?;
            self.check_cluster(heartbeat.cluster)
                .inspect_err(|_| self.observed.lock().hear_stranger(heartbeat.clone()))?;
        }
        self.register(heartbeat.report.node, &heartbeat.url, &heartbeat.rack).await?;
        let report = self.observe(heartbeat.report).await?;
        self.topology.fresh().await?;
        Ok(self.with_state(|state| {
            orders(state, &report, report.volumes.iter(), heartbeat.roster_version)
        }))
    }

    async fn store_changes(&self, changes: StoreChanges) -> Result<Option<Orders>, Fault> {
        let StoreChanges { heartbeat, base, map_version } = changes;
        let (cluster, listed) = (self.topology.current(), heartbeat.report.volumes.clone());
        let is_known = cluster.root.cluster == heartbeat.cluster
            && cluster.stores.contains_key(&heartbeat.report.node);
        let merged = self.observed.lock().merged(heartbeat.report, base);
        let Some(report) = merged.filter(|_| is_known && map_version <= cluster.root.version)
        else {
            return Ok(None);
        };
        let report = self.observe_changes(report, &listed).await?;
        self.topology.fresh().await?;
        Ok(self.with_state(|state| {
            let remapped = state.cluster.volumes.changed_after(map_version).map(|row| row.id);
            let ids: BTreeSet<VolumeId> =
                listed.iter().map(|file| file.id).chain(remapped).collect();
            let files = ids.into_iter().filter_map(|id| report.volume(id));
            state
                .cluster
                .root
                .stale
                .is_none()
                .then(|| orders(state, &report, files, heartbeat.roster_version))
        }))
    }

    async fn cache_heartbeat(&self, heartbeat: CacheHeartbeat) -> Result<(), Fault> {
        self.observed.lock().hear_cache(heartbeat);
        Ok(())
    }

    async fn bulletin(&self, request: BulletinRequest) -> Result<Bulletin, Fault> {
        request.cluster.map_or(Ok(()), |cluster| self.check_cluster(cluster))?;
        self.topology.fresh().await?;
        let is_trusted = self.check_trusted().await.is_ok();
        Ok(self.with_state(|state| {
            let caches =
                state.observed.caches.values().filter(|it| it.is_up && it.said.is_linkable);
            let caches = caches.map(|heard| heard.said.url.clone()).collect();
            let down = state.observed.stores.iter().filter(|(_, heard)| !heard.is_up);
            Bulletin {
                cluster: state.cluster.root.cluster,
                changes: state.cluster.changes_since(request.map_version),
                targets: state.targets(),
                stores_down: down.map(|(&node, _)| node).collect(),
                is_stale: !is_trusted,
                trash_time: self.config.trash_time,
                links: LinkPolicy { cdn: self.config.cdn.clone(), caches },
            }
        }))
    }

    async fn evict(&self, failed: Replicas) -> Result<Membership, Fault> {
        self.evict_replicas(&failed).await
    }

    async fn advance(&self, caught_up: Replicas) -> Result<Membership, Fault> {
        self.advance_replicas(&caught_up).await
    }

    async fn lease(&self, request: LeaseRequest) -> Result<Vec<Lease>, Fault> {
        let mut targets = self.fresh_targets(&request.refused).await?;
        targets.retain(|volume| !request.held.contains(volume));
        futures_util::future::try_join_all(targets.into_iter().map(|volume| self.issue_ids(volume)))
            .await
    }

    async fn row(&self, key: Key) -> Result<Option<Row>, Fault> {
        self.trusted_catalog().await?.row(&key).await
    }

    async fn hint(&self, key: Key) -> Result<Option<Row>, Fault> {
        match self.trusted_catalog().await {
            Ok(catalog) => catalog.row(&key).await,
            Err(fault) => self.catalog.row(&key).await?.map(Some).ok_or(fault),
        }
    }

    async fn list(&self, request: ListRequest) -> Result<Listing, Fault> {
        self.trusted_catalog().await?.list(request).await
    }

    async fn bind(&self, request: BindRequest) -> Result<Bound, Fault> {
        self.trusted_catalog().await?.bind(request, false).await
    }

    async fn release(&self, request: ReleaseRequest) -> Result<bool, Fault> {
        self.trusted_catalog().await?.release(request).await
    }

    async fn unbind(&self, request: UnbindRequest) -> Result<(), Fault> {
        let UnbindRequest { key, address, deleted_at } = request;
        self.trusted_catalog()
            .await?
            .unbind(&key, (address.volume, address.needle), deleted_at)
            .await
    }
}
