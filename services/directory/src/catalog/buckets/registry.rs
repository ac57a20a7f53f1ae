//! Which buckets there are.

use std::collections::BTreeMap;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, BucketId, NeedleId, Sequence, random_u64};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{Bucket, Identity, PHOTOS, Settings, Versioning};
use hayloft_common::protocol::buckets::{BucketRef, Fence, Refusal, SaveBucket};

use super::aspects::{self, Aspect};
use super::keys::{self, BUCKETS, CURRENT, FENCES, NAMES, NONCURRENT, USAGE, by_bucket};
use super::rows::{Decided, FenceRow, Rows, encode};
use crate::catalog::owners::{Deletion, Owner, disown, owner_key};
use crate::metadata::schema::{self, TRIES_MAX};
use crate::metadata::{Batch, stamps};

const BUCKETS_MAX: usize = 10_000;

pub struct Registry(pub(super) Rows);

/// Gives it a new revision, and writes all of it but its name.
pub(super) fn write(batch: &mut Batch, bucket: &mut Bucket) {
    bucket.revision = Sequence::after(Some(bucket.revision));
    let fence = FenceRow {
        revision: bucket.revision,
        has_lock: bucket.identity.lock.is_some(),
        quota_bytes: bucket.settings.quota_bytes,
        closing: None,
    };
    batch
        .put(by_bucket(BUCKETS, bucket.id()), encode(bucket))
        .put(by_bucket(FENCES, bucket.id()), encode(&fence));
    if let Some(needle) = bucket.needle {
        batch.put(owner_key(needle), schema::encode(&Owner::Bucket(bucket.id())));
    }
}

fn name_key(name: &str) -> Vec<u8> {
    schema::by_name(NAMES, name)
}

impl Registry {
    pub async fn get(&self, wanted: BucketRef) -> Result<Option<Bucket>, Fault> {
        let id = match wanted {
            BucketRef::Id(id) => Some(id),
            BucketRef::Name(name) if name == PHOTOS => Some(BucketId::PHOTOS),
            BucketRef::Name(name) => self.0.get(name_key(&name)).await?.map(|it: Identity| it.id),
        };
        let Some(id) = id else { return Ok(None) };
        Ok(self
            .0
            .get(by_bucket(BUCKETS, id))
            .await?
            .or((id == BucketId::PHOTOS).then(Bucket::photos)))
    }

    /// In order of name, without `photos`.
    pub async fn identities(&self) -> Result<Vec<Identity>, Fault> {
        Ok(self
            .0
            .scan(schema::under(vec![NAMES]), usize::MAX)
            .await?
            .into_iter()
            .map(|(_, it)| it)
            .collect())
    }

    /// In order of name, with `photos`.
    pub async fn all_identities(&self) -> Result<Vec<Identity>, Fault> {
        let mut identities = self.identities().await?;
        identities.push(self.photos().await?.identity);
        identities.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(identities)
    }

    /// Those whose usage is shown. A cluster that only uses the native API shows no bucket.
    pub async fn accounted_identities(&self) -> Result<Vec<Identity>, Fault> {
        if self.photos().await?.has_rules_for_objects() {
            return self.all_identities().await;
        }
        self.identities().await
    }

    pub async fn photos(&self) -> Result<Bucket, Fault> {
        Ok(self.0.get(by_bucket(BUCKETS, BucketId::PHOTOS)).await?.unwrap_or_else(Bucket::photos))
    }

    pub async fn save(&self, SaveBucket { bucket, is_new }: SaveBucket) -> Decided<Bucket> {
        if is_new && self.identities().await?.len() >= BUCKETS_MAX {
            return Err(Refusal::TooManyBuckets.into());
        }
        if bucket.is_photos() && bucket.identity.lock.is_some() {
            return Err(Fault::bad_request("the bucket photos cannot be locked").into());
        }
        if bucket.is_photos() && bucket.has_rules_for_objects() {
            self.0.require_one_catalog().await?;
        }
        let name = name_key(&bucket.identity.name);
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            let mut bucket = bucket.clone();
            let before: Option<Bucket> = self.0.get(by_bucket(BUCKETS, bucket.id())).await?;
            if !is_new {
                self.0.fence(&mut batch, Fence::from(&bucket)).await?;
                if before.as_ref().is_some_and(|it| it.revision != bucket.revision) {
                    return Err(Refusal::BucketChanged.into());
                }
            } else if self.0.watch::<Identity>(&mut batch, name.clone()).await?.is_some() {
                return Err(Refusal::BucketExists.into());
            }
            aspects::note_changes(&mut batch, before.as_ref(), &bucket);
            let replaced = before.and_then(|it| it.needle);
            if let Some(needle) = bucket.needle.filter(|&needle| Some(needle) != replaced) {
                if self.0.engine.get(owner_key(needle)).await.map_err(Fault::from)?.is_some() {
                    return Err(Refusal::Claimed.into());
                }
                batch.expect(owner_key(needle), None);
                if let Some(replaced) = replaced {
                    disown(&mut batch, replaced, Deletion::purge(Version::default()));
                }
            }
            write(&mut batch, &mut bucket);
            if !bucket.is_photos() {
                batch.put(name.clone(), encode(&bucket.identity));
            }
            if self.0.commit(batch).await? {
                self.0.forget_fence(bucket.id());
                return Ok(bucket);
            }
        }
        Err(schema::contended().into())
    }

    pub(super) async fn is_empty(&self, bucket: BucketId) -> Result<bool, Fault> {
        Ok(self.0.engine.scan(schema::under(by_bucket(CURRENT, bucket)), 1).await?.is_empty())
    }

    /// Marks it as closing, sees that it is empty, and removes it unless a write has cleared the mark.
    pub async fn delete(&self, fence: Fence) -> Decided<()> {
        let key = by_bucket(FENCES, fence.bucket);
        for _ in 0..TRIES_MAX {
            let mut marking = Batch::default();
            let closing = encode(&FenceRow {
                closing: Some(random_u64()),
                ..self.0.fence(&mut marking, fence).await?
            });
            marking.put(key.clone(), closing.clone());
            if !self.0.commit(marking).await? {
                continue;
            }
            if !self.is_empty(fence.bucket).await? {
                return Err(Refusal::BucketNotEmpty.into());
            }
            let bucket =
                self.get(BucketRef::Id(fence.bucket)).await?.ok_or(Refusal::BucketChanged)?;
            let mut batch = Batch::default();
            stamps::note_change(&mut batch, &Aspect::Existence.subject(fence.bucket));
            batch.expect(key.clone(), Some(closing)).delete(name_key(&bucket.identity.name));
            for table in [BUCKETS, FENCES, USAGE] {
                _ = batch.delete(by_bucket(table, fence.bucket));
            }
            if let Some(needle) = bucket.needle {
                disown(&mut batch, needle, Deletion::purge(Version::default()));
            }
            if self.0.commit(batch).await? {
                self.0.forget_fence(fence.bucket);
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }
}

/// For a rebuild, during which nothing else writes.
impl Registry {
    /// Takes a needle's word, unless the bucket has a newer one.
    pub async fn adopt(&self, identity: Identity, needle: Address) -> Result<(), Fault> {
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            let held: Option<Bucket> =
                self.0.watch(&mut batch, by_bucket(BUCKETS, identity.id)).await?;
            let mut bucket = held.unwrap_or_else(|| Bucket::new(identity.clone(), None));
            if bucket.needle.is_some() && bucket.identity.sequence >= identity.sequence {
                return Ok(());
            }
            if let Some(older) = bucket.needle.replace(needle) {
                disown(&mut batch, older, Deletion::purge(Version::default()));
            }
            bucket.identity = identity.clone();
            write(&mut batch, &mut bucket);
            if self.0.commit(batch).await? {
                return Ok(());
            }
        }
        Err(schema::contended())
    }

    /// Notes that a bucket's needle has been deleted. A newer one may yet be found.
    pub async fn forget_needle(&self, id: BucketId, needle: NeedleId) -> Result<(), Fault> {
        let mut batch = Batch::default();
        let held: Option<Bucket> = self.0.watch(&mut batch, by_bucket(BUCKETS, id)).await?;
        let Some(mut bucket) = held else { return Ok(()) };
        let Some(address) = bucket.needle.take_if(|it| it.needle == needle) else { return Ok(()) };
        write(batch.delete(owner_key(address)), &mut bucket);
        self.0.commit(batch).await.map(drop)
    }

    /// Names every bucket that has a needle or objects, and closes it to all but its owner. It can
    /// be repeated.
    pub async fn conclude_rebuild(&self) -> Result<(), Fault> {
        let held = self.0.scan::<Bucket>(schema::under(vec![BUCKETS]), usize::MAX).await?;
        let mut buckets: BTreeMap<BucketId, (bool, Bucket)> =
            held.into_iter().map(|(_, it)| (it.id(), (false, it))).collect();
        let mut range = schema::under(vec![CURRENT]);
        while let Some((key, _)) = self.0.engine.scan(range.clone(), 1).await?.pop() {
            let id = keys::bucket_of(&key)?;
            buckets.entry(id).or_insert_with(|| (true, with_lost_needle(id))).0 = true;
            range.start = schema::under(by_bucket(CURRENT, id)).end;
        }
        let mut batch = Batch::default();
        if self.0.has_one_catalog(&mut batch).await? {
            // It needs a row even if it had none, or the ACLs in its needles would hold again.
            let (_, photos) = buckets.entry(BucketId::PHOTOS).or_insert((true, Bucket::photos()));
            let noncurrent = schema::under(by_bucket(NONCURRENT, BucketId::PHOTOS));
            if photos.identity.versioning == Versioning::Off
                && !self.0.engine.scan(noncurrent, 1).await?.is_empty()
            {
                photos.identity.versioning = Versioning::Enabled;
            }
        }
        for it in &self.identities().await? {
            _ = batch.delete(name_key(&it.name));
        }
        // An unacknowledged needle can share a name, and the bucket with objects keeps it.
        let mut buckets: Vec<(bool, Bucket)> = buckets.into_values().collect();
        buckets.sort_by_key(|(has_objects, it)| {
            std::cmp::Reverse((*has_objects, it.identity.created))
        });
        let mut names = std::collections::BTreeSet::new();
        for (has_objects, mut bucket) in buckets {
            let is_kept = has_objects
                || bucket.is_photos()
                || bucket.needle.is_some() && !names.contains(&bucket.identity.name);
            if !is_kept {
                for table in [BUCKETS, FENCES, USAGE] {
                    _ = batch.delete(by_bucket(table, bucket.id()));
                }
                if let Some(needle) = bucket.needle {
                    disown(&mut batch, needle, Deletion::purge(Version::default()));
                }
                continue;
            }
            if !names.insert(bucket.identity.name.clone()) {
                bucket.identity.name = recovered_name(bucket.id());
            }
            // A lifecycle rule that was since withdrawn would delete objects, so it goes too.
            bucket.settings =
                Settings { acl: None, policy: None, lifecycle: None, ..bucket.settings };
            bucket.rebuilds = (random_u64() as u32).max(1);
            for aspect in [Aspect::Access, Aspect::Lifecycle] {
                stamps::note_change(&mut batch, &aspect.subject(bucket.id()));
            }
            write(&mut batch, &mut bucket);
            if !bucket.is_photos() {
                batch.put(name_key(&bucket.identity.name), encode(&bucket.identity));
            }
        }
        if !batch.writes.is_empty() && !self.0.commit(batch).await? {
            return Err(schema::contended());
        }
        self.0.forget_fence(BucketId::PHOTOS);
        Ok(())
    }
}

pub(super) fn recovered_name(id: BucketId) -> String {
    format!("recovered-{id}")
}

/// Nothing says whether it had versions or a lock, so it gets both, and belongs to `root`.
fn with_lost_needle(id: BucketId) -> Bucket {
    let name = recovered_name(id);
    let versioning = Versioning::Enabled;
    let lock = Some(Default::default());
    Bucket::new(Identity { id, name, versioning, lock, ..Bucket::photos().identity }, None)
}
