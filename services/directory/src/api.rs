//! The Directory's side of [`DirectoryApi`].

mod earlier_caches;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::model::key::Key;
use hayloft_common::model::membership::Membership;
use hayloft_common::model::s3::Versioning;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::directory::{
    BindRequest, Bound, CacheHeartbeat, DirectoryApi, HeartbeatReply, Lease, LeaseRequest,
    LinkPolicy, ListRequest, Listing, MapChanges, MapRequest, MapUpdate, MapVersion,
    ReleaseRequest, Replicas, Roster, Row, StoreChanges, StoreHeartbeat, UnbindRequest,
};

use self::earlier_caches::EarlierCaches;
use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::cluster::map::{Cluster, OwnCredentials};
use crate::jobs::growth::Growth;
use crate::jobs::planner::Planner;
use crate::plan::heartbeat_reply;

pub struct Api {
    pub control: Arc<ControlPlane>,
    pub catalog: Arc<Catalog>,
    pub planner: Arc<Planner>,
    pub growth: Arc<Growth>,
    pub trash_time: Duration,
    pub cdn: Option<(String, u8)>,
}

impl Api {
    /// The catalog, for an answer to rest on.
    pub async fn trusted_catalog(&self) -> Result<&Catalog, Fault> {
        // A new cluster is only waiting for its first volume.
        if self.control.topology.current().volumes.is_empty() {
            Box::pin(self.growth.fresh_targets(&[])).await?;
        }
        self.control.trust.check().await.map(|()| &*self.catalog)
    }

    /// The time by which locks end.
    pub fn now(&self) -> Timestamp {
        self.control.observed.lock().certain_time()
    }

    pub async fn for_earlier_caches(&self) -> Result<EarlierCaches<'_>, Fault> {
        let catalog = &self.trusted_catalog().await?.buckets;
        EarlierCaches::new(catalog, self.control.topology.current().root.format, self.now())
    }

    async fn roster_unless(&self, known: Option<MapVersion>) -> Result<Option<Roster>, Fault> {
        let credentials = self.control.keyring.fresh().await?;
        Ok(credentials.roster_unless(&self.control.topology.current(), known))
    }

    /// An empty Directory becomes that of the Stores that call it, if they have its log and no other Directory.
    async fn meet_stranger(&self, heartbeat: &StoreHeartbeat) -> Result<(), Fault> {
        let StoreHeartbeat { cluster: theirs, ref report, has_directory, .. } = *heartbeat;
        let ours = self.control.topology.current().root.cluster;
        if ours == theirs || report.volumes.is_empty() && report.log.is_none() {
            return Ok(());
        }
        self.control.observed.lock().await_store(report.node, theirs);
        let is_only_one = self.control.observed.lock().foreign_clusters(ours).len() == 1;
        let has_log = report.log.is_some_and(|copy| copy.is_whole);
        if has_directory || !is_only_one || !has_log || self.control.shipper.log().is_none() {
            return Ok(());
        }
        let adopt = |cluster: &mut Cluster| {
            if cluster.volumes.is_empty() && cluster.root.stale.is_none() {
                cluster.root.cluster = theirs;
                cluster.root.stale = Some("it was empty".to_owned());
                cluster.root.own_credentials = Some(OwnCredentials::All);
            }
            Ok(())
        };
        self.control.topology.edit(adopt).await
    }

    fn check_cluster(&self, theirs: ClusterId) -> Result<(), Fault> {
        let ours = self.control.topology.current().root.cluster;
        if theirs == ours {
            return Ok(());
        }
        let detail = format!(
            "this node belongs to cluster {theirs}, and the Directory to {ours}; point it at its \
             own Directory or, if that has lost its data, run `hayloft directory rebuild`"
        );
        Err(Fault::new(Code::WrongCluster, detail))
    }
}

#[async_trait::async_trait]
impl DirectoryApi for Api {
    async fn cluster(&self, (): ()) -> Result<ClusterId, Fault> {
        Ok(self.control.topology.current().root.cluster)
    }

    async fn readable_format(&self, (): ()) -> Result<Format, Fault> {
        Ok(Format::LATEST)
    }

    async fn store_heartbeat(&self, heartbeat: StoreHeartbeat) -> Result<HeartbeatReply, Fault> {
        if self.check_cluster(heartbeat.cluster).is_err() {
            self.control.topology.fresh().await?;
            self.meet_stranger(&heartbeat).await?;
            self.check_cluster(heartbeat.cluster)?;
        }
        let format = self.control.topology.current().root.format;
        if let Err(fault) = format.admit(heartbeat.report.readable_format) {
            // So that no rebuild ends without its volumes.
            self.control.observed.lock().await_store(heartbeat.report.node, heartbeat.cluster);
            return Err(fault);
        }
        self.control.monitor.register(&heartbeat).await?;
        let report = self.control.monitor.observe(heartbeat.report).await?;
        self.control.topology.fresh().await?;
        let roster = self.roster_unless(Some(heartbeat.roster_version)).await?;
        let reply =
            self.planner.with_state(|state| heartbeat_reply(state, &report, report.volumes.iter()));
        Ok(HeartbeatReply { roster, ..reply })
    }

    async fn store_changes(&self, changes: StoreChanges) -> Result<Option<HeartbeatReply>, Fault> {
        let StoreChanges { heartbeat, base, map_version, has_same_parity } = changes;
        let cluster = self.control.topology.current();
        let listed = heartbeat.report.volumes.clone();
        cluster.root.format.admit(heartbeat.report.readable_format)?;
        let is_known = cluster.root.cluster == heartbeat.cluster
            && cluster.stores.contains_key(&heartbeat.report.node);
        let merged = self.control.observed.lock().merged(heartbeat.report, base, has_same_parity);
        let Some(report) = merged.filter(|_| is_known && map_version <= cluster.root.version)
        else {
            return Ok(None);
        };
        let report = self.control.monitor.observe_changes(report, &listed).await?;
        self.control.topology.fresh().await?;
        let roster = self.roster_unless(Some(heartbeat.roster_version)).await?;
        Ok(self.planner.with_state(|state| {
            let remapped = state.cluster.volumes.changed_after(map_version).map(|row| row.id);
            let ids: BTreeSet<VolumeId> =
                listed.iter().map(|file| file.id).chain(remapped).collect();
            let files = ids.into_iter().filter_map(|id| report.volume(id));
            state
                .cluster
                .root
                .stale
                .is_none()
                .then(|| HeartbeatReply { roster, ..heartbeat_reply(state, &report, files) })
        }))
    }

    async fn cache_heartbeat(&self, heartbeat: CacheHeartbeat) -> Result<(), Fault> {
        self.control.topology.current().root.format.admit(heartbeat.readable_format)?;
        self.control.observed.lock().hear_cache(heartbeat);
        Ok(())
    }

    async fn map_update(&self, request: MapRequest) -> Result<MapUpdate, Fault> {
        request.cluster.map_or(Ok(()), |cluster| self.check_cluster(cluster))?;
        let cluster = self.control.topology.fresh().await?;
        cluster.root.format.admit(request.readable_format)?;
        let is_trusted = self.control.trust.check().await.is_ok();
        let credentials = self.control.keyring.fresh().await?;
        Ok(self.planner.with_state(|state| {
            let caches =
                state.observed.caches.values().filter(|it| it.is_up && it.message.is_linkable);
            let caches = caches.map(|latest| latest.message.url.clone()).collect();
            let down = state.observed.stores.iter().filter(|(_, latest)| !latest.is_up);
            let roster = credentials.roster_unless(state.cluster, request.roster_version);
            MapUpdate {
                knows_buckets: true,
                format: state.cluster.root.format,
                cluster: state.cluster.root.cluster,
                changes: MapChanges { roster, ..state.cluster.changes_since(request.map_version) },
                targets: state.targets(),
                stores_down: down.map(|(&node, _)| node).collect(),
                is_stale: !is_trusted,
                trash_time: self.trash_time,
                links: LinkPolicy { cdn: self.cdn.clone(), caches },
            }
        }))
    }

    async fn evict(&self, failed: Replicas) -> Result<Membership, Fault> {
        self.control.memberships.evict(&failed).await
    }

    async fn advance(&self, caught_up: Replicas) -> Result<Membership, Fault> {
        self.control.memberships.advance(&caught_up).await
    }

    async fn lease(&self, request: LeaseRequest) -> Result<Vec<Lease>, Fault> {
        let mut targets = if request.is_for_markers {
            self.growth.marker_targets().await?
        } else {
            self.growth.fresh_targets(&request.refused).await?
        };
        targets.retain(|volume| !request.held.contains(volume));
        futures_util::future::try_join_all(
            targets.into_iter().map(|volume| self.control.leases.issue(volume)),
        )
        .await
    }

    async fn row(&self, key: Key) -> Result<Option<Row>, Fault> {
        self.trusted_catalog().await?.buckets.versions.photo(&key).await
    }

    async fn hint(&self, key: Key) -> Result<Option<Row>, Fault> {
        let buckets = &self.catalog.buckets;
        match self.trusted_catalog().await {
            Ok(_) => buckets.versions.photo(&key).await,
            Err(fault)
                if buckets.registry.photos().await?.identity.versioning == Versioning::Off =>
            {
                buckets.versions.photo(&key).await?.map(Some).ok_or(fault)
            }
            // With versions, a needle is still live once it has been replaced or deleted.
            Err(fault) => Err(fault),
        }
    }

    async fn unbind(&self, request: UnbindRequest) -> Result<(), Fault> {
        let UnbindRequest { address, deleted_at, .. } = request;
        let catalog = self.trusted_catalog().await?;
        let Some(owner) = catalog.owner(address).await? else { return Ok(()) };
        catalog.unbind(&owner, (address.volume, address.needle), deleted_at).await
    }

    async fn list(&self, request: ListRequest) -> Result<Listing, Fault> {
        self.for_earlier_caches().await?.list(request).await
    }

    async fn bind(&self, request: BindRequest) -> Result<Bound, Fault> {
        self.for_earlier_caches().await?.bind(request).await
    }

    async fn release(&self, request: ReleaseRequest) -> Result<bool, Fault> {
        self.for_earlier_caches().await?.release(request).await
    }
}
