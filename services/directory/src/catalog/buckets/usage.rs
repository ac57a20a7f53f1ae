//! What each bucket holds. Writes that are committed together add a row with their change, so that
//! writers never contend for a counter, and a job adds those rows in.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, random_u64};
use hayloft_common::model::s3::{ObjectRow, Usage};
use hayloft_common::protocol::buckets::Refusal;

use super::keys::{self, FENCES, USAGE, USAGE_CHANGES, by_bucket};
use super::rows::{Decided, FenceRow, Rows, encode};
use crate::metadata::{Batch, Pair, Summand, schema};

const CHANGES_PER_COMMIT: usize = 1000;

pub struct Ledger(pub(super) Rows);

pub fn of(row: &ObjectRow) -> Usage {
    Usage { objects: i64::from(!row.info.is_delete_marker), bytes: row.bytes as i64 }
}

pub fn record(batch: &mut Batch, bucket: BucketId, change: Usage) {
    assert!(batch.summand.is_none(), "a commit changes the usage once");
    if change != Usage::default() {
        let amounts = [change.objects, change.bytes];
        batch.summand = Some(Summand { sum: bucket.0, amounts, to_row: change_row });
    }
}

fn change_row(bucket: u64, [objects, bytes]: [i64; 2]) -> Pair {
    let key = [by_bucket(USAGE_CHANGES, BucketId(bucket)), random_u64().to_be_bytes().into()];
    (key.concat(), encode(&Usage { objects, bytes }))
}

/// Writes that race can pass the quota together.
pub async fn check_quota(
    rows: &Rows,
    bucket: BucketId,
    fence: FenceRow,
    more_bytes: i64,
) -> Decided<()> {
    match fence.quota_bytes.filter(|_| more_bytes > 0) {
        Some(quota)
            if (Ledger(rows.clone()).of(bucket).await?.bytes + more_bytes).max(0) as u64
                > quota =>
        {
            Err(Refusal::OverQuota.into())
        }
        _ => Ok(()),
    }
}

impl Ledger {
    pub async fn of(&self, bucket: BucketId) -> Result<Usage, Fault> {
        let mut total = self.total(bucket).await?;
        for _ in 0..schema::TRIES_MAX {
            let changes = self
                .0
                .scan::<Usage>(schema::under(by_bucket(USAGE_CHANGES, bucket)), usize::MAX)
                .await?;
            let before = std::mem::replace(&mut total, self.total(bucket).await?);
            if before == total {
                for (_, change) in changes {
                    total += change;
                }
                break;
            }
        }
        Ok(total)
    }

    async fn total(&self, bucket: BucketId) -> Result<Usage, Fault> {
        Ok(self.0.get(by_bucket(USAGE, bucket)).await?.unwrap_or_default())
    }

    /// Every bucket's, without the changes of the last second or so.
    pub async fn totals(&self) -> Result<Vec<(BucketId, Usage)>, Fault> {
        let totals = self.0.scan(schema::under(vec![USAGE]), usize::MAX).await?;
        totals.into_iter().map(|(key, usage)| Ok((keys::bucket_of(&key)?, usage))).collect()
    }

    /// Adds in a page of changes from `start`, and says where the next page starts.
    pub async fn fold(&self, start: Option<Vec<u8>>) -> Result<Option<Vec<u8>>, Fault> {
        let table = schema::under(vec![USAGE_CHANGES]);
        let changes = self
            .0
            .scan::<Usage>(start.unwrap_or(table.start)..table.end, CHANGES_PER_COMMIT)
            .await?;
        for of_bucket in changes.chunk_by(|one, next| one.0.get(..9) == next.0.get(..9)) {
            let bucket = keys::bucket_of(&of_bucket[0].0)?;
            let mut batch = Batch::default();
            let mut total: Usage =
                self.0.watch(&mut batch, by_bucket(USAGE, bucket)).await?.unwrap_or_default();
            for (key, change) in of_bucket {
                total += *change;
                batch.expect(key.clone(), Some(encode(change))).delete(key.clone());
            }
            if bucket == BucketId::PHOTOS
                || self.0.watch::<FenceRow>(&mut batch, by_bucket(FENCES, bucket)).await?.is_some()
            {
                batch.put(by_bucket(USAGE, bucket), encode(&total));
            }
            self.0.commit(batch).await?;
        }
        Ok(changes.get(CHANGES_PER_COMMIT - 1).map(|(last, _)| schema::after(last.clone())))
    }
}
