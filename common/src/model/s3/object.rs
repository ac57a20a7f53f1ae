//! One version of an object.

use serde::{Deserialize, Serialize};

use super::attributes::{Grant, LockMode, Retention, Tags};
use super::bucket::{Bucket, Identity, Ownership};
use super::names::{ObjectKey, VersionId};
use crate::model::ids::{Address, BucketId, Cookie, Sequence};
use crate::model::metadata::{Metadata, blob_bytes, field, tag};
use crate::model::needle::{Checksum, ETag, Head, Version, has_passed};
use crate::model::units::Timestamp;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What an S3 needle says that it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Label {
    Bucket(Identity),
    Object { bucket: BucketId, key: ObjectKey, info: ObjectInfo },
}

/// The catalog's entry for a version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectRow {
    pub address: Address,
    /// The needle's version when it was bound. A restore binds it at a later one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bound_at: Version,
    pub bytes: u64,
    pub created: Timestamp,
    /// Its needle is a manifest.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_chunked: bool,
    /// A native key's cookie.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cookie: Option<Cookie>,
    /// The end of its time to live.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires: Option<Timestamp>,
    /// Present with a cookie.
    #[serde(default, skip_serializing_if = "is_default")]
    pub summary: Option<Summary>,
    pub info: ObjectInfo,
}

/// What the native API says of a photo without reading its needle.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub checksum: Checksum,
    pub content_type: String,
    pub sizes: Vec<String>,
}

/// The needle has this as it was at first, and the row as it is now.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ObjectInfo {
    pub sequence: Sequence,
    /// False for the null version.
    #[serde(skip_serializing_if = "is_default")]
    pub is_versioned: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub is_delete_marker: bool,
    pub digests: Digests,
    /// Missing for the bucket's owner.
    #[serde(skip_serializing_if = "is_default")]
    pub owner: Option<String>,
    /// Missing for the default, which is full control for the owner.
    #[serde(skip_serializing_if = "is_default")]
    pub acl: Option<Vec<Grant>>,
    #[serde(skip_serializing_if = "is_default")]
    pub tags: Tags,
    #[serde(skip_serializing_if = "is_default")]
    pub retention: Option<Retention>,
    #[serde(skip_serializing_if = "is_default")]
    pub has_legal_hold: bool,
    /// The bucket's `rebuilds` when the owner and the ACL were set.
    #[serde(skip_serializing_if = "is_default")]
    pub access_as_of: u32,
    /// Likewise, for the lock.
    #[serde(skip_serializing_if = "is_default")]
    pub lock_as_of: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Digests {
    /// With no quotes.
    pub etag: String,
    #[serde(skip_serializing_if = "is_default")]
    pub checksum: Option<ObjectChecksum>,
    /// Zero unless it was uploaded in parts.
    #[serde(skip_serializing_if = "is_default")]
    pub parts: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectChecksum {
    pub algorithm: Algorithm,
    /// In base64. One that is made from those of N parts ends in `-N`.
    pub value: String,
}

impl Digests {
    /// Of a photo that was stored natively. Its ETag has hyphens, so it is not taken for an MD5.
    pub fn native(address: Address, checksum: Checksum) -> Self {
        let etag = ETag(address, checksum).to_string().trim_matches('"').to_owned();
        Self { etag, ..Self::default() }
    }
}

impl ObjectRow {
    pub fn of(address: Address, head: &Head, bound_at: Version, info: ObjectInfo) -> Self {
        let mut row = Self {
            address,
            bound_at,
            bytes: head.content_bytes(),
            created: head.created,
            is_chunked: blob_bytes(&head.metadata).is_some(),
            cookie: None,
            expires: head.expires,
            summary: None,
            info,
        };
        if field(&head.metadata, tag::KEY).is_some() {
            let Metadata { key, content_type, stored_sizes, .. } = Metadata::decode(&head.metadata);
            row.cookie = key.map(|(_, cookie)| cookie);
            row.summary =
                Some(Summary { checksum: head.checksum, content_type, sizes: stored_sizes });
            if row.info.digests.etag.is_empty() {
                row.info.digests = Digests::native(address, head.checksum);
            }
        }
        row
    }

    pub fn is_expired(&self) -> bool {
        has_passed(self.expires)
    }

    /// Whether a read of its key finds it, while it is the current version.
    pub fn is_visible(&self) -> bool {
        !self.info.is_delete_marker && !self.is_expired()
    }
}

impl ObjectInfo {
    /// Whether it is a null version with nothing set on it, as every photo of 0.2.0 is.
    pub fn is_plain(&self) -> bool {
        let Self { is_versioned, is_delete_marker, has_legal_hold, .. } = *self;
        !(is_versioned || is_delete_marker || has_legal_hold)
            && self.owner.is_none()
            && self.acl.is_none()
            && self.tags.is_empty()
            && self.retention.is_none()
    }

    pub fn version_id(&self) -> VersionId {
        if self.is_versioned { VersionId::Of(self.sequence) } else { VersionId::Null }
    }

    /// Its owner and its ACL. After a rebuild it is private to the bucket's owner.
    pub fn access<'a>(&'a self, bucket: &'a Bucket) -> (&'a str, Option<&'a [Grant]>) {
        let is_enforced = bucket.settings.ownership == Some(Ownership::BucketOwnerEnforced);
        if is_enforced || self.access_as_of != bucket.rebuilds {
            return (&bucket.identity.owner, None);
        }
        (self.owner.as_deref().unwrap_or(&bucket.identity.owner), self.acl.as_deref())
    }

    /// A rebuild may have lost a later retention or hold, so it holds every version.
    pub fn is_held_by_rebuild(&self, bucket: &Bucket) -> bool {
        bucket.identity.lock.is_some()
            && self.lock_as_of != bucket.rebuilds
            && !self.is_delete_marker
    }

    pub fn is_on_hold(&self, bucket: &Bucket) -> bool {
        self.has_legal_hold || self.is_held_by_rebuild(bucket)
    }

    /// The retention that binds a caller as of `now`.
    pub fn binding_retention(
        &self,
        now: Timestamp,
        bypasses_governance: bool,
    ) -> Option<Retention> {
        self.retention.filter(|it| {
            it.until > now && !(bypasses_governance && it.mode == LockMode::Governance)
        })
    }
}
