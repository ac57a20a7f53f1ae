//! A Directory's settings.

use std::collections::BTreeSet;
use std::time::Duration;

use hayloft_common::model::ids::{ClusterId, NodeId};

use crate::cluster::replication::ReplicationFlags;

#[derive(Clone, Debug)]
pub struct Config {
    pub replication: ReplicationFlags,
    /// How long a Store may be away before its volumes are copied elsewhere.
    pub repair_after: Duration,
    /// How long a volume has been full before it is striped, or moved to slow disks.
    pub warm_after: Duration,
    /// The longest that a purged photo's bytes stay in a stripe.
    pub erase_within: Duration,
    /// The capacity of new volumes. Older ones keep theirs.
    pub volume_bytes: u64,
    pub trash_time: Duration,
    pub sweep_interval: Duration,
    /// A CDN's base URL, and the percentage of links that lead to it.
    pub cdn: Option<(String, u8)>,
    /// Its log does not lie in the Stores' folders, and so is sent to them.
    pub runs_apart: bool,
    /// If the database is empty, it is made again from the volumes of this cluster, and founds none.
    pub salvaged_cluster: Option<ClusterId>,
    /// The Stores of the data folders that `serve` has found at its start, if its log is in those.
    pub present_folders: Option<BTreeSet<NodeId>>,
}

impl Config {
    /// How long the log's entries are kept.
    pub fn log_kept_for(&self) -> Duration {
        self.trash_time.max(self.sweep_interval)
    }
}
