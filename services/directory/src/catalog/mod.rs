//! The map from bucket and key to address. It uses only `metadata`.
//!
//! Invariants, each kept by a single commit:
//! - A row and the owner entry of its needle come together. When the row goes, the needle is claimed.
//! - A needle that loses its row to a replacement, or to a delete by key, is queued for deletion.
//! - A claimed needle cannot be bound at the version claimed, or an earlier one.

pub mod buckets;
mod owners;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, BucketId, NeedleId, VolumeId};
use hayloft_common::model::needle::Version;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::labels::Object;

use self::buckets::BucketCatalog;
pub use self::owners::{Account, Deletion, NeedleRef, Owner, QueuedDeletion};
use crate::metadata::schema::{self, LOST, OWNERS, QUEUE, decode, encode};
use crate::metadata::{Batch, Engine, Outcome, stamps};

pub struct Catalog {
    engine: Arc<dyn Engine>,
    has_changed: Arc<AtomicBool>,
    pub buckets: BucketCatalog,
}

impl Catalog {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        let has_changed: Arc<AtomicBool> = Arc::default();
        Self {
            buckets: BucketCatalog::new(engine.clone(), has_changed.clone()),
            engine,
            has_changed,
        }
    }

    /// For a recovery, which replaces its rows without reading them.
    pub fn engine(&self) -> &dyn Engine {
        &*self.engine
    }

    /// Whether a key has changed since this was last asked.
    pub fn take_changed(&self) -> bool {
        self.has_changed.swap(false, Ordering::Relaxed)
    }

    /// Reads a value, and makes `batch` depend on its staying so.
    async fn watch<T: serde::de::DeserializeOwned>(
        &self,
        batch: &mut Batch,
        key: Vec<u8>,
    ) -> Result<Option<T>, Fault> {
        let stored = self.engine.get(key.clone()).await?;
        let value = stored.as_deref().map(decode).transpose();
        batch.expect(key, stored);
        value
    }

    pub async fn owner(&self, address: Address) -> Result<Option<Owner>, Fault> {
        self.engine.get(owners::owner_key(address)).await?.as_deref().map(decode).transpose()
    }

    pub async fn account_of(&self, (volume, needle): NeedleRef) -> Result<Account, Fault> {
        let stored = self.engine.get(schema::by_needle(OWNERS, volume, needle)).await?;
        let (bucket, key, sequence) = match stored.as_deref().map(decode).transpose()? {
            None => return Ok(Account::None),
            Some(Owner::Bucket(_) | Owner::Upload) => return Ok(Account::Reserved),
            Some(Owner::Claimed(version)) => {
                let item = self.buckets.lost.find((volume, needle)).await?;
                return Ok(item.map_or(Account::Released(version), Account::Shelved));
            }
            Some(Owner::Key(_, key)) => (BucketId::PHOTOS, (&key).into(), None),
            Some(Owner::Object(bucket, key, sequence)) => (bucket, key, Some(sequence)),
        };
        let row = self.buckets.versions.at(bucket, &key, sequence).await?;
        let row = row.filter(|row| (row.address.volume, row.address.needle) == (volume, needle));
        Ok(row.map_or(Account::None, |row| Account::Bound(Object { bucket, key, row })))
    }

    /// Whether it has left its key on record, or is in lost-and-found, unless it moves past `version`.
    pub async fn is_claimed(&self, address: Address, version: Version) -> Result<bool, Fault> {
        Ok(
            matches!(self.owner(address).await?, Some(Owner::Claimed(claimed)) if claimed >= version),
        )
    }

    /// Takes a needle that has been deleted from its owner, unless that was given it later.
    pub async fn unbind(
        &self,
        owner: &Owner,
        (volume, id): (VolumeId, NeedleId),
        deleted_at: Version,
    ) -> Result<(), Fault> {
        let BucketCatalog { versions, registry, lost, .. } = &self.buckets;
        match *owner {
            Owner::Key(_, ref key) => {
                versions.unbind(BucketId::PHOTOS, &key.into(), None, (volume, id), deleted_at).await
            }
            Owner::Object(bucket, ref key, sequence) => {
                versions.unbind(bucket, key, Some(sequence), (volume, id), deleted_at).await
            }
            Owner::Bucket(bucket) => registry.forget_needle(bucket, id).await,
            Owner::Claimed(version) if version < deleted_at => lost.forget((volume, id)).await,
            Owner::Claimed(_) | Owner::Upload => Ok(()),
        }
    }

    /// The first page of owners in a volume after that needle.
    pub async fn owners(
        &self,
        volume: VolumeId,
        after: NeedleId,
    ) -> Result<Vec<(NeedleId, Owner)>, Fault> {
        let start = schema::after(schema::by_needle(OWNERS, volume, after));
        let range = start..schema::under(schema::by_volume(OWNERS, volume)).end;
        let parse =
            |(key, value): (Vec<u8>, Vec<u8>)| Ok((schema::needle_of(&key)?.1, decode(&value)?));
        self.engine.scan(range, PAGE_ROWS_MAX).await?.into_iter().map(parse).collect()
    }

    /// Queues a needle for deletion and bars it from being bound, unless it has a key by now, is in
    /// lost-and-found or is queued already. Says whether it did.
    pub async fn claim(
        &self,
        volume: VolumeId,
        needle: NeedleId,
        version: Version,
    ) -> Result<bool, Fault> {
        let [owner, queued] = [OWNERS, QUEUE].map(|table| schema::by_needle(table, volume, needle));
        let mut batch = Batch::default();
        if !matches!(self.watch(&mut batch, owner.clone()).await?, None | Some(Owner::Claimed(_))) {
            return Ok(false);
        }
        batch.expect(schema::by_needle(LOST, volume, needle), None);
        batch.expect(queued.clone(), None).put(owner, encode(&Owner::Claimed(version)));
        batch.put(queued, encode(&Deletion { version, is_orphan: true, is_purge: false }));
        Ok(self.engine.commit(batch).await? == Outcome::Committed)
    }

    /// For a needle that has been gone for longer than a write can be on its way.
    pub async fn drop_claim(
        &self,
        volume: VolumeId,
        needle: NeedleId,
        version: Version,
    ) -> Result<(), Fault> {
        let owner = schema::by_needle(OWNERS, volume, needle);
        let mut batch = Batch::default();
        batch.delete(stamps::key_of(&owner));
        batch.expect(owner.clone(), Some(encode(&Owner::Claimed(version)))).delete(owner);
        batch.delete(schema::by_needle(LOST, volume, needle));
        Ok(self.engine.commit(batch).await.map(drop)?)
    }

    /// Whether the needle is to be deleted, unless it moves past `version`.
    pub async fn is_queued(&self, address: Address, version: Version) -> Result<bool, Fault> {
        let queued =
            self.engine.get(schema::by_needle(QUEUE, address.volume, address.needle)).await?;
        Ok(queued
            .as_deref()
            .map(decode::<Deletion>)
            .transpose()?
            .is_some_and(|it| it.version >= version))
    }

    /// The first page of the deletion queue from `first` on.
    pub async fn queued(&self, first: VolumeId) -> Result<Vec<QueuedDeletion>, Fault> {
        let range = schema::by_volume(QUEUE, first)..schema::under(vec![QUEUE]).end;
        let parse = |(key, value): (Vec<u8>, Vec<u8>)| {
            let (volume, needle) = schema::needle_of(&key)?;
            Ok(QueuedDeletion { volume, needle, deletion: decode(&value)? })
        };
        self.engine.scan(range, PAGE_ROWS_MAX).await?.into_iter().map(parse).collect()
    }

    /// Does nothing if any of them has been queued again since; they then all come round again.
    pub async fn dequeue(&self, done: &[QueuedDeletion]) -> Result<(), Fault> {
        let mut batch = Batch::default();
        for queued in done {
            let key = schema::by_needle(QUEUE, queued.volume, queued.needle);
            batch.expect(key.clone(), Some(encode(&queued.deletion))).delete(key);
        }
        self.engine.commit(batch).await?;
        Ok(())
    }
}
