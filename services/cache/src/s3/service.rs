//! What every request shares, with the buckets and keys that were looked up in the last second.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hayloft_common::model::s3::ROOT;
use hayloft_common::model::s3::{Bucket, check_bucket_name};
use hayloft_common::protocol::buckets::{AccessKey, BucketRef, BucketsApi};
use hayloft_common::runtime::metrics::{Requests, Traffic};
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
    pub policy: Option<Arc<Policy>>,
}

/// Each entry is as of a moment, and an older one never replaces it. `None` marks a change.
type Entry<T> = (Instant, Option<Arc<T>>);

struct Recent<T>(RwLock<HashMap<String, Entry<T>>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}

impl<T> Recent<T> {
    /// However old it is.
    fn last(&self, name: &str) -> Option<Arc<T>> {
        self.0.read().get(name)?.1.clone()
    }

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

/// What a Cache has once, for its S3 listener and for the admin's route to S3.
#[derive(Default)]
pub struct Shared {
    /// A change through either route must hold at once for the other.
    buckets: Recent<Known>,
    requests: OnceLock<Arc<Requests>>,
}

impl Shared {
    /// `requests` are those of the S3 listener.
    pub(super) fn count(&self, requests: Arc<Requests>) {
        self.requests.get_or_init(|| requests);
    }

    /// Adds the S3 listener's traffic to that of the native one.
    pub fn add_traffic(&self, mut traffic: Traffic) -> Traffic {
        let Some(requests) = self.requests.get() else { return traffic };
        let own = requests.summary(0, 0);
        traffic.reads += own.reads;
        traffic.writes += own.writes;
        traffic.errors += own.errors;
        for ((_, sum), (_, count)) in traffic.read_seconds.iter_mut().zip(own.read_seconds) {
            *sum += count;
        }
        traffic
    }
}

pub struct Service {
    pub config: S3Config,
    pub limits: Config,
    pub objects: Arc<Objects>,
    /// Whom every request is from, where a token has been checked in place of a signature.
    pub vouched_for: Option<Arc<AccessKey>>,
    pub shared: Arc<Shared>,
    root_key: Option<Arc<AccessKey>>,
    keys: Recent<AccessKey>,
}

impl Service {
    pub fn new(
        config: S3Config,
        limits: Config,
        objects: Arc<Objects>,
        shared: Arc<Shared>,
    ) -> Self {
        Self {
            vouched_for: None,
            root_key: config.root_key.clone().map(Arc::new),
            config,
            limits,
            objects,
            shared,
            keys: Recent::default(),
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
        self.shared.buckets.get(name)
    }

    pub async fn bucket(&self, name: &str) -> Result<Arc<Known>> {
        let began = Instant::now();
        let found = match check_bucket_name(name) {
            Ok(()) => self.catalog().bucket(BucketRef::Name(name.into())).await?,
            Err(_) => None,
        };
        let Some(bucket) = found else {
            if self.shared.buckets.get(name).is_some() {
                self.forget_bucket(name);
            }
            return Code::NoSuchBucket.fail(format!("there is no bucket {name:?}"));
        };
        let parse = |text: &String| {
            Arc::new(Policy::parse(text, name).unwrap_or_else(|_| Policy::denying_all()))
        };
        // Parsing a long policy costs more than a request does.
        let policy = match self.shared.buckets.last(name) {
            Some(last) if last.bucket.settings.policy == bucket.settings.policy => {
                last.policy.clone()
            }
            _ => bucket.settings.policy.as_ref().map(parse),
        };
        let known = Arc::new(Known { bucket, policy });
        self.shared.buckets.note(name, began, Some(known.clone()));
        Ok(known)
    }

    pub fn forget_bucket(&self, name: &str) {
        self.shared.buckets.note(name, Instant::now(), None);
    }
}
