//! What the Directory does for the other services.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fault::Fault;
use crate::ids::{Address, ClusterId, Cookie, NodeId, VolumeId};
use crate::key::Key;
use crate::membership::Membership;
use crate::needle::{Checksum, ETag, Version, has_passed};
use crate::rpc::service;
use crate::store::StoreReport;
use crate::units::Timestamp;

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
pub const PAGE_ROWS_MAX: usize = 1000;

service! {
    trait DirectoryApi at "/internal/v1/directory/" {
        /// The cluster that a new Store is to join.
        fn cluster(()) -> ClusterId, within 5;
        fn store_heartbeat(StoreHeartbeat) -> Orders, within 5;
        fn cache_heartbeat(CacheHeartbeat) -> Bulletin, within 3;
        /// Returns ids on each volume that uploads should go to, apart from those `held`.
        fn lease(LeaseRequest) -> Vec<Lease>, within 15;
        fn row(Key) -> Option<Row>, within 5;
        /// Rows that have not expired, in byte order of their keys.
        fn list(ListRequest) -> Listing, within 10;
        /// Points a key at an address, and queues the address that it replaces for deletion.
        fn bind(BindRequest) -> Bound, within 15;
        /// Removes a key if it still names the deleted needle.
        fn unbind(UnbindRequest) -> (), within 15;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreHeartbeat {
    pub cluster: ClusterId,
    pub url: String,
    pub rack: String,
    pub report: StoreReport,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Orders {
    /// For each volume whose replica reported an older epoch.
    pub memberships: Vec<(VolumeId, Membership)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheHeartbeat {
    pub cluster: Option<ClusterId>,
    pub node: NodeId,
    pub url: String,
    /// The version of the map that the Cache has.
    pub map_version: MapVersion,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MapVersion(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bulletin {
    pub cluster: ClusterId,
    /// Present if the Cache's version is not the current one.
    pub map: Option<Map>,
    /// The volumes that uploads should go to.
    pub targets: Vec<VolumeId>,
    /// The Directory is known to be an old copy, so its map may lack volumes that exist.
    pub is_stale: bool,
    pub trash_time: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Map {
    pub version: MapVersion,
    pub stores: Vec<(NodeId, String)>,
    pub volumes: Vec<(VolumeId, Membership)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LeaseRequest {
    /// Volumes on which the Cache has ids left.
    pub held: Vec<VolumeId>,
    /// Volumes that have just refused an upload. The Directory looks at them afresh.
    pub refused: Vec<VolumeId>,
}

/// Needle ids that no one else has, or ever will.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub volume: VolumeId,
    pub ids: Range<u64>,
}

/// The catalog's entry for a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub cookie: Cookie,
    pub address: Address,
    /// The needle's version when it was bound; a restore binds it at a later one.
    pub version: Version,
    pub checksum: Checksum,
    pub data_bytes: u64,
    pub content_type: String,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
}

impl Row {
    pub fn is_expired(&self) -> bool {
        has_passed(self.expires)
    }

    pub fn etag(&self) -> String {
        ETag(self.address, self.checksum).to_string()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListRequest {
    pub prefix: String,
    pub after: Option<String>,
    pub limit: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub rows: Vec<(Key, Row)>,
    pub next: Option<Key>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BindRequest {
    pub key: Key,
    pub row: Row,
    pub expect: Expect,
}

/// What a key must hold for a bind to go through. An expired row counts as none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expect {
    Nothing,
    Address(Address),
    NothingOrSameCookie,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Bound {
    Done {
        replaced: Option<Row>,
    },
    /// The key holds something else, or nothing, and stays so.
    Unexpected,
    /// The address is being deleted, so no key may name it.
    Claimed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnbindRequest {
    pub key: Key,
    pub address: Address,
    /// A row bound at this version or later is a restore, and stays.
    pub deleted_at: Version,
}
