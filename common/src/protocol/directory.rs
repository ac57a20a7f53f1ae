//! What the Directory does for the other services.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::added;
use crate::model::fault::Fault;
use crate::model::format::Format;
use crate::model::ids::{Address, ClusterId, Cookie, Epoch, NodeId, Revision, Sequence, VolumeId};
use crate::model::key::Key;
use crate::model::manifest::INLINE_BYTES_MAX;
use crate::model::membership::Membership;
use crate::model::metadata::{Metadata, Parent};
use crate::model::needle::{Checksum, ETag, Head, Version, has_passed};
use crate::model::s3::{Digests, ObjectInfo, ObjectRow, Summary};
use crate::model::units::Timestamp;
use crate::protocol::api::{Limits, Traffic};
use crate::protocol::auth::TokenRecord;

use crate::protocol::labels;
use crate::protocol::rpc::service;
use crate::protocol::store::StoreReport;

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
pub const PAGE_ROWS_MAX: usize = 1000;

service! {
    trait DirectoryApi at "directory/", called "Directory", batching () {
        /// The cluster that a new Store is to join.
        fn cluster(()) -> ClusterId, within 5;
        /// The highest that this Directory reads.
        fn readable_format(()) -> Format, within 3;
        fn store_heartbeat(StoreHeartbeat) -> HeartbeatReply, within 5;
        /// A heartbeat that lists only some replicas. `None` if the Directory needs a whole one.
        fn store_changes(StoreChanges) -> Option<HeartbeatReply>, within 5;
        /// Says that a Cache is there.
        fn cache_heartbeat(CacheHeartbeat) -> (), within 3;
        /// As the database has it at the time of the call.
        fn map_update as "bulletin"(MapRequest) -> MapUpdate, within 2;
        /// Takes replicas that failed a write out of the in-sync set, unless too few would be left
        /// or the epoch has moved on. Returns the membership either way.
        fn evict(Replicas) -> Membership, within 3;
        /// Takes a replica that has caught up one step further: to joining, and then to in sync.
        fn advance(Replicas) -> Membership, within 5;
        /// Returns ids on each volume that uploads should go to, apart from those `held`.
        fn lease(LeaseRequest) -> Vec<Lease>, within 10;
        /// The current version of a key of `photos`. This and the other calls on keys
        /// fail while the catalog cannot be trusted.
        fn row(Key) -> Option<Row>, within 3;
        /// Like `row`, and also gives a row of a catalog that cannot be trusted. So the row is only
        /// where to look: a live needle there is an answer, and anything else needs `row`.
        fn hint(Key) -> Option<Row>, within 3;
        /// Removes the version that names a deleted needle.
        fn unbind(UnbindRequest) -> (), within 8;
        /// Only nodes of 0.2.0 make this call and those below it. Rows are in byte order of their keys.
        fn list(ListRequest) -> Listing, within 10;
        /// Points a key at an address, and queues the address that it replaces for deletion.
        fn bind(BindRequest) -> Bound, within 8 once;
        /// Removes a key if it names that address, and queues the address for deletion. Says
        /// whether it did.
        fn release(ReleaseRequest) -> bool, within 8 once;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreHeartbeat {
    pub cluster: ClusterId,
    pub url: String,
    pub rack: String,
    pub report: StoreReport,
    pub roster_version: MapVersion,
    /// Tells apart the Stores that share a URL.
    #[serde(default)]
    pub folder: Option<String>,
    /// Some Directory has accepted it in the last few seconds, so an empty one is not to take its cluster on.
    #[serde(default)]
    pub has_directory: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreChanges {
    /// Its report has the replicas that differ from the last, and those not known to be current.
    pub heartbeat: StoreHeartbeat,
    /// The sequence of that last report.
    pub base: u64,
    /// The version of the map that the answer to it was made from.
    pub map_version: MapVersion,
    /// The parity files are as in that report, and are left out.
    #[serde(default)]
    pub has_same_parity: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HeartbeatReply {
    /// For each volume whose replica reported an older epoch.
    pub memberships: Vec<(VolumeId, Membership)>,
    /// Replicas that the map has as in sync, at the epoch that they reported.
    pub current: Vec<VolumeId>,
    /// Replicas to set aside, since they are not members as of that epoch.
    pub removed: Vec<(VolumeId, Epoch)>,
    /// Always empty. Stores up to release 0.2.0 delete these set-aside files without reading them.
    pub needless: Vec<VolumeId>,
    /// Present if it has changed.
    pub roster: Option<Roster>,
    pub limits: Limits,
    pub revision: Revision,
    /// By the slowest clock among the Directory's and the Caches'.
    pub now: Timestamp,
    /// Present if the next heartbeat need list only what has changed.
    #[serde(default)]
    pub map_version: Option<MapVersion>,
    /// Replicas that are not current, whether or not the heartbeat listed them.
    #[serde(default)]
    pub not_current: Vec<VolumeId>,
    /// Those of `removed` whose volumes were written off. Their files are kept for good.
    #[serde(default)]
    pub written_off: Vec<VolumeId>,
    /// Another Store, whose clock has not jumped, has the same time.
    #[serde(default)]
    pub is_clock_confirmed: bool,
    /// Volumes that are whole without the files that the Store has set aside, to compare those with.
    #[serde(default)]
    pub whole: Vec<(VolumeId, Membership)>,
    /// What was to leave the trash before this stays, since an absent data folder may have restored it.
    #[serde(default)]
    pub trash_held_up_to: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheHeartbeat {
    pub node: NodeId,
    pub url: String,
    /// Whether browsers can be sent to `url`.
    pub is_linkable: bool,
    /// The manifests of the large uploads that it is receiving.
    pub receiving: Vec<Parent>,
    pub traffic: Traffic,
    /// By its wall clock.
    #[serde(default)]
    pub now: Option<Timestamp>,
    #[serde(default)]
    pub readable_format: Format,
    /// The highest that each of its Directories has said that it reads. They do not know of each other.
    #[serde(default)]
    pub directories_format: Format,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MapVersion(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapRequest {
    pub cluster: Option<ClusterId>,
    /// The version of the map that the Cache has.
    pub map_version: MapVersion,
    /// That of the roster which it has. Without it, the roster is always sent.
    #[serde(default)]
    pub roster_version: Option<MapVersion>,
    /// Always true, or a Directory of 0.2.0 would refuse it.
    #[serde(default)]
    pub knows_buckets: bool,
    #[serde(default)]
    pub readable_format: Format,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapUpdate {
    pub cluster: ClusterId,
    pub changes: MapChanges,
    /// The volumes that uploads should go to.
    pub targets: Vec<VolumeId>,
    pub stores_down: Vec<NodeId>,
    /// The Directory's data cannot be trusted, so its map may lack volumes that exist.
    pub is_stale: bool,
    pub trash_time: Duration,
    pub links: LinkPolicy,
    /// Always true, or a Cache or a backup of 0.2.0 would leave the buckets out.
    #[serde(default)]
    pub knows_buckets: bool,
    /// The cluster's.
    #[serde(default)]
    pub format: Format,
}

/// What has changed since the version that the Cache has.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MapChanges {
    pub version: MapVersion,
    pub roster: Option<Roster>,
    pub volumes: Vec<(VolumeId, Membership)>,
}

/// Every Store and every token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Roster {
    /// To be given back as it is. A later one need not be greater.
    pub version: MapVersion,
    pub stores: Vec<(NodeId, String)>,
    pub tokens: Vec<TokenRecord>,
}

/// Where the `link` of a photo leads.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkPolicy {
    /// A CDN's base URL, and the percentage of photos that go to it.
    pub cdn: Option<(String, u8)>,
    pub caches: Vec<String>,
}

/// Some replicas of a volume, as of an epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replicas {
    pub volume: VolumeId,
    pub epoch: Epoch,
    pub nodes: Vec<NodeId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LeaseRequest {
    /// Volumes on which the Cache has ids left.
    pub held: Vec<VolumeId>,
    /// Volumes that have just refused an upload. The Directory looks at them afresh.
    pub refused: Vec<VolumeId>,
    /// The ids are for delete markers, which a volume takes even when its disks are full.
    #[serde(default)]
    pub is_for_markers: bool,
}

/// Needle ids that no one else has, or ever will.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub volume: VolumeId,
    pub ids: Range<u64>,
}

/// A photo as the native API describes it. With a key, it is a view of an [`ObjectRow`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub cookie: Cookie,
    pub address: Address,
    /// The needle's version when it was bound; a restore binds it at a later one.
    pub version: Version,
    pub checksum: Checksum,
    pub data_bytes: u64,
    pub content_type: String,
    pub sizes: Vec<String>,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    /// Present if it was stored through S3.
    #[serde(default, with = "added")]
    pub digests: Option<Digests>,
}

impl Row {
    /// From a needle's own word. Without a key, the cookie is the address's.
    pub fn of(address: Address, head: &Head, version: Version) -> (Option<Key>, Self) {
        let Metadata { content_type, key, stored_sizes: sizes, .. } =
            Metadata::decode(&head.metadata);
        let (key, cookie) = key.map_or((None, address.cookie), |(key, cookie)| (Some(key), cookie));
        let &Head { checksum, created, expires, .. } = head;
        let data_bytes = head.content_bytes();
        (
            key,
            Self {
                cookie,
                address,
                version,
                checksum,
                data_bytes,
                content_type,
                sizes,
                created,
                expires,
                digests: labels::digests(&head.metadata),
            },
        )
    }

    /// As the null version of a key of `photos`.
    pub fn into_object(self) -> ObjectRow {
        let Self { address, checksum, created, content_type, sizes, .. } = self;
        let info = ObjectInfo {
            sequence: Sequence::implied(created, address.needle),
            digests: self.digests.unwrap_or_else(|| Digests::native(address, checksum)),
            ..ObjectInfo::default()
        };
        ObjectRow {
            address,
            bound_at: self.version,
            bytes: self.data_bytes,
            created,
            is_chunked: self.data_bytes > INLINE_BYTES_MAX || info.digests.parts > 0,
            cookie: Some(self.cookie),
            expires: self.expires,
            summary: Some(Summary { checksum, content_type, sizes }),
            info,
        }
    }

    /// Fails for a delete marker, and for what is not of `photos`.
    pub fn of_object(row: ObjectRow) -> Result<Self, Fault> {
        let ObjectRow { address, created, expires, .. } = row;
        let (Some(cookie), Some(Summary { checksum, content_type, sizes })) =
            (row.cookie, row.summary)
        else {
            return Err(Fault::unavailable(
                "a photo's row lacks its description; upgrade the Directories first",
            ));
        };
        Ok(Self {
            cookie,
            address,
            version: row.bound_at,
            checksum,
            data_bytes: row.bytes,
            content_type,
            sizes,
            created,
            expires,
            digests: Some(row.info.digests).filter(|it| *it != Digests::native(address, checksum)),
        })
    }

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
    /// What the key must name now, so that a bind that was held up cannot undo a later one.
    /// An expired row counts as none.
    pub expect: Option<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Bound {
    Done,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReleaseRequest {
    pub key: Key,
    pub address: Address,
    /// The photo is to skip the trash.
    pub is_purge: bool,
}
