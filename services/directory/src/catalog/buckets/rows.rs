//! Reading and committing the rows of the buckets' tables.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{BucketId, Sequence};
pub use hayloft_common::protocol::buckets::{Decided, Stop};
use hayloft_common::protocol::buckets::{Fence, Refusal};
use hayloft_common::protocol::encoding::{Encoding, checked, with_checksum};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::keys::{self, FENCES};
use crate::metadata::{Batch, Engine, Outcome, schema};

const FENCES_REMEMBERED_MAX: usize = 1024;

/// Parts the faults from the refusals, as the protocol has them.
pub fn decision<T>(outcome: Decided<T>) -> Result<Result<T, Refusal>, Fault> {
    match outcome {
        Ok(value) => Ok(Ok(value)),
        Err(Stop::Refused(refusal)) => Ok(Err(refusal)),
        Err(Stop::Failed(fault)) => Err(fault),
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    with_checksum(
        Encoding::Named.write(value, Vec::with_capacity(256)).expect("plain data always encodes"),
    )
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    checked(bytes).and_then(|row| Encoding::Named.read(row).ok()).ok_or_else(schema::unreadable)
}

/// The little of a bucket that each write reads.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FenceRow {
    pub revision: Sequence,
    pub has_lock: bool,
    pub quota_bytes: Option<u64>,
    /// A random number, while a delete is seeing that the bucket is empty. Any write clears it.
    pub closing: Option<u64>,
}

/// A bucket's fence as it was last read: its revision, and its stored bytes if it had any.
type Remembered = (Sequence, Option<Vec<u8>>);

#[derive(Clone)]
pub struct Rows {
    pub engine: Arc<dyn Engine>,
    has_changed: Arc<AtomicBool>,
    has_one_catalog: Arc<AtomicBool>,
    /// Only those with no lock and no quota, so that one which is out of date refuses nothing.
    fences: Arc<Mutex<HashMap<BucketId, Remembered>>>,
}

impl Rows {
    pub fn new(engine: Arc<dyn Engine>, has_changed: Arc<AtomicBool>) -> Self {
        Self { engine, has_changed, has_one_catalog: Arc::default(), fences: Arc::default() }
    }

    /// Whether the cluster's format has risen that far. If not, `batch` is made to depend on that.
    pub async fn has_one_catalog(&self, batch: &mut Batch) -> Result<bool, Fault> {
        if self.has_one_catalog.load(Ordering::Relaxed) {
            return Ok(true);
        }
        let stored = self.engine.get(schema::format()).await?;
        let format: Option<Format> = stored.as_deref().map(schema::decode).transpose()?;
        if format < Some(Format::ONE_CATALOG) {
            batch.expect(schema::format(), stored);
            return Ok(false);
        }
        self.has_one_catalog.store(true, Ordering::Relaxed);
        Ok(true)
    }

    /// For what a Directory of 0.2.0 would misread in `photos`.
    pub async fn require_one_catalog(&self) -> Decided<()> {
        let has_one = self.has_one_catalog(&mut Batch::default()).await?;
        if has_one { Ok(()) } else { Err(Refusal::AwaitsUpgrade.into()) }
    }

    pub async fn get<T: DeserializeOwned>(&self, key: Vec<u8>) -> Result<Option<T>, Fault> {
        self.engine.get(key).await?.as_deref().map(decode).transpose()
    }

    /// Reads a value, and makes `batch` depend on its staying so.
    pub async fn watch<T: DeserializeOwned>(
        &self,
        batch: &mut Batch,
        key: Vec<u8>,
    ) -> Result<Option<T>, Fault> {
        let stored = self.engine.get(key.clone()).await?;
        let value = stored.as_deref().map(decode).transpose();
        batch.expect(key, stored);
        value
    }

    pub async fn scan<T: DeserializeOwned>(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, T)>, Fault> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let pairs = self.engine.scan(range, limit).await?;
        pairs.into_iter().map(|(key, value)| Ok((key, decode(&value)?))).collect()
    }

    /// Says whether its conditions held.
    pub async fn commit(&self, batch: Batch) -> Result<bool, Fault> {
        let outcome = self.engine.commit(batch).await;
        self.has_changed.store(true, Ordering::Relaxed);
        Ok(outcome? == Outcome::Committed)
    }

    /// Makes `batch` depend on the bucket's being as the caller saw it.
    pub async fn fence(
        &self,
        batch: &mut Batch,
        Fence { bucket, revision }: Fence,
    ) -> Decided<FenceRow> {
        let key = keys::by_bucket(FENCES, bucket);
        let stored = self.engine.get(key.clone()).await.map_err(Fault::from)?;
        let is_built_in = [BucketId::PHOTOS, BucketId::RESUMABLE].contains(&bucket);
        let row: Option<FenceRow> = stored.as_deref().map(decode).transpose()?;
        let row = row.or(is_built_in.then(FenceRow::default));
        self.remember(bucket, row, &stored);
        batch.expect(key.clone(), stored);
        let row = row.filter(|row| row.revision == revision).ok_or(Refusal::BucketChanged)?;
        if row.closing.is_some() {
            batch.put(key, encode(&FenceRow { closing: None, ..row }));
        }
        Ok(row)
    }

    fn remember(&self, bucket: BucketId, row: Option<FenceRow>, stored: &Option<Vec<u8>>) {
        let mut fences = self.fences.lock();
        match row {
            Some(FenceRow { revision, has_lock: false, quota_bytes: None, closing: None }) => {
                if fences.len() >= FENCES_REMEMBERED_MAX {
                    fences.clear();
                }
                fences.insert(bucket, (revision, stored.clone()));
            }
            _ => _ = fences.remove(&bucket),
        }
    }

    pub fn forget_fence(&self, bucket: BucketId) {
        self.fences.lock().remove(&bucket);
    }

    /// Like [`Self::fence`], with no read if the fence was lately seen so. Only the commit checks it.
    pub async fn fence_from_memory(&self, batch: &mut Batch, fence: Fence) -> Decided<FenceRow> {
        let remembered = self.fences.lock().get(&fence.bucket).cloned();
        let Some((revision, stored)) = remembered.filter(|it| it.0 == fence.revision) else {
            return self.fence(batch, fence).await;
        };
        batch.expect(keys::by_bucket(FENCES, fence.bucket), stored);
        Ok(FenceRow { revision, ..FenceRow::default() })
    }

    /// Spares a writer a needle that its commit would refuse, and costs it no read. A change at another
    /// Directory shows only once a commit has failed on it.
    pub async fn check_before_write(&self, fence: Fence) -> Decided<()> {
        self.fence_from_memory(&mut Batch::default(), fence).await.map(drop)
    }

    pub async fn check(&self, fence: Fence) -> Decided<()> {
        self.fence(&mut Batch::default(), fence).await.map(drop)
    }
}
