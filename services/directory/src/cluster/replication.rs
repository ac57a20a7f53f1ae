//! How many replicas the cluster keeps. The number is part of its data, so that a start without
//! the flags changes nothing.

use hayloft_common::model::fault::Fault;

use super::topology::Topology;
use crate::cluster::map::{Cluster, Replication};

/// `--replicas` and `--min-replicas`, as far as they were given.
#[derive(Clone, Copy, Debug)]
pub struct ReplicationFlags {
    pub replicas: Option<u8>,
    pub min_replicas: Option<u8>,
    /// For a cluster that has no number yet.
    pub default_replicas: u8,
}

impl Replication {
    pub fn min_replicas(self) -> u8 {
        self.min_replicas.unwrap_or(self.replicas / 2 + 1)
    }
}

impl ReplicationFlags {
    pub fn are_given(self) -> bool {
        self.replicas.is_some() || self.min_replicas.is_some()
    }

    /// What the cluster has recorded. Data of release 0.1.0, or just rebuilt, has no record, and
    /// its newest volume then says what the number was.
    pub fn in_force(self, cluster: &Cluster) -> Replication {
        cluster.root.replication.unwrap_or_else(|| {
            let newest =
                cluster.volumes.values().rev().find(|row| !row.membership.is_written_off());
            let held = newest.map_or(0, |row| {
                row.membership.nodes().filter(|&node| Some(node) != row.leaving).count()
            });
            let replicas = self.replicas.unwrap_or(self.default_replicas.max(held as u8));
            Replication { replicas, min_replicas: self.min_replicas.map(|min| min.min(replicas)) }
        })
    }

    /// Makes the flags that were given, or else the numbers in force, part of the cluster's data.
    pub async fn record(self, topology: &Topology) -> Result<(), Fault> {
        let record = |cluster: &mut Cluster| {
            let wanted = self.applied_to(cluster)?;
            Ok((cluster.root.replication.replace(wanted), wanted))
        };
        let (before, now) = topology.edit(record).await?;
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

    /// What the cluster is to have from this start on.
    pub fn applied_to(self, cluster: &Cluster) -> Result<Replication, Fault> {
        let kept = self.in_force(cluster);
        let replicas = self.replicas.unwrap_or(kept.replicas);
        if self.min_replicas > Some(replicas) {
            return Err(Fault::bad_request(format!(
                "--min-replicas cannot be more than --replicas, which is {replicas}"
            )));
        }
        let min_replicas = self.min_replicas.or(kept.min_replicas.filter(|&min| min <= replicas));
        Ok(Replication { replicas, min_replicas })
    }
}
