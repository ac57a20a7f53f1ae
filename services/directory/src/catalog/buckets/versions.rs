//! The versions of a key. The current one has a row of its own, so that no number of older ones slows
//! a read or a listing.
//!
//! Invariant: every change to any version of a key rewrites that row, and is conditional on it.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, NeedleId, Sequence};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{Bucket, ObjectInfo, ObjectKey, ObjectRow, Usage, VersionId};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{
    Listed, Lookup, PutObject, Refusal, RemoveObject, Terms, UpdateObject, UploadRef,
};
use serde::{Deserialize, Serialize};

use super::keys::{self, BUCKETS, Table, by_bucket};
use super::rows::{Decided, FenceRow, Rows, encode};
use super::{uploads, usage};
use crate::catalog::owners::{Deletion, Owner, disown, owner_key};
use crate::metadata::Batch;
use crate::metadata::schema::{self, TRIES_MAX};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Current {
    pub row: ObjectRow,
    pub noncurrent: u64,
    /// Where the null version is, if it is noncurrent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub null: Option<Sequence>,
    changes: u64,
}

/// One commit's changes to one key.
struct Edit<'a> {
    rows: &'a Rows,
    bucket: BucketId,
    key: &'a ObjectKey,
    batch: Batch,
    current: Option<Current>,
    usage: Usage,
}

fn usage_of(row: &ObjectRow, sign: i64) -> Usage {
    Usage { objects: sign * i64::from(!row.info.is_delete_marker), bytes: sign * row.bytes as i64 }
}

impl<'a> Edit<'a> {
    async fn begin(rows: &'a Rows, bucket: BucketId, key: &'a ObjectKey) -> Result<Self, Fault> {
        let mut batch = Batch::default();
        let current = rows.watch(&mut batch, Table::current(bucket).prefix(key.as_str())).await?;
        Ok(Self { rows, bucket, key, batch, current, usage: Usage::default() })
    }

    fn noncurrent_key(&self, sequence: Sequence) -> Vec<u8> {
        keys::noncurrent(self.bucket, self.key.as_str(), sequence)
    }

    async fn at(&self, sequence: Sequence) -> Result<Option<ObjectRow>, Fault> {
        match &self.current {
            Some(current) if current.row.info.sequence == sequence => Ok(Some(current.row.clone())),
            Some(current) if current.noncurrent > 0 && current.row.info.sequence > sequence => {
                self.rows.get(self.noncurrent_key(sequence)).await
            }
            _ => Ok(None),
        }
    }

    async fn find(&self, version: VersionId) -> Result<Option<ObjectRow>, Fault> {
        let Some(current) = &self.current else { return Ok(None) };
        let sequence = match version {
            VersionId::Of(sequence) => sequence,
            VersionId::Null => current.null.unwrap_or(current.row.info.sequence),
        };
        Ok(self.at(sequence).await?.filter(|row| row.info.version_id() == version))
    }

    /// Whether what has been read is all of one moment. A version moves when it becomes current.
    async fn is_consistent(&self) -> Result<bool, Fault> {
        Ok(self.current.as_ref().is_none_or(|it| it.noncurrent == 0)
            || self.rows.get(Table::current(self.bucket).prefix(self.key.as_str())).await?
                == self.current)
    }

    fn own(&mut self, row: &ObjectRow) {
        let owner = Owner::Object(self.bucket, self.key.clone(), row.info.sequence);
        self.batch.put(owner_key(row.address), schema::encode(&owner));
    }

    fn insert(&mut self, mut row: ObjectRow) {
        self.usage += usage_of(&row, 1);
        self.own(&row);
        let Some(current) = &mut self.current else {
            self.current = Some(Current { row, noncurrent: 0, null: None, changes: 0 });
            return;
        };
        if row.info.sequence > current.row.info.sequence {
            std::mem::swap(&mut row, &mut current.row);
        }
        current.noncurrent += 1;
        if !row.info.is_versioned {
            current.null = Some(row.info.sequence);
        }
        self.batch.put(self.noncurrent_key(row.info.sequence), encode(&row));
    }

    /// At most once in an edit, and before any insert.
    async fn remove(&mut self, row: &ObjectRow) -> Result<(), Fault> {
        self.usage += usage_of(row, -1);
        self.batch.delete(owner_key(row.address));
        let Some(mut current) = self.current.take().filter(|it| it.noncurrent > 0) else {
            return Ok(());
        };
        let mut leaving = row.info.sequence;
        if current.row.info.sequence == leaving {
            let range = self.noncurrent_key(leaving)
                ..Table::noncurrent(self.bucket).after(self.key.as_str());
            // There is none only if another edit has come between, and this one will then fail.
            let Some((_, next)) = self.rows.scan::<ObjectRow>(range, 1).await?.pop() else {
                return Ok(());
            };
            (leaving, current.row) = (next.info.sequence, next);
        }
        self.batch.delete(self.noncurrent_key(leaving));
        current.noncurrent -= 1;
        current.null.take_if(|null| *null == leaving);
        self.current = Some(current);
        Ok(())
    }

    fn replace(&mut self, row: ObjectRow) {
        match &mut self.current {
            Some(current) if current.row.info.sequence == row.info.sequence => current.row = row,
            _ => _ = self.batch.put(self.noncurrent_key(row.info.sequence), encode(&row)),
        }
    }

    async fn commit(mut self) -> Result<bool, Fault> {
        let key = Table::current(self.bucket).prefix(self.key.as_str());
        match self.current {
            Some(current) => {
                self.batch.put(key, encode(&Current { changes: current.changes + 1, ..current }))
            }
            None => self.batch.delete(key),
        };
        usage::record(&mut self.batch, self.bucket, self.usage);
        self.rows.commit(self.batch).await
    }

    async fn check_unlocked(
        &self,
        fence: FenceRow,
        info: &ObjectInfo,
        now: Timestamp,
        bypasses_governance: bool,
    ) -> Decided<()> {
        if !fence.has_lock {
            return Ok(());
        }
        let bucket: Bucket =
            self.rows.get(by_bucket(BUCKETS, self.bucket)).await?.ok_or(Refusal::BucketChanged)?;
        if info.is_on_hold(&bucket) || info.binding_retention(now, bypasses_governance).is_some() {
            return Err(Refusal::Locked.into());
        }
        Ok(())
    }
}

fn deletion(row: &ObjectRow, is_orphan: bool, is_purge: bool) -> Deletion {
    Deletion { version: row.bound_at, is_orphan, is_purge: is_purge || row.info.is_delete_marker }
}

/// Of one upload, whose last try is the one that was answered. A multipart upload can be completed
/// again and again under one date, so its dates say nothing.
fn is_later_try(row: &ObjectRow, other: &ObjectRow) -> bool {
    row.info == other.info && row.info.digests.parts == 0 && row.created > other.created
}

pub struct Versions(pub(super) Rows);

/// Locks end by the `now` that these are given.
impl Versions {
    pub async fn get(&self, Lookup { fence, key, version }: &Lookup) -> Decided<Option<Listed>> {
        let found = self.find(fence.bucket, key, *version).await?;
        if found.is_none() {
            self.0.check(*fence).await?;
        }
        Ok(found)
    }

    pub async fn find(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        version: Option<VersionId>,
    ) -> Result<Option<Listed>, Fault> {
        let Some(version) = version else {
            let current = self.0.get(Table::current(bucket).prefix(key.as_str())).await?;
            return Ok(current.map(|Current { row, noncurrent, .. }| Listed {
                row,
                is_latest: true,
                noncurrent,
            }));
        };
        for _ in 0..TRIES_MAX {
            let edit = Edit::begin(&self.0, bucket, key).await?;
            match edit.find(version).await?.zip(edit.current.as_ref()) {
                Some((row, current)) => {
                    return Ok(Some(Listed {
                        is_latest: row == current.row,
                        row,
                        noncurrent: current.noncurrent,
                    }));
                }
                None if edit.is_consistent().await? => return Ok(None),
                None => {}
            }
        }
        Err(schema::contended())
    }

    pub async fn put(
        &self,
        PutObject { fence, key, row, terms, upload }: PutObject,
        now: Timestamp,
    ) -> Decided<Option<ObjectRow>> {
        for attempt in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, fence.bucket, &key).await?;
            let fence_row = self.0.fence(&mut edit.batch, fence).await?;
            let held = edit.at(row.info.sequence).await?;
            match &held {
                Some(held) if held.address != row.address => return Err(Refusal::Changed.into()),
                Some(held) if held.bound_at >= row.bound_at => return Ok(None),
                _ => {}
            }
            if let Terms::IfCurrent(expected) = terms
                && edit.current.as_ref().map(|it| it.row.address) != expected
            {
                return Err(Refusal::Changed.into());
            }
            // A fresh needle has no owner, so the first try does not look.
            let owner = if attempt == 0 && upload.is_none() {
                None
            } else {
                self.0.engine.get(owner_key(row.address)).await.map_err(Fault::from)?
            };
            if let Some(Owner::Claimed(version)) =
                owner.as_deref().map(schema::decode).transpose()?
                && version >= row.bound_at
            {
                return Err(Refusal::Claimed.into());
            }
            edit.batch.expect(owner_key(row.address), owner);
            if let Some(id) = upload {
                let upload = UploadRef { fence, key: key.clone(), id };
                if !uploads::finish(&self.0, &mut edit.batch, &upload, row.address).await? {
                    return Ok(None);
                }
            }
            if held.is_some() {
                edit.replace(row.clone());
                if edit.commit().await? {
                    return Ok(None);
                }
                continue;
            }
            let rival =
                if row.info.is_versioned { None } else { edit.find(VersionId::Null).await? };
            let displaced = match rival {
                Some(_) if terms == Terms::Restore => return Err(Refusal::KeyTaken.into()),
                Some(rival) if rival.info.sequence > row.info.sequence => Some(row.clone()),
                Some(rival) => {
                    edit.check_unlocked(fence_row, &rival.info, now, false).await?;
                    edit.remove(&rival).await?;
                    edit.insert(row.clone());
                    Some(rival)
                }
                None => {
                    edit.insert(row.clone());
                    None
                }
            };
            displaced
                .as_ref()
                .inspect(|it| disown(&mut edit.batch, it.address, deletion(it, false, false)));
            usage::check_quota(&self.0, fence.bucket, fence_row, edit.usage.bytes).await?;
            if edit.commit().await? {
                return Ok(displaced);
            }
        }
        Err(schema::contended().into())
    }

    pub async fn remove(
        &self,
        request: RemoveObject,
        now: Timestamp,
    ) -> Decided<Option<ObjectRow>> {
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, request.fence.bucket, &request.key).await?;
            let fence = self.0.fence(&mut edit.batch, request.fence).await?;
            let found = edit.find(request.version).await?;
            if found.is_none() && !edit.is_consistent().await? {
                continue;
            }
            if request.expect.is_some() && found != request.expect {
                return Err(Refusal::Changed.into());
            }
            let Some(row) = found else { return Ok(None) };
            let is_as_required = |current: &Current| match request.must_be_alone {
                Some(true) => current.noncurrent == 0,
                Some(false) => current.row != row,
                None => true,
            };
            if !edit.current.as_ref().is_some_and(is_as_required) {
                return Err(Refusal::Changed.into());
            }
            edit.check_unlocked(fence, &row.info, now, request.bypasses_governance).await?;
            edit.remove(&row).await?;
            disown(&mut edit.batch, row.address, deletion(&row, false, request.is_purge));
            if edit.commit().await? {
                return Ok(Some(row));
            }
        }
        Err(schema::contended().into())
    }

    pub async fn update(
        &self,
        UpdateObject { fence, key, before, after, bypasses_governance }: UpdateObject,
        now: Timestamp,
    ) -> Decided<()> {
        if let Some(binding) = before.info.binding_retention(now, bypasses_governance)
            && after.retention.is_none_or(|it| it.mode != binding.mode || it.until < binding.until)
        {
            return Err(Refusal::Locked.into());
        }
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, fence.bucket, &key).await?;
            self.0.fence(&mut edit.batch, fence).await?;
            if edit.at(after.sequence).await?.as_ref() != Some(&before) {
                return Err(Refusal::Changed.into());
            }
            edit.replace(ObjectRow { info: after.clone(), ..before.clone() });
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }

    /// Takes a needle's word in a rebuild, or a row's in a backup. Of two null versions the newer
    /// stays, and the other is an orphan.
    pub async fn adopt(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        row: ObjectRow,
    ) -> Result<(), Fault> {
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, bucket, key).await?;
            let rival =
                if row.info.is_versioned { None } else { edit.find(VersionId::Null).await? };
            match (edit.at(row.info.sequence).await?, rival) {
                (Some(held), _) if is_later_try(&row, &held) => {
                    disown(&mut edit.batch, held.address, deletion(&held, true, false));
                    edit.own(&row);
                    edit.replace(row.clone());
                }
                (Some(held), _) if held.address != row.address || held.bound_at >= row.bound_at => {
                    return Ok(());
                }
                (Some(held), _) => edit.replace(ObjectRow { bound_at: row.bound_at, ..held }),
                (None, Some(rival)) if rival.info.sequence > row.info.sequence => {
                    disown(&mut edit.batch, row.address, deletion(&row, true, false))
                }
                (None, Some(rival)) => {
                    edit.remove(&rival).await?;
                    disown(&mut edit.batch, rival.address, deletion(&rival, true, false));
                    edit.insert(row.clone());
                }
                (None, None) => edit.insert(row.clone()),
            }
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended())
    }

    /// Removes a version if it names that needle, and was bound before the needle was deleted.
    pub async fn unbind(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        sequence: Sequence,
        needle: NeedleId,
        deleted_at: Version,
    ) -> Result<(), Fault> {
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, bucket, key).await?;
            match edit.at(sequence).await? {
                Some(row) if row.address.needle == needle && row.bound_at < deleted_at => {
                    edit.remove(&row).await?
                }
                None if !edit.is_consistent().await? => continue,
                _ => return Ok(()),
            }
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended())
    }
}
