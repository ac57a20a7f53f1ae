//! Reading and committing the rows of the buckets' tables.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, Sequence};
pub use hayloft_common::protocol::buckets::{Decided, Stop};
use hayloft_common::protocol::buckets::{Fence, Refusal};
use hayloft_common::protocol::encoding::{Encoding, checked, with_checksum};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::keys::{self, FENCES};
use crate::metadata::{Batch, Engine, Outcome, schema};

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

#[derive(Clone)]
pub struct Rows {
    pub engine: Arc<dyn Engine>,
    pub has_changed: Arc<AtomicBool>,
}

impl Rows {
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
        let stored: Option<FenceRow> = self.watch(batch, key.clone()).await?;
        let row = stored
            .or([BucketId::PHOTOS, BucketId::RESUMABLE].contains(&bucket).then(FenceRow::default));
        let row = row.filter(|row| row.revision == revision).ok_or(Refusal::BucketChanged)?;
        if row.closing.is_some() {
            batch.put(key, encode(&FenceRow { closing: None, ..row }));
        }
        Ok(row)
    }

    pub async fn check(&self, fence: Fence) -> Decided<()> {
        self.fence(&mut Batch::default(), fence).await.map(drop)
    }
}
