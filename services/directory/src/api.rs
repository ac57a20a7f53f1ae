//! The Directory's side of [`DirectoryApi`].

use std::collections::BTreeSet;

use hayloft_common::directory::{
    BindRequest, Bound, Bulletin, CacheHeartbeat, DirectoryApi, Lease, LeaseRequest, ListRequest,
    Listing, Map, Orders, Row, StoreHeartbeat, UnbindRequest,
};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{ClusterId, NodeId, VolumeId};
use hayloft_common::key::Key;
use hayloft_common::store::VolumeReport;

use crate::directory::Directory;
use crate::leases;
use crate::topology::{Cluster, StoreRow};

impl Directory {
    fn check_cluster(&self, theirs: ClusterId) -> Result<(), Fault> {
        let ours = self.topology.current().root.cluster;
        if theirs == ours {
            return Ok(());
        }
        let detail = format!(
            "this node belongs to cluster {theirs}, and the Directory to {ours}; point it at its \
             own Directory, or restore the Directory's data from a backup"
        );
        Err(Fault::new(Code::WrongCluster, detail))
    }

    async fn register(&self, id: NodeId, url: &str, rack: &str) -> Result<(), Fault> {
        let known = self.topology.current().stores.get(&id).cloned();
        if known.is_some_and(|known| (&*known.url, &*known.rack) == (url, rack)) {
            return Ok(());
        }
        let record = |cluster: &mut Cluster| {
            let read_only = cluster.stores.get(&id).is_some_and(|known| known.read_only);
            cluster
                .stores
                .insert(id, StoreRow { id, url: url.into(), rack: rack.into(), read_only });
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Makes a volume on the spot if uploads have outrun the background job.
    async fn fresh_targets(&self, refused: &[VolumeId]) -> Result<Vec<VolumeId>, Fault> {
        let cluster = self.topology.current();
        let rows = refused.iter().filter_map(|volume| cluster.volumes.get(volume));
        let suspects: BTreeSet<NodeId> = rows.flat_map(|row| row.membership.writers()).collect();
        self.poll(suspects.clone()).await;
        self.wake_growth.notify_one();
        let targets = || self.with_state(|state| state.targets());
        if targets().is_empty() {
            self.poll(
                cluster.stores.keys().filter(|node| !suspects.contains(node)).copied().collect(),
            )
            .await;
        }
        // Each new volume can fill before this request gets to it.
        for _ in 0..8 {
            let found = targets();
            if !found.is_empty() {
                return Ok(found);
            }
            self.grow().await?;
        }
        Err(self.with_state(|state| state.obstacle()))
    }
}

#[async_trait::async_trait]
impl DirectoryApi for Directory {
    async fn cluster(&self, (): ()) -> Result<ClusterId, Fault> {
        Ok(self.topology.current().root.cluster)
    }

    async fn store_heartbeat(&self, heartbeat: StoreHeartbeat) -> Result<Orders, Fault> {
        self.check_cluster(heartbeat.cluster)?;
        self.register(heartbeat.report.node, &heartbeat.url, &heartbeat.rack).await?;
        let report = self.observe(heartbeat.report).await?;
        let cluster = self.topology.current();
        let newer = |volume: &VolumeReport| {
            let membership = &cluster.volumes.get(&volume.id)?.membership;
            let is_due = volume.is_open && membership.epoch > volume.usage.epoch;
            is_due.then(|| (volume.id, membership.clone()))
        };
        Ok(Orders { memberships: report.volumes.iter().filter_map(newer).collect() })
    }

    async fn cache_heartbeat(&self, heartbeat: CacheHeartbeat) -> Result<Bulletin, Fault> {
        heartbeat.cluster.map_or(Ok(()), |cluster| self.check_cluster(cluster))?;
        self.observed.lock().hear_cache(heartbeat.node, heartbeat.url);
        Ok(self.with_state(|state| {
            let Cluster { root, stores, volumes } = state.cluster;
            let map = (root.version != heartbeat.map_version).then(|| Map {
                version: root.version,
                stores: stores.values().map(|store| (store.id, store.url.clone())).collect(),
                volumes: volumes.values().map(|row| (row.id, row.membership.clone())).collect(),
            });
            let (cluster, trash_time) = (root.cluster, self.config.trash_time);
            Bulletin {
                cluster,
                map,
                targets: state.targets(),
                is_stale: root.stale.is_some(),
                trash_time,
            }
        }))
    }

    async fn lease(&self, request: LeaseRequest) -> Result<Vec<Lease>, Fault> {
        let mut targets = self.fresh_targets(&request.refused).await?;
        targets.retain(|volume| !request.held.contains(volume));
        let issue = async |volume: VolumeId| {
            let highest = self.with_state(|state| {
                let nodes = state
                    .cluster
                    .volumes
                    .get(&volume)
                    .into_iter()
                    .flat_map(|row| row.membership.nodes());
                let replicas = nodes.filter_map(|node| state.observed.last_seen(node, volume));
                replicas.map(|replica| replica.usage.highest_id).max().unwrap_or_default()
            });
            Ok::<_, Fault>(Lease {
                volume,
                ids: leases::issue(&*self.engine, volume, highest).await?,
            })
        };
        futures_util::future::try_join_all(targets.into_iter().map(issue)).await
    }

    async fn row(&self, key: Key) -> Result<Option<Row>, Fault> {
        self.catalog.row(&key).await
    }

    async fn list(&self, request: ListRequest) -> Result<Listing, Fault> {
        self.catalog.list(request).await
    }

    async fn bind(&self, request: BindRequest) -> Result<Bound, Fault> {
        self.catalog.bind(request).await
    }

    async fn unbind(&self, request: UnbindRequest) -> Result<(), Fault> {
        let UnbindRequest { key, address, deleted_at } = request;
        self.catalog.unbind(&key, (address.volume, address.needle), deleted_at).await
    }
}
