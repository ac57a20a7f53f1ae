//! The map from key to address. It uses only `metadata`.
//!
//! Invariants, each kept by a single commit:
//! - A row and the owner entry of its needle come and go together.
//! - A needle that loses its row to a replacement, or to a delete by key, is queued for deletion.
//! - A claimed needle cannot be bound at the version claimed, or an earlier one.

pub mod buckets;
mod owners;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::key::{Key, Namespace};
use hayloft_common::model::needle::Version;
use hayloft_common::protocol::buckets::{Decided, Refusal, UploadRef};
use hayloft_common::protocol::directory::{
    BindRequest, Bound, ListRequest, Listing, PAGE_ROWS_MAX, ReleaseRequest, Row,
};

use self::buckets::BucketCatalog;
use self::owners::owner_key;
pub use self::owners::{Deletion, Owner, QueuedDeletion};
use crate::metadata::schema::{self, OWNERS, QUEUE, TRIES_MAX, decode, encode};
use crate::metadata::{Batch, Engine, Outcome};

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
    pub async fn bind(&self, request: BindRequest, is_guess: bool) -> Result<Bound, Fault> {
        for attempt in 0..TRIES_MAX {
            if let Some(bound) =
                self.try_bind(Batch::default(), request.clone(), is_guess, attempt == 0).await?
            {
                return Ok(bound);
            }
        }
        Err(schema::contended())
    }

    /// Ends an upload to `photos` and binds its key, in one commit.
    pub async fn bind_upload(&self, upload: &UploadRef, request: BindRequest) -> Decided<()> {
        let mut batch = Batch::default();
        let is_done = self.buckets.uploads.finish(&mut batch, upload, request.row.address).await?
            && self.try_bind(batch, request, false, false).await? == Some(Bound::Done);
        if is_done { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    pub async fn close_upload(
        &self,
        upload: &UploadRef,
        outcome: bytes::Bytes,
        request: Option<BindRequest>,
    ) -> Decided<()> {
        let batch = self.buckets.uploads.closing(upload, outcome).await?;
        let is_done = match request {
            Some(request) => {
                self.try_bind(batch, request, false, false).await? == Some(Bound::Done)
            }
            None => self.commit_key(batch).await?,
        };
        if is_done { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    /// Commits `batch` with it. `None` if a condition has failed.
    async fn try_bind(
        &self,
        mut batch: Batch,
        BindRequest { key, row, expect }: BindRequest,
        is_guess: bool,
        is_first_try: bool,
    ) -> Result<Option<Bound>, Fault> {
        let row_key = schema::row(key.as_str());
        // A new key has no row and a fresh upload no owner, so the first try does not look.
        let stored: Option<Row> = if is_first_try && expect.is_none() {
            batch.expect(row_key.clone(), None);
            None
        } else {
            self.watch(&mut batch, row_key.clone()).await?
        };
        if stored.as_ref().is_some_and(|it| it.address == row.address && it.version >= row.version)
        {
            return Ok(Some(Bound::Done));
        }
        let other = stored.filter(|stored| stored.address != row.address);
        let held = other.clone().filter(|other| !other.is_expired());
        if held.as_ref().map(|held| held.address) != expect {
            return Ok(Some(Bound::Unexpected));
        }
        if is_first_try {
            batch.expect(owner_key(row.address), None);
        } else if let Some(Owner::Claimed(version)) =
            self.watch(&mut batch, owner_key(row.address)).await?
            && version >= row.version
        {
            return Ok(Some(Bound::Claimed));
        }
        let owner = Owner::Key(Namespace::default(), key.clone());
        batch.put(row_key.clone(), encode(&row)).put(owner_key(row.address), encode(&owner));
        if let Some(Row { address, version, .. }) = other {
            let queued = schema::by_needle(QUEUE, address.volume, address.needle);
            let deletion = Deletion { version, is_orphan: is_guess, is_purge: false };
            batch.delete(owner_key(address)).put(queued, encode(&deletion));
        }
        Ok(self.commit_key(batch).await?.then_some(Bound::Done))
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
        if !matches!(self.watch(&mut batch, owner.clone()).await?, None | Some(Owner::Claimed(_))) {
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
            digests: None,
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
