//! How many replicas the cluster keeps. The number is part of its data, so that a start without
//! the flags changes nothing.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::stripe::Erasure;

use super::topology::Topology;
use crate::cluster::map::{Cluster, Replication};

/// `--replicas`, `--min-replicas` and `--erasure`, as far as they were given.
#[derive(Clone, Copy, Debug)]
pub struct ReplicationFlags {
    pub replicas: Option<u8>,
    pub min_replicas: Option<u8>,
    /// For a cluster that has no number yet.
    pub default_replicas: u8,
    pub erasure: Option<Erasure>,
    /// How many data folders it has, the slow ones included, if this is a `serve` with several.
    pub folders: Option<usize>,
}

impl ReplicationFlags {
    pub fn are_given(self) -> bool {
        self.replicas.is_some()
            || self.min_replicas.is_some()
            || self.erasure.is_some()
            || self.folders.is_some()
    }

    /// A majority, unless a number was given or every Store is a folder of one process. That records
    /// each eviction on all its disks, so one survivor's word is enough.
    pub fn min_replicas(self, replication: Replication, cluster: &Cluster) -> u8 {
        let stores = || cluster.stores.values();
        let first = cluster.stores.values().next();
        let is_one_process = stores().all(|it| Some(&it.url) == first.map(|first| &first.url))
            && (self.folders.is_some() || stores().any(|it| it.folder.is_some()));
        replication.min_replicas.unwrap_or(if is_one_process {
            1
        } else {
            replication.replicas / 2 + 1
        })
    }

    /// A volume that waits for its stripe should outlast as many losses as the stripe will.
    fn default_for_folders(self, cluster: &Cluster) -> Option<u8> {
        let scheme = self.erasure.or(cluster.root.erasure).and_then(Erasure::scheme);
        let wanted = scheme.map_or(2, |scheme| scheme.parity_rows + 1);
        self.folders.map(|folders| usize::from(wanted).min(folders) as u8)
    }

    /// What the cluster has recorded. Data of release 0.1.0, or just rebuilt, has no record, and
    /// its newest volume then says what the number was.
    pub fn in_force(self, cluster: &Cluster) -> Replication {
        cluster.root.replication.unwrap_or_else(|| {
            let newest = cluster
                .volumes
                .values()
                .rev()
                .find(|row| !row.membership.is_written_off() && !row.has_witnesses());
            let held = newest.map_or(0, |row| {
                row.membership.nodes().filter(|&node| Some(node) != row.leaving).count()
            });
            let default = self.default_for_folders(cluster).unwrap_or(self.default_replicas);
            let replicas = self.replicas.unwrap_or(default.max(held as u8));
            Replication {
                replicas,
                min_replicas: self.min_replicas.map(|min| min.min(replicas)),
                is_default: self.replicas.is_none() && replicas == default,
            }
        })
    }

    /// Makes the flags that were given, or else the numbers in force, part of the cluster's data.
    pub async fn record(self, topology: &Topology) -> Result<(), Fault> {
        let record = |cluster: &mut Cluster| {
            let wanted = self.applied_to(cluster)?;
            cluster.root.erasure = self.erasure.or(cluster.root.erasure);
            Ok((cluster.root.replication.replace(wanted), wanted))
        };
        let (before, now) = topology.edit(record).await?;
        let text = |it: Replication| {
            format!(
                "{} replica(s), of which a write needs {}",
                it.replicas,
                self.min_replicas(it, &topology.current())
            )
        };
        match before {
            Some(before) if text(before) == text(now) => {}
            Some(before) => {
                tracing::warn!("the cluster now keeps {}; it kept {}", text(now), text(before))
            }
            None => tracing::info!("the cluster keeps {}", text(now)),
        }
        Ok(())
    }

    /// What the cluster is to have from this start on.
    pub fn applied_to(self, cluster: &Cluster) -> Result<Replication, Fault> {
        let kept = self.in_force(cluster);
        let is_default = kept.is_default && self.replicas.is_none();
        let replicas = self
            .replicas
            .or(self.default_for_folders(cluster).filter(|_| is_default))
            .unwrap_or(kept.replicas);
        if self.min_replicas > Some(replicas) {
            return Err(Fault::bad_request(format!(
                "--min-replicas cannot be more than --replicas, which is {replicas}"
            )));
        }
        let min_replicas = self.min_replicas.or(kept.min_replicas.filter(|&min| min <= replicas));
        Ok(Replication { replicas, min_replicas, is_default })
    }
}
