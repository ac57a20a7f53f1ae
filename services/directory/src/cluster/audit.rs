//! Compares what a Store reports with what this database has issued.
//!
//! A Store that has been further shows that the database is an old copy. The map then takes the
//! replicas' word, so that their photos can be read.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::store::{StoreReport, VolumeReport};

use super::leases::Leases;
use super::map::{Cluster, VolumeRow};
use super::stores::{FAN_OUT_MAX, Stores};
use super::topology::Topology;

/// So that a long report makes progress, even if its call is cut short each time.
const VOLUMES_PER_COMMIT: usize = 256;

/// A replica, and what it has that this database never issued.
type Finding = (VolumeReport, &'static str);

/// Whether the map lacks this replica's volume, or has it at an earlier epoch.
fn is_beyond(cluster: &Cluster, replica: &VolumeReport) -> bool {
    cluster.volumes.get(&replica.id).is_none_or(|row| replica.usage.epoch > row.membership.epoch)
}

pub struct Audit {
    topology: Arc<Topology>,
    stores: Arc<Stores>,
    leases: Arc<Leases>,
}

impl Audit {
    pub fn new(topology: Arc<Topology>, stores: Arc<Stores>, leases: Arc<Leases>) -> Self {
        Self { topology, stores, leases }
    }

    /// Only the replicas in `listed` can differ from those of the `previous` report, which passed.
    pub async fn check(
        &self,
        report: &StoreReport,
        listed: &[VolumeReport],
        previous: Option<&StoreReport>,
    ) -> Result<(), Fault> {
        let node = report.node;
        let revision = report.revision;
        let known = self.topology.current();
        let marks = |replica: &VolumeReport| (replica.usage.epoch, replica.usage.highest_id);
        // One that has not moved is beyond a map that has been put back to an old copy.
        let is_unchecked = |replica: &&VolumeReport| {
            previous.and_then(|it| it.volume(replica.id)).map(marks) != Some(marks(replica))
                || is_beyond(&known, replica)
        };
        let unchecked = listed.iter().filter(is_unchecked).cloned().collect();
        let suspects = self.findings(&known, unchecked).await?;
        if suspects.is_empty() && revision <= known.root.revision {
            return Ok(());
        }
        // The leases are read again after the map, since a rebuild issues new ones before it ends.
        let seen = self.topology.fresh().await?;
        let suspects = suspects.into_iter().map(|(replica, _)| replica).collect();
        let findings = self.findings(&seen, suspects).await?;
        let is_ahead = revision > seen.root.revision;
        let reason = match findings.first() {
            // What is found in a copy known to be old must not undo a rebuild that ends meanwhile.
            _ if seen.root.stale.is_some() => None,
            Some((replica, what)) => {
                Some(format!("volume {} {what} that this Directory never issued", replica.id))
            }
            None => is_ahead.then(|| format!("Store {node} has heard from a later copy of it")),
        };
        if is_ahead || reason.is_some() {
            let record = |cluster: &mut Cluster| {
                cluster.root.stale = cluster.root.stale.take().or(reason.clone());
                cluster.root.revision = cluster.root.revision.max(revision);
                Ok(())
            };
            self.topology.edit(record).await?;
        }
        let found = findings.into_iter().map(|(replica, _)| replica);
        let news: Vec<_> = found.filter(|replica| is_beyond(&seen, replica)).collect();
        for replicas in news.chunks(VOLUMES_PER_COMMIT) {
            self.adopt(node, replicas).await?;
        }
        Ok(())
    }

    async fn findings(
        &self,
        cluster: &Cluster,
        replicas: Vec<VolumeReport>,
    ) -> Result<Vec<Finding>, Fault> {
        let examine = async |replica: VolumeReport| -> Result<Option<Finding>, Fault> {
            let VolumeReport { id, usage, .. } = replica;
            let what = match cluster.volumes.get(&id) {
                Some(row) if row.membership.is_written_off() => return Ok(None),
                Some(row) if usage.epoch > row.membership.epoch => "is at an epoch",
                None if id > cluster.root.last_volume => "has an id",
                _ if self.leases.was_issued(id, usage.highest_id).await? => return Ok(None),
                _ => "holds needle ids",
            };
            Ok(Some((replica, what)))
        };
        let examined = futures_util::stream::iter(replicas).map(examine).buffered(FAN_OUT_MAX);
        examined.try_filter_map(async |finding| Ok(finding)).try_collect().await
    }

    /// Puts these replicas' own memberships in the map.
    async fn adopt(&self, node: NodeId, replicas: &[VolumeReport]) -> Result<(), Fault> {
        let open: Vec<_> = replicas.iter().filter(|it| it.is_open).map(|it| it.id).collect();
        let ask = async |id| {
            let route = self.stores.route_to(id, Membership::default());
            route.on(node, (), |store, at| store.membership(at)).await.map(|theirs| (id, theirs))
        };
        let memberships: Vec<_> =
            futures_util::stream::iter(open).map(ask).buffered(FAN_OUT_MAX).try_collect().await?;
        let record = |cluster: &mut Cluster| {
            // A trusted catalog would lack their keys. The Store's next report marks it as old again.
            if cluster.root.stale.is_none() {
                return Err(Fault::unavailable("a rebuild ended while this report was checked"));
            }
            let ids = replicas.iter().map(|it| it.id);
            cluster.root.last_volume = ids.fold(cluster.root.last_volume, Ord::max);
            for (id, theirs) in memberships.iter().cloned() {
                let row = match cluster.volumes.get(&id) {
                    Some(row) if row.membership.epoch >= theirs.epoch => continue,
                    Some(row) => row.on_word_of(theirs),
                    None => VolumeRow::new(id, theirs),
                };
                cluster.volumes.insert(id, row);
            }
            Ok(())
        };
        self.topology.edit(record).await
    }
}
