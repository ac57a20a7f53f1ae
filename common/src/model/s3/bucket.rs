//! A bucket and its settings.

use serde::{Deserialize, Serialize};

use super::attributes::{Grant, LockMode, Tags};
use super::names::{PHOTOS, ROOT};
use super::rule::Rule;
use crate::model::ids::{Address, BucketId, Sequence};
use crate::model::units::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    pub identity: Identity,
    /// The needle that holds the identity. `photos` has none until it has versions.
    pub needle: Option<Address>,
    pub settings: Settings,
    /// Changes with every change to the bucket. A write names the one that it acted on.
    pub revision: Sequence,
    /// Changes at each rebuild of the catalog, which ends the ACLs and starts the holds of all that
    /// was written before.
    pub rebuilds: u32,
}

/// What a rebuild brings back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub id: BucketId,
    pub name: String,
    pub owner: String,
    pub created: Timestamp,
    /// Orders the needles of one bucket.
    pub sequence: Sequence,
    pub versioning: Versioning,
    pub lock: Option<ObjectLock>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    #[default]
    Off,
    Enabled,
    Suspended,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectLock {
    pub default: Option<DefaultRetention>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: LockMode,
    pub count: u32,
    pub is_in_years: bool,
}

/// What only the catalog holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Missing for the default, which is full control for the owner.
    pub acl: Option<Vec<Grant>>,
    /// As it was sent.
    pub policy: Option<String>,
    pub ownership: Option<Ownership>,
    pub public_access_block: Option<PublicAccessBlock>,
    pub cors: Option<Configured<CorsRule>>,
    pub lifecycle: Option<Configured<Rule>>,
    pub tags: Tags,
    pub quota_bytes: Option<u64>,
}

/// Rules, and the document that comes back when they are asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configured<T> {
    pub rules: Vec<T>,
    pub xml: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    BucketOwnerEnforced,
    BucketOwnerPreferred,
    ObjectWriter,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicAccessBlock {
    pub blocks_acls: bool,
    pub ignores_acls: bool,
    pub blocks_policies: bool,
    pub restricts_buckets: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CorsRule {
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub exposed: Vec<String>,
    pub max_age_seconds: Option<u32>,
}

/// What a bucket holds, old versions included, or a change to that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub objects: i64,
    pub bytes: i64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.objects += other.objects;
        self.bytes += other.bytes;
    }
}

impl std::ops::Neg for Usage {
    type Output = Self;

    fn neg(self) -> Self {
        Self { objects: -self.objects, bytes: -self.bytes }
    }
}

impl Bucket {
    pub fn new(identity: Identity, needle: Option<Address>) -> Self {
        Self { identity, needle, settings: Settings::default(), revision: Sequence(0), rebuilds: 0 }
    }

    /// As it is until it is given settings.
    pub fn photos() -> Self {
        Self::new(
            Identity {
                id: BucketId::PHOTOS,
                name: PHOTOS.into(),
                owner: ROOT.into(),
                created: Default::default(),
                sequence: Default::default(),
                versioning: Default::default(),
                lock: Default::default(),
            },
            None,
        )
    }

    pub fn id(&self) -> BucketId {
        self.identity.id
    }

    pub fn is_photos(&self) -> bool {
        self.id() == BucketId::PHOTOS
    }

    /// Whether it has a setting that `photos` takes only once there is one catalog.
    pub fn has_rules_for_objects(&self) -> bool {
        self.identity.versioning != Versioning::Off
            || self.settings.lifecycle.is_some()
            || self.settings.quota_bytes.is_some()
    }
}
