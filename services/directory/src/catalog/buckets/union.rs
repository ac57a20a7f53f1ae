//! Takes in the buckets of a copy that has gone on alone. Nothing else writes meanwhile.
//!
//! What only one side has changed is taken from that side. Where both have, the safer choice is made.

use std::collections::BTreeMap;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::needle::Version;
use hayloft_common::model::position::Index;
use hayloft_common::model::s3::{Bucket, Identity, Ownership, PublicAccessBlock, Settings};

use super::aspects::{self, Aspect};
use super::keys::{BUCKETS, NAMES, by_bucket};
use super::registry::{self, Registry};
use super::rows::{Rows, decision, encode};
use crate::catalog::owners::{Deletion, disown};
use crate::metadata::{Batch, schema, stamps};

/// The names of the buckets that an owner must look at.
#[derive(Clone, Debug, Default)]
pub struct Conflicts {
    pub closed: Vec<String>,
    pub without_lifecycle: Vec<String>,
    pub renamed: Vec<String>,
}

async fn has_changed(
    rows: &Rows,
    id: BucketId,
    aspect: Aspect,
    since: Index,
) -> Result<bool, Fault> {
    Ok(stamps::has_changed(&*rows.engine, &aspect.subject(id), since).await?)
}

/// A bucket, and the settings that its side has changed since the two parted.
struct Side<'a> {
    bucket: &'a Bucket,
    changed: Vec<Aspect>,
}

impl<'a> Side<'a> {
    async fn of(rows: &Rows, bucket: &'a Bucket, since: Index) -> Result<Self, Fault> {
        let mut changed = Vec::new();
        for aspect in Aspect::SETTINGS {
            changed.extend(has_changed(rows, bucket.id(), aspect, since).await?.then_some(aspect));
        }
        Ok(Self { bucket, changed })
    }
}

fn stricter(one: PublicAccessBlock, other: PublicAccessBlock) -> PublicAccessBlock {
    PublicAccessBlock {
        blocks_acls: one.blocks_acls || other.blocks_acls,
        ignores_acls: one.ignores_acls || other.ignores_acls,
        blocks_policies: one.blocks_policies || other.blocks_policies,
        restricts_buckets: one.restricts_buckets || other.restricts_buckets,
    }
}

/// Under that ownership no object's ACL counts either.
fn close(settings: &mut Settings, other: &Settings) {
    let blocks = settings.public_access_block.into_iter().chain(other.public_access_block);
    settings.public_access_block = blocks.reduce(stricter);
    settings.acl = None;
    settings.policy = None;
    settings.ownership = Some(Ownership::BucketOwnerEnforced);
}

fn unite(ours: &Side<'_>, theirs: &Side<'_>, conflicts: &mut Conflicts) -> Bucket {
    let name = &ours.bucket.identity.name;
    let mut united = ours.bucket.clone();
    // The needle that the earlier one names may have been purged.
    let rank = |it: &&Bucket| (it.identity.lock.is_some(), it.identity.sequence);
    let identified = std::cmp::max_by_key(theirs.bucket, ours.bucket, rank);
    united.identity = Identity { name: name.clone(), ..identified.identity.clone() };
    united.needle = identified.needle;
    for &aspect in theirs.changed.iter().filter(|it| it.differs(ours.bucket, theirs.bucket)) {
        match aspect {
            _ if !ours.changed.contains(&aspect) => aspect.copy(theirs.bucket, &mut united),
            Aspect::Access => {
                close(&mut united.settings, &theirs.bucket.settings);
                conflicts.closed.push(name.clone());
            }
            // A rule that one side has withdrawn would delete objects.
            Aspect::Lifecycle => {
                united.settings.lifecycle = None;
                conflicts.without_lifecycle.push(name.clone());
            }
            _ if theirs.bucket.revision > ours.bucket.revision => {
                aspect.copy(theirs.bucket, &mut united)
            }
            _ => {}
        }
    }
    united
}

async fn all_buckets(rows: &Rows) -> Result<BTreeMap<BucketId, Bucket>, Fault> {
    let stored = rows.scan::<Bucket>(schema::under(vec![BUCKETS]), usize::MAX).await?;
    let mut buckets = BTreeMap::from([(BucketId::PHOTOS, Bucket::photos())]);
    buckets.extend(stored.into_iter().map(|(_, bucket)| (bucket.id(), bucket)));
    Ok(buckets)
}

impl Registry {
    async fn put_united(&self, before: Option<&Bucket>, mut after: Bucket) -> Result<(), Fault> {
        let mut batch = Batch::default();
        self.0.watch::<Bucket>(&mut batch, by_bucket(BUCKETS, after.id())).await?;
        let replaced = before.and_then(|it| it.needle).filter(|&it| Some(it) != after.needle);
        if let Some(needle) = replaced {
            disown(&mut batch, needle, Deletion::purge(Version::default()));
        }
        aspects::note_changes(&mut batch, before, &after);
        registry::write(&mut batch, &mut after);
        if !after.is_photos() {
            batch.put(schema::by_name(NAMES, &after.identity.name), encode(&after.identity));
        }
        let is_committed = self.0.commit(batch).await?;
        self.0.forget_fence(after.id());
        if is_committed { Ok(()) } else { Err(schema::contended()) }
    }

    /// It stays if this side has objects in it, and then needs a new needle.
    async fn take_deletion(&self, bucket: &Bucket, conflicts: &mut Conflicts) -> Result<(), Fault> {
        if decision(self.delete(bucket.into()).await)?.is_ok() {
            return Ok(());
        }
        let mut kept = Bucket { needle: None, ..bucket.clone() };
        close(&mut kept.settings, &Settings::default());
        conflicts.closed.push(bucket.identity.name.clone());
        self.put_united(Some(bucket), kept).await
    }

    async fn take_bucket(
        &self,
        mut bucket: Bucket,
        conflicts: &mut Conflicts,
    ) -> Result<(), Fault> {
        if self.0.get::<Identity>(schema::by_name(NAMES, &bucket.identity.name)).await?.is_some() {
            bucket.identity.name = registry::recovered_name(bucket.id());
            conflicts.renamed.push(bucket.identity.name.clone());
        }
        self.put_united(None, bucket).await
    }

    /// Comes before the other side's objects, so that none is ever under a policy that it has withdrawn.
    /// `common` is the last entry that both have, if they have any. It can be repeated.
    pub async fn unite_with(
        &self,
        other: &Self,
        common: Option<Index>,
        conflicts: &mut Conflicts,
    ) -> Result<(), Fault> {
        let since = common.unwrap_or_default();
        let ours = all_buckets(&self.0).await?;
        let theirs = all_buckets(&other.0).await?;
        // These come first, since they can free a name.
        for bucket in ours.values().filter(|it| !theirs.contains_key(&it.id())) {
            if has_changed(&other.0, bucket.id(), Aspect::Existence, since).await? {
                self.take_deletion(bucket, conflicts).await?;
            }
        }
        for (&id, their_bucket) in &theirs {
            if let Some(our_bucket) = ours.get(&id) {
                let our_side = Side::of(&self.0, our_bucket, since).await?;
                let their_side = Side::of(&other.0, their_bucket, since).await?;
                let united = unite(&our_side, &their_side, conflicts);
                if united != *our_bucket {
                    self.put_united(Some(our_bucket), united).await?;
                }
            } else if common.is_some()
                && !has_changed(&self.0, id, Aspect::Existence, since).await?
            {
                self.take_bucket(their_bucket.clone(), conflicts).await?;
            }
        }
        Ok(())
    }

    /// Comes after the objects, for the buckets that this side has deleted, or may have before a salvage.
    pub async fn revive_from(&self, other: &Self, conflicts: &mut Conflicts) -> Result<(), Fault> {
        let ours = all_buckets(&self.0).await?;
        for (id, their_bucket) in all_buckets(&other.0).await? {
            if !ours.contains_key(&id) && !self.is_empty(id).await? {
                let mut bucket = Bucket { needle: None, ..their_bucket };
                close(&mut bucket.settings, &Settings::default());
                conflicts.closed.push(bucket.identity.name.clone());
                self.take_bucket(bucket, conflicts).await?;
            }
        }
        Ok(())
    }
}
