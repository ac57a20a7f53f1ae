//! What every request shares, with the buckets and keys that were looked up in the last second.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::s3::ROOT;
use hayloft_common::model::s3::{Bucket, check_bucket_name};
use hayloft_common::protocol::buckets::{AccessKey, BucketRef, BucketsApi};
use parking_lot::RwLock;

use super::access::policy::Policy;
use super::error::{Code, Result};
use crate::config::{Config, S3Config};
use crate::objects::Objects;

const TRUST_TIME: Duration = Duration::from_secs(1);
const ENTRIES_MAX: usize = 4096;

/// A bucket, with its policy parsed.
pub struct Known {
    pub bucket: Bucket,
    pub policy: Option<Policy>,
}

/// Each entry is as of a moment, and an older one never replaces it. `None` marks a change.
type Entry<T> = (Instant, Option<Arc<T>>);

struct Recent<T>(RwLock<HashMap<String, Entry<T>>>);

impl<T> Recent<T> {
    fn get(&self, name: &str) -> Option<Arc<T>> {
        self.0.read().get(name).filter(|(as_of, _)| as_of.elapsed() < TRUST_TIME)?.1.clone()
    }

    fn note(&self, name: &str, as_of: Instant, value: Option<Arc<T>>) {
        let mut entries = self.0.write();
        if entries.len() >= ENTRIES_MAX {
            entries.retain(|_, (as_of, _)| as_of.elapsed() < TRUST_TIME);
        }
        match entries.get_mut(name) {
            Some(entry) if entry.0 <= as_of => *entry = (as_of, value),
            Some(_) => {}
            None => _ = entries.insert(name.into(), (as_of, value)),
        }
    }
}

pub struct Service {
    pub config: S3Config,
    pub limits: Config,
    pub objects: Arc<Objects>,
    /// Whom every request is from, where a token has been checked in place of a signature.
    pub vouched_for: Option<Arc<AccessKey>>,
    root_key: Option<Arc<AccessKey>>,
    buckets: Recent<Known>,
    keys: Recent<AccessKey>,
}

impl Service {
    pub fn new(config: S3Config, limits: Config, objects: Arc<Objects>) -> Self {
        Self {
            vouched_for: None,
            root_key: config.root_key.clone().map(Arc::new),
            config,
            limits,
            objects,
            buckets: Recent(RwLock::default()),
            keys: Recent(RwLock::default()),
        }
    }

    pub fn vouching_for_root(self) -> Self {
        Self { vouched_for: AccessKey::new(ROOT.into(), None, None).ok().map(Arc::new), ..self }
    }

    pub fn catalog(&self) -> &dyn BucketsApi {
        self.objects.buckets.catalog()
    }

    pub async fn access_key(&self, id: &str) -> Result<Arc<AccessKey>> {
        if let Some(key) =
            self.root_key.clone().filter(|key| key.id == id).or_else(|| self.keys.get(id))
        {
            return Ok(key);
        }
        let began = Instant::now();
        let key = self.catalog().access_key(id.into()).await?.map(Arc::new);
        let key = key.ok_or_else(|| {
            Code::InvalidAccessKeyId
                .because("there is no such access key; it may have been revoked")
        })?;
        Code::InvalidAccessKeyId.unless(!key.is_suspended, "this key has been suspended since the catalog was rebuilt; see `hayloft s3 key confirm`")?;
        if !self.config.is_directory_local {
            self.keys.note(id, began, Some(key.clone()));
        }
        Ok(key)
    }

    /// As it was at most a second ago, or at the last change that was made here.
    pub fn recent_bucket(&self, name: &str) -> Option<Arc<Known>> {
        self.buckets.get(name)
    }

    pub async fn bucket(&self, name: &str) -> Result<Arc<Known>> {
        let began = Instant::now();
        let found = match check_bucket_name(name) {
            Ok(()) => self.catalog().bucket(BucketRef::Name(name.into())).await?,
            Err(_) => None,
        };
        let Some(bucket) = found else {
            if self.buckets.get(name).is_some() {
                self.forget_bucket(name);
            }
            return Code::NoSuchBucket.fail(format!("there is no bucket {name:?}"));
        };
        let policy = bucket
            .settings
            .policy
            .as_ref()
            .map(|text| Policy::parse(text, name).unwrap_or_else(|_| Policy::denying_all()));
        let known = Arc::new(Known { bucket, policy });
        self.buckets.note(name, began, Some(known.clone()));
        Ok(known)
    }

    pub fn forget_bucket(&self, name: &str) {
        self.buckets.note(name, Instant::now(), None);
    }
}
