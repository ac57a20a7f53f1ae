//! The bucket `photos`, as the native API writes to it.
//!
//! Its settings are remembered until the catalog says that they have changed, so they cost a request
//! no call.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::key::Key;
use hayloft_common::model::s3::{Bucket, ObjectKey, ObjectRow, Versioning};
use hayloft_common::protocol::buckets::{BucketRef, Listed, Refusal, Stop};
use hayloft_common::protocol::directory::Row;
use hayloft_common::runtime::jobs::{Job, Step};
use parking_lot::RwLock;

use super::registry::bucket_changed;
use super::target::Target;
use super::versions::Versions;

const CHANGES_MAX: usize = 16;
/// Less than the time for which a Cache trusts a row.
const WATCH_INTERVAL: Duration = Duration::from_secs(2);

/// A native key and its bucket, as they were when the catalog was asked.
pub struct KeyState {
    bucket: Arc<Bucket>,
    key: ObjectKey,
    newest: Option<Listed>,
}

impl KeyState {
    pub fn target(&self) -> Target<'_> {
        Target { bucket: &self.bucket, key: &self.key }
    }

    /// It may be a delete marker, or have expired.
    pub fn newest(&self) -> Option<&ObjectRow> {
        self.newest.as_ref().map(|it| &it.row)
    }

    pub fn visible(&self) -> Option<&ObjectRow> {
        self.newest().filter(|row| row.is_visible())
    }

    /// The visible version, as the native API describes it.
    pub fn photo(&self) -> Result<Option<Row>, Fault> {
        self.visible().cloned().map(Row::of_object).transpose()
    }

    pub fn has_older_versions(&self) -> bool {
        self.newest.as_ref().is_some_and(|it| it.noncurrent > 0)
    }

    /// Whether versioning is on, or has been.
    pub fn keeps_versions(&self) -> bool {
        self.bucket.identity.versioning != Versioning::Off
    }
}

pub struct Photos {
    versions: Arc<Versions>,
    known: RwLock<Arc<Bucket>>,
}

impl Photos {
    pub fn new(versions: Arc<Versions>) -> Self {
        Self { versions, known: RwLock::new(Arc::new(Bucket::photos())) }
    }

    pub async fn look(&self, key: &Key) -> Result<KeyState, Fault> {
        let key = ObjectKey::from(key);
        for _ in 0..CHANGES_MAX {
            let bucket = self.known.read().clone();
            match self.versions.newest(Target { bucket: &bucket, key: &key }).await {
                Ok(newest) => return Ok(KeyState { bucket, key, newest }),
                Err(Stop::Refused(Refusal::BucketChanged)) => self.refresh().await?,
                Err(stop) => return Err(stop.into()),
            }
        }
        Err(bucket_changed())
    }

    pub async fn refresh(&self) -> Result<(), Fault> {
        let bucket = self.versions.catalog.bucket(BucketRef::Id(BucketId::PHOTOS)).await?;
        let bucket = bucket.ok_or_else(bucket_changed)?;
        self.versions.hints.set_has_versions(bucket.identity.versioning != Versioning::Off);
        *self.known.write() = Arc::new(bucket);
        Ok(())
    }
}

/// A Cache that only reads is refused nothing, and must still hear that versioning is on.
pub struct WatchPhotos(pub Arc<Photos>);

impl Job for WatchPhotos {
    async fn step(&mut self) -> Result<Step, Fault> {
        // Other jobs say so when the Directory is away, or cannot be trusted.
        let _ = self.0.refresh().await;
        Ok(Step::Idle(WATCH_INTERVAL))
    }
}
