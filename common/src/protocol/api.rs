//! The JSON of the public and admin APIs. Fields are added, and never renamed or removed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::ids::StripeId;
use crate::model::ids::{Cookie, NodeId, TokenId, VolumeId};
use crate::model::key::Key;
use crate::runtime::jobs::JobStatus;
pub use crate::runtime::metrics::Traffic;
pub use crate::runtime::web::Problem;

/// The reply to an upload or a restore, and an entry of a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Photo {
    pub key: Option<Key>,
    /// The key's cookie, or the address's if there is no key.
    pub cookie: Cookie,
    pub url: String,
    pub address: String,
    /// The absolute URL to give a browser.
    pub link: String,
    pub volume: VolumeId,
    pub size: u64,
    pub content_type: String,
    pub etag: String,
    /// The path of each stored size, by name.
    pub sizes: std::collections::BTreeMap<String, String>,
    pub created: String,
    pub expires: Option<String>,
    /// Present for an object of an S3 bucket other than `photos`, which has no `key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object: Option<ObjectName>,
    /// This and the next two are in the reply to an upload that has rendered sizes. They are of the upright photo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub width: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub height: Option<u32>,
    /// A blurred placeholder, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thumbhash: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct ObjectName {
    /// Missing if the bucket has been deleted.
    pub bucket: Option<String>,
    pub key: String,
    pub version: String,
}

impl std::fmt::Display for ObjectName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "s3://{}/{}", self.bucket.as_deref().unwrap_or_default(), self.key)
    }
}

/// A version of an object that is not a delete marker.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct ListedObject {
    #[serde(flatten)]
    pub name: ObjectName,
    pub is_current: bool,
    pub address: String,
    /// The absolute URL to give a browser.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
    pub size: u64,
    pub created: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct ObjectPage {
    pub objects: Vec<ListedObject>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub folders: Vec<String>,
    /// Pass it as `after` to go on. A page can be short, or empty, and still have one.
    pub next: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct BucketNames {
    /// Without `photos`.
    pub buckets: Vec<String>,
}

/// A size that the server renders.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct SizeInfo {
    pub name: String,
    /// Of its longest edge.
    pub pixels: u32,
    pub square: bool,
}

/// An entry of the trash.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TrashedPhoto {
    #[serde(flatten)]
    pub photo: Photo,
    /// The path to `POST` to.
    pub restore: String,
    pub restorable_until: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Page<T> {
    pub photos: Vec<T>,
    /// With a delimiter, the prefixes that stand for all the keys below them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub folders: Vec<String>,
    /// Pass it as `after` to go on. A page can be short, or empty, and still have one.
    pub next: Option<String>,
    /// Volumes that could not be asked, so that this page of the trash lacks their photos.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable_volumes: Vec<VolumeId>,
}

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
    pub free_bytes: u64,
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

/// A URL that works for a while with no token and no cookie.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct SignedUrl {
    pub url: String,
    /// The absolute URL to give a browser.
    pub link: String,
    pub expires: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub enum TokenRole {
    /// Reads `/metrics`.
    Metrics,
    /// Uploads, lists, deletes, restores and signs.
    Write,
    /// Does all that, and uses the admin API.
    Admin,
    /// Reads, lists, and signs URLs that read.
    Read,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TokenRequest {
    pub role: TokenRole,
    #[serde(default)]
    pub name: String,
    /// Only keys that start with this. For the roles `read` and `write`.
    pub prefix: Option<String>,
    /// Requests a second, at each process.
    pub rate: Option<u32>,
    /// Such as `30d`.
    pub lifetime: Option<String>,
}

impl TokenRequest {
    /// With no name and no limits.
    pub fn new(role: TokenRole) -> Self {
        Self { role, name: String::new(), prefix: None, rate: None, lifetime: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TokenInfo {
    pub id: TokenId,
    pub name: String,
    pub role: TokenRole,
    pub prefix: Option<String>,
    pub rate: Option<u32>,
    pub created: String,
    pub expires: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NewToken {
    /// It is shown only this once.
    pub token: String,
    #[serde(flatten)]
    pub info: TokenInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Tokens {
    pub tokens: Vec<TokenInfo>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3KeyRequest {
    /// It is made if it is new.
    pub user: String,
    /// Made at random if left out.
    pub access_key: Option<String>,
    /// Likewise.
    pub secret_key: Option<String>,
    /// The only bucket that the key reaches.
    pub bucket: Option<String>,
    #[serde(default)]
    pub read_only: bool,
}

impl S3KeyRequest {
    /// With random halves and no limits.
    pub fn new(user: impl Into<String>) -> Self {
        Self { user: user.into(), ..Self::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3KeyInfo {
    pub user: String,
    pub access_key: String,
    pub bucket: Option<String>,
    pub read_only: bool,
    /// After a rebuild, it does not work until it is confirmed.
    pub suspended: bool,
    pub created: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NewS3Key {
    /// It is shown only this once.
    pub secret_key: String,
    #[serde(flatten)]
    pub info: S3KeyInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3Keys {
    pub keys: Vec<S3KeyInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct BucketInfo {
    pub name: String,
    pub owner: String,
    pub created: String,
    /// Every version counts, and no delete marker.
    pub objects: u64,
    pub bytes: u64,
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Buckets {
    pub buckets: Vec<BucketInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Quota {
    /// Null for no limit.
    pub bytes: Option<u64>,
}

impl Quota {
    pub fn new(bytes: Option<u64>) -> Self {
        Self { bytes }
    }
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

/// Types that JSON has as plain text or a number.
macro_rules! described_as {
    ($plain:ty: $($name:ty),*) => {$(
        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                <$plain>::json_schema(generator)
            }
        }
    )*};
}

described_as!(String: Cookie, Key, NodeId, StripeId, TokenId);
described_as!(u32: VolumeId);
