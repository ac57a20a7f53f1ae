//! Health, volumes, stripes and nodes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::photos::ObjectName;
use crate::model::ids::{NodeId, StripeId, VolumeId};
use crate::model::key::Key;
use crate::runtime::jobs::JobStatus;
use crate::runtime::metrics::Traffic;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub enum Health {
    Ok,
    Degraded,
    Critical,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Status {
    pub health: Health,
    pub problems: Vec<String>,
    pub stores: usize,
    pub stores_up: usize,
    pub volumes: usize,
    pub writable_volumes: usize,
    pub needles: u64,
    pub bytes: u64,
    pub garbage_bytes: u64,
    /// Of the disks that work. A file system counts once, however many data folders are on it.
    pub free_bytes: u64,
    /// Likewise. Zero from a server that does not say.
    #[serde(default)]
    pub total_bytes: u64,
    pub jobs: Vec<NodeJob>,
    pub is_rebuilding: bool,
    /// Whether the Directory that answered is the one that plans.
    pub is_planning: bool,
    /// How many copies of each volume the cluster keeps. Zero from a server that does not say.
    #[serde(default)]
    pub replicas: usize,
    /// The scheme by which warm volumes are striped, such as `4+2`.
    #[serde(default)]
    pub erasure: Option<String>,
    #[serde(default)]
    pub stripes: usize,
    /// Of every copy and parity file, for each byte of photos. Missing while there are none.
    #[serde(default)]
    pub stored_per_byte: Option<f64>,
    /// Each group of data folders that are on one file system and hold copies of the same photos.
    #[serde(default)]
    pub folders_sharing_a_disk: Vec<Vec<String>>,
    /// Volumes that were given up for lost, with their photos.
    #[serde(default)]
    pub written_off_volumes: usize,
    /// The cluster's format number. It is zero until every node of 0.2.0 has been upgraded.
    #[serde(default)]
    pub format: u16,
    /// The node that keeps the format number from rising, if one does.
    #[serde(default)]
    pub format_awaits: Option<String>,
    /// How many uploads wait in lost-and-found, up to 100,000.
    #[serde(default)]
    pub lost_and_found: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NodeJob {
    /// Missing for the Directory's own jobs.
    pub node: Option<NodeId>,
    #[serde(flatten)]
    pub job: JobStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Volumes {
    pub volumes: Vec<VolumeInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct VolumeInfo {
    pub id: VolumeId,
    pub state: VolumeState,
    pub bytes: u64,
    pub garbage_bytes: u64,
    pub capacity_bytes: u64,
    pub needles: u64,
    pub replicas: Vec<ReplicaInfo>,
    /// Stores that are making a copy beyond those that the volume needs, as in a move.
    pub incoming: Vec<NodeId>,
    pub epoch: u32,
    /// How many of its replicas are in sync and can be read now.
    #[serde(default)]
    pub readable_replicas: Option<usize>,
    /// An operator has given it up for lost. Its state is then `read-only`.
    #[serde(default)]
    pub written_off: bool,
    #[serde(default)]
    pub stripe: Option<StripeId>,
    /// Stores that keep its index and its deletes beside a stripe's parity, and none of its photos.
    #[serde(default)]
    pub witnesses: Vec<ReplicaInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Stripes {
    pub stripes: Vec<StripeInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct StripeInfo {
    pub id: StripeId,
    pub volumes: Vec<VolumeId>,
    /// The Store that is to have each volume's file. Null where none has room for it.
    pub holders: Vec<Option<NodeId>>,
    pub parity: Vec<ParityInfo>,
    /// How many more of its files can be lost. Below zero, some of its volumes cannot be read.
    pub losses_left: i32,
    /// Of the photos in it.
    pub bytes: u64,
    /// Of its volumes' files and its parity files.
    pub stored_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct ParityInfo {
    pub node: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub enum VolumeState {
    Writable,
    Full,
    ReadOnly,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct ReplicaInfo {
    pub node: NodeId,
    pub in_sync: bool,
    pub damaged_needles: u64,
}

/// A page of the keys whose photos lie on one volume, wholly or in part.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct VolumeKeys {
    pub keys: Vec<Key>,
    /// Those of S3 buckets, which come after the keys.
    #[serde(default)]
    pub objects: Vec<ObjectName>,
    /// Pass it as `after` to go on. A page can be short, or empty, and still have one.
    pub next: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Nodes {
    pub nodes: Vec<NodeInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NodeInfo {
    pub id: NodeId,
    pub role: Role,
    pub url: String,
    pub rack: String,
    pub up: bool,
    pub read_only: bool,
    pub draining: bool,
    /// How many volumes it has a replica of.
    pub volumes: usize,
    /// Of its disks, as last heard.
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub traffic: Option<Traffic>,
    /// The data folder of a Store that shares its process with others.
    #[serde(default)]
    pub folder: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub enum Role {
    Store,
    Cache,
}

/// Bytes a second on each disk. Where one is null, each Store goes by its own flag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Limits {
    pub compact: Option<u64>,
    pub scrub: Option<u64>,
    pub copy: Option<u64>,
}
