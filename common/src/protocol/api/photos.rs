//! Photos, objects and buckets.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::ids::{Cookie, VolumeId};
use crate::model::key::Key;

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

/// What one stretch of the trash holds, or what has just been taken out of it for good.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TrashTotal {
    pub photos: u64,
    /// Of their originals.
    pub bytes: u64,
    /// Photos that could not be taken out, since their bucket has object lock.
    pub locked: u64,
    /// Give the highest as `up_to`, and emptying the trash spares what has been deleted since.
    pub mark: u64,
    /// Volumes that could not be asked, and whose photos are left out.
    pub unreachable_volumes: Vec<VolumeId>,
    /// Pass it as `after` to go on.
    pub next: Option<String>,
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

/// A URL that works for a while with no token and no cookie.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct SignedUrl {
    pub url: String,
    /// The absolute URL to give a browser.
    pub link: String,
    pub expires: String,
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
