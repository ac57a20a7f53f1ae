//! Lost-and-found: uploads that have no key, and that nothing shows to be unwanted.
//!
//! Invariant: an item's needle is claimed and is not queued, so it is neither bound nor deleted until the
//! item is restored or purged.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::s3::{Bucket, ObjectKey, ObjectRow, VersionId, Versioning};
use hayloft_common::protocol::buckets::{Decided, Refusal, Stop};
use hayloft_common::protocol::lost::{LostRow, Reason};

use super::edit::Edit;
use super::rows::{Rows, encode};
use super::usage;
use super::versions::{check_photo, deletion};
use crate::catalog::owners::{Deletion, NeedleRef, Owner, enqueue, lost_key, owner_key};
use crate::metadata::Batch;
use crate::metadata::schema::{self, LOST, QUEUE, TRIES_MAX};

const COUNT_MAX: usize = 100_000;

pub struct LostAndFound(pub(super) Rows);

fn no_such_item() -> Fault {
    Fault::new(Code::NotFound, "there is no such item; see `hayloft lost-and-found list`")
}

pub(super) fn write(batch: &mut Batch, item: &LostRow) {
    batch.put(owner_key(item.row.address), schema::encode(&Owner::Claimed(item.row.bound_at)));
    batch.put(lost_key(item.row.address), encode(item));
}

/// Makes `batch` depend on the item's being as it is, and takes it out.
fn take_out(batch: &mut Batch, item: &LostRow) {
    let key = lost_key(item.row.address);
    batch.expect(key.clone(), Some(encode(item))).delete(key);
}

impl LostAndFound {
    /// Until the format number has risen, a Directory of 0.2.0 would sweep the items away.
    pub async fn is_open(&self) -> Result<bool, Fault> {
        self.0.has_one_catalog(&mut Batch::default()).await
    }

    /// Takes a live needle in, unless the catalog accounts for it. Says whether it did.
    pub async fn add(&self, item: &LostRow) -> Result<bool, Fault> {
        let address = item.row.address;
        let stored = self.0.engine.get(owner_key(address)).await?;
        match stored.as_deref().map(schema::decode).transpose()? {
            None => {}
            Some(Owner::Claimed(version)) if version < item.row.bound_at => {}
            Some(_) => return Ok(false),
        }
        let mut batch = Batch::default();
        batch.expect(owner_key(address), stored);
        batch.expect(schema::by_needle(QUEUE, address.volume, address.needle), None);
        write(&mut batch, item);
        self.0.commit(batch).await
    }

    pub async fn find(&self, (volume, needle): NeedleRef) -> Result<Option<LostRow>, Fault> {
        self.0.get(schema::by_needle(LOST, volume, needle)).await
    }

    pub async fn get(&self, needle: NeedleRef) -> Result<LostRow, Fault> {
        self.find(needle).await?.ok_or_else(no_such_item)
    }

    pub async fn page(
        &self,
        after: Option<NeedleRef>,
        limit: usize,
    ) -> Result<Vec<LostRow>, Fault> {
        let mut range = schema::under(vec![LOST]);
        if let Some((volume, needle)) = after {
            range.start = schema::after(schema::by_needle(LOST, volume, needle));
        }
        Ok(self.0.scan(range, limit).await?.into_iter().map(|(_, item)| item).collect())
    }

    /// It stops at 100,000.
    pub async fn count(&self) -> Result<usize, Fault> {
        Ok(self.0.engine.scan(schema::under(vec![LOST]), COUNT_MAX).await?.len())
    }

    pub async fn give_reason(&self, item: &LostRow, reason: Reason) -> Result<(), Fault> {
        let mut batch = Batch::default();
        batch.expect(lost_key(item.row.address), Some(encode(item)));
        write(&mut batch, &LostRow { reason, ..item.clone() });
        self.0.commit(batch).await.map(drop)
    }

    /// For a needle that has been deleted by its address.
    pub async fn forget(&self, needle: NeedleRef) -> Result<(), Fault> {
        let Some(item) = self.find(needle).await? else { return Ok(()) };
        let mut batch = Batch::default();
        take_out(&mut batch, &item);
        self.0.commit(batch).await.map(drop)
    }

    pub async fn purge(&self, item: &LostRow) -> Result<(), Fault> {
        let mut batch = Batch::default();
        take_out(&mut batch, item);
        enqueue(&mut batch, item.row.address, Deletion::purge(item.row.bound_at));
        if self.0.commit(batch).await? { Ok(()) } else { Err(no_such_item()) }
    }

    /// Gives it the place that it was written for, if that is free.
    pub async fn put_in_place(&self, item: &LostRow, bucket: &Bucket) -> Decided<()> {
        self.bind(item, bucket, &item.key, |edit| {
            let row = &item.row;
            let is_beneath =
                edit.current_row().is_some_and(|it| it.info.sequence == row.info.sequence);
            if is_beneath { Err(Refusal::KeyTaken.into()) } else { Ok(row.clone()) }
        })
        .await
    }

    /// Makes it the current version of a key that has none. A version that keeps its key keeps its id too.
    pub async fn restore(&self, item: &LostRow, bucket: &Bucket, key: &ObjectKey) -> Decided<()> {
        if item.row.info.is_versioned && *key == item.key {
            return self.put_in_place(item, bucket).await;
        }
        self.bind(item, bucket, key, |edit| {
            if edit.current_row().is_some_and(ObjectRow::is_visible) {
                return Err(Refusal::KeyTaken.into());
            }
            let mut row = item.row.clone();
            row.info.sequence = Sequence::after(edit.current_row().map(|it| it.info.sequence));
            row.info.is_versioned = bucket.identity.versioning == Versioning::Enabled;
            Ok(row)
        })
        .await
    }

    async fn bind(
        &self,
        item: &LostRow,
        bucket: &Bucket,
        key: &ObjectKey,
        row_for: impl Fn(&Edit<'_>) -> Decided<ObjectRow>,
    ) -> Decided<()> {
        if bucket.id() == BucketId::PHOTOS {
            check_photo(key, &item.row)?;
        }
        for _ in 0..TRIES_MAX {
            if self.get((item.row.address.volume, item.row.address.needle)).await? != *item {
                return Err(Stop::Refused(Refusal::Changed));
            }
            let mut edit = Edit::begin(&self.0, bucket.id(), key).await?;
            let fence = self.0.fence(&mut edit.batch, bucket.into()).await?;
            let row = row_for(&edit)?;
            let null =
                if row.info.is_versioned { None } else { edit.find(VersionId::Null).await? };
            match null.or(edit.at(row.info.sequence).await?) {
                Some(ended) if !ended.is_visible() && !row.info.is_versioned => {
                    edit.remove(&ended).await?;
                    edit.discard(&ended, deletion(&ended));
                }
                Some(_) => return Err(Refusal::KeyTaken.into()),
                None => {}
            }
            take_out(&mut edit.batch, item);
            edit.insert(row)?;
            // An upload that was cut off from its key has passed the quota once.
            if item.reason != Reason::Unjudged {
                usage::check_quota(&self.0, bucket.id(), fence, edit.usage.bytes).await?;
            }
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }
}
