//! The map from key to address. It uses only `metadata`.
//!
//! Invariants, each kept by a single commit:
//! - A row and the owner entry of its needle come and go together.
//! - A needle that loses its row to a replacement, or to a delete by key, is queued for deletion.
//! - A claimed needle cannot be bound at the version claimed, or an earlier one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::added;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::key::{Key, Namespace};
use hayloft_common::model::needle::Version;
use hayloft_common::protocol::directory::{
    BindRequest, Bound, ListRequest, Listing, PAGE_ROWS_MAX, ReleaseRequest, Row,
};
use serde::{Deserialize, Serialize};

use crate::metadata::schema::{self, OWNERS, QUEUE, TRIES_MAX, decode, encode};
use crate::metadata::{Batch, Engine, Outcome};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Owner {
    Key(Namespace, Key),
    Claimed(Version),
}

/// Why a needle is to be deleted. It stays if it has moved past `version`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deletion {
    pub version: Version,
    /// No key was found for it, as opposed to its key having been given another photo.
    pub is_orphan: bool,
    #[serde(default, with = "added")]
    pub is_purge: bool,
}

#[derive(Clone, Debug)]
pub struct QueuedDeletion {
    pub volume: VolumeId,
    pub needle: NeedleId,
    pub deletion: Deletion,
}

pub struct Catalog {
    engine: Arc<dyn Engine>,
    has_changed: AtomicBool,
}

fn owner_key(address: Address) -> Vec<u8> {
    schema::by_needle(OWNERS, address.volume, address.needle)
}

impl Catalog {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        Self { engine, has_changed: AtomicBool::new(false) }
    }

    /// Whether a key has changed since this was last asked.
    pub fn take_changed(&self) -> bool {
        self.has_changed.swap(false, Ordering::Relaxed)
    }

    async fn commit_key(&self, batch: Batch) -> Result<bool, Fault> {
        let outcome = self.engine.commit(batch).await;
        self.has_changed.store(true, Ordering::Relaxed);
        Ok(outcome? == Outcome::Committed)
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

    pub async fn row(&self, key: &Key) -> Result<Option<Row>, Fault> {
        Ok(self.row_even_expired(key).await?.filter(|row| !row.is_expired()))
    }

    pub async fn row_even_expired(&self, key: &Key) -> Result<Option<Row>, Fault> {
        self.engine.get(schema::row(key.as_str())).await?.as_deref().map(decode).transpose()
    }

    pub async fn list(&self, request: ListRequest) -> Result<Listing, Fault> {
        let limit = request.limit.clamp(1, PAGE_ROWS_MAX);
        let mut range = schema::under(schema::row(&request.prefix));
        if let Some(after) = &request.after {
            range.start = range.start.max(schema::after(schema::row(after)));
        }
        let parse = |(key, value): &(Vec<u8>, Vec<u8>)| {
            let key =
                str::from_utf8(&key[schema::row("").len()..]).ok().and_then(|key| key.parse().ok());
            Ok((key.ok_or_else(schema::unreadable)?, decode(value)?))
        };
        let pairs = self.engine.scan(range, limit + 1).await?;
        let mut rows: Vec<(Key, Row)> =
            pairs.iter().take(limit).map(parse).collect::<Result<_, Fault>>()?;
        let next = rows.last().filter(|_| pairs.len() > limit).map(|(key, _)| key.clone());
        rows.retain(|(_, row)| !row.is_expired());
        Ok(Listing { rows, next })
    }

    /// With `is_guess`, no user asked for this, and so what it replaces counts as an orphan.
    pub async fn bind(
        &self,
        BindRequest { key, row, expect }: BindRequest,
        is_guess: bool,
    ) -> Result<Bound, Fault> {
        let row_key = schema::row(key.as_str());
        for attempt in 0..TRIES_MAX {
            let mut batch = Batch::default();
            // A new key has no row and a fresh upload no owner, so the first try does not look.
            let stored: Option<Row> = if attempt == 0 && expect.is_none() {
                batch.expect(row_key.clone(), None);
                None
            } else {
                self.watch(&mut batch, row_key.clone()).await?
            };
            if stored
                .as_ref()
                .is_some_and(|it| it.address == row.address && it.version >= row.version)
            {
                return Ok(Bound::Done);
            }
            let other = stored.filter(|stored| stored.address != row.address);
            let held = other.clone().filter(|other| !other.is_expired());
            if held.as_ref().map(|held| held.address) != expect {
                return Ok(Bound::Unexpected);
            }
            if attempt == 0 {
                batch.expect(owner_key(row.address), None);
            } else if let Some(Owner::Claimed(version)) =
                self.watch(&mut batch, owner_key(row.address)).await?
                && version >= row.version
            {
                return Ok(Bound::Claimed);
            }
            let owner = Owner::Key(Namespace::default(), key.clone());
            batch.put(row_key.clone(), encode(&row)).put(owner_key(row.address), encode(&owner));
            if let Some(Row { address, version, .. }) = other {
                let queued = schema::by_needle(QUEUE, address.volume, address.needle);
                let deletion = Deletion { version, is_orphan: is_guess, is_purge: false };
                batch.delete(owner_key(address)).put(queued, encode(&deletion));
            }
            if self.commit_key(batch).await? {
                return Ok(Bound::Done);
            }
        }
        Err(schema::contended())
    }

    /// Removes a key if it names that address, and queues the address for deletion. Says whether it did.
    pub async fn release(
        &self,
        ReleaseRequest { key, address, is_purge }: ReleaseRequest,
    ) -> Result<bool, Fault> {
        let row_key = schema::row(key.as_str());
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            let row: Option<Row> = self.watch(&mut batch, row_key.clone()).await?;
            let Some(Row { version, .. }) = row.filter(|row| row.address == address) else {
                return Ok(false);
            };
            let queued = schema::by_needle(QUEUE, address.volume, address.needle);
            batch.delete(row_key.clone()).delete(owner_key(address));
            batch.put(queued, encode(&Deletion { version, is_orphan: false, is_purge }));
            if self.commit_key(batch).await? {
                return Ok(true);
            }
        }
        Err(schema::contended())
    }

    /// Removes `key` if it names that needle, and was bound before `deleted_at`.
    pub async fn unbind(
        &self,
        key: &Key,
        needle: (VolumeId, NeedleId),
        deleted_at: Version,
    ) -> Result<(), Fault> {
        let row_key = schema::row(key.as_str());
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            let row: Option<Row> = self.watch(&mut batch, row_key.clone()).await?;
            let names_it = |row: &Row| (row.address.volume, row.address.needle) == needle;
            let Some(row) = row.filter(|row| names_it(row) && row.version < deleted_at) else {
                return Ok(());
            };
            batch.delete(row_key.clone()).delete(owner_key(row.address));
            if self.commit_key(batch).await? {
                return Ok(());
            }
        }
        Err(schema::contended())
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

    /// Queues a needle for deletion and bars it from being bound, unless it has a key by now or
    /// is queued already. Says whether it did.
    pub async fn claim(
        &self,
        volume: VolumeId,
        needle: NeedleId,
        version: Version,
    ) -> Result<bool, Fault> {
        let [owner, queued] = [OWNERS, QUEUE].map(|table| schema::by_needle(table, volume, needle));
        let mut batch = Batch::default();
        if let Some(Owner::Key(..)) = self.watch(&mut batch, owner.clone()).await? {
            return Ok(false);
        }
        batch.expect(queued.clone(), None).put(owner, encode(&Owner::Claimed(version)));
        batch.put(queued, encode(&Deletion { version, is_orphan: true, is_purge: false }));
        Ok(self.engine.commit(batch).await? == Outcome::Committed)
    }

    /// Drops the claim on a needle that is gone for good, which no upload can be about to bind.
    pub async fn drop_claim(
        &self,
        volume: VolumeId,
        needle: NeedleId,
        version: Version,
    ) -> Result<(), Fault> {
        let (owner, mut batch) = (schema::by_needle(OWNERS, volume, needle), Batch::default());
        batch.expect(owner.clone(), Some(encode(&Owner::Claimed(version)))).delete(owner);
        Ok(self.engine.commit(batch).await.map(drop)?)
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

#[cfg(test)]
mod tests {
    use hayloft_common::model::ids::{Cookie, Epoch};

    use super::*;
    use crate::metadata::Redb;

    fn request(needle: u64, version: Version) -> BindRequest {
        let (checksum, data_bytes, content_type, sizes, created, expires) = Default::default();
        let (cookie, needle) = (Cookie(1), NeedleId(needle));
        let address = Address { volume: VolumeId(1), needle, cookie };
        let row = Row {
            cookie,
            address,
            version,
            checksum,
            data_bytes,
            content_type,
            sizes,
            created,
            expires,
        };
        BindRequest { key: needle.to_string().parse().unwrap(), row, expect: None }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_claim_and_a_late_bind_never_both_succeed() {
        let folder = tempfile::tempdir().unwrap();
        let catalog = Catalog::new(Arc::new(Redb::open(folder.path()).await.unwrap()));
        let first = Version::default();
        let claim =
            async |needle| catalog.claim(VolumeId(1), NeedleId(needle), first).await.unwrap();
        let bind =
            async |needle, version| catalog.bind(request(needle, version), false).await.unwrap();
        let done = Bound::Done;

        assert!(claim(1).await);
        assert_eq!(bind(1, first).await, Bound::Claimed);
        assert_eq!(bind(1, first.next(Epoch(1))).await, done, "a restore outranks the claim");
        assert!(!claim(1).await);
        assert!(claim(100).await);
        for needle in [1, 100] {
            catalog.drop_claim(VolumeId(1), NeedleId(needle), first).await.unwrap();
        }
        let owners = catalog.owners(VolumeId(1), NeedleId(0)).await.unwrap();
        assert!(matches!(owners[..], [(NeedleId(1), Owner::Key(..))]), "only a claim is dropped");
        for needle in 2..40 {
            let (is_claimed, bound) = tokio::join!(claim(needle), bind(needle, first));
            assert_eq!(bound, if is_claimed { Bound::Claimed } else { done.clone() });
        }
    }
}
