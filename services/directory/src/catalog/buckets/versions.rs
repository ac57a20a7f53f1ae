//! Finding, writing and removing the versions of a key, by the same rules in every bucket.
//!
//! A version takes its place by its sequence. A null version is known by its address, and not by its
//! sequence, which the catalog may raise and the old form of a row does not keep.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::key::Key;
use hayloft_common::model::s3::{Bucket, ObjectInfo, ObjectKey, ObjectRow, VersionId};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{
    Listed, Lookup, PutObject, Refusal, RemoveObject, Terms, UpdateObject, UploadRef,
};
use hayloft_common::protocol::directory::Row;

use super::current::{self, Current};
use super::edit::{Edit, read_current};
use super::keys::{BUCKETS, Table, by_bucket};
use super::rows::{Decided, FenceRow, Rows};
use super::{uploads, usage};
use crate::catalog::owners::{Deletion, Owner, lost_key, owner_key};
use crate::metadata::schema::{self, TRIES_MAX};

/// What a key has where a row would go.
pub(super) enum Place {
    Free,
    /// The row's own needle.
    Own(ObjectRow),
    /// Another null version.
    Rival(ObjectRow),
    /// Another needle, with the same sequence.
    Taken(ObjectRow),
}

impl Place {
    pub(super) async fn of(edit: &Edit<'_>, row: &ObjectRow) -> Result<Self, Fault> {
        let null = if row.info.is_versioned { None } else { edit.find(VersionId::Null).await? };
        Ok(match (edit.at(row.info.sequence).await?, null) {
            (Some(held), _) | (_, Some(held)) if held.address == row.address => Self::Own(held),
            (Some(held), null) if Some(&held) != null.as_ref() => Self::Taken(held),
            (_, Some(rival)) => Self::Rival(rival),
            (_, None) => Self::Free,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    /// It supposes what is usual in place of reading it, and the commit checks that.
    First,
    Later,
}

enum Put {
    Done,
    /// Done, and this version is queued for deletion.
    Displaced(Box<ObjectRow>),
    Retry,
}

fn check_terms(request: &PutObject, current: Option<&ObjectRow>) -> Decided<()> {
    let holds = match request.terms {
        Terms::IfCurrent(None) => current.is_none_or(ObjectRow::is_expired),
        Terms::IfCurrent(expected) => current.map(|it| it.address) == expected,
        // The cookie of a multipart upload was settled with its manifest, which cannot change.
        Terms::Unconditional if request.row.cookie.is_some() && request.upload.is_none() => {
            current.is_none_or(|it| !it.is_visible() || it.cookie == request.row.cookie)
        }
        Terms::Unconditional | Terms::Restore => true,
    };
    if holds { Ok(()) } else { Err(Refusal::Changed.into()) }
}

/// Whether its sequence would put it beneath a version that it must follow.
async fn is_too_late(edit: &Edit<'_>, row: &ObjectRow, terms: Terms) -> Result<bool, Fault> {
    let sequence = row.info.sequence;
    match terms {
        Terms::IfCurrent(_) => Ok(row.info.is_versioned
            && edit.current_row().is_some_and(|current| sequence < current.info.sequence)),
        Terms::Unconditional if edit.floor().is_some_and(|floor| sequence < floor) => {
            // A version that expires has left room for a marker, which covers the ones before.
            let above = edit.at(Sequence(sequence.0 + 1)).await?;
            Ok(!row.info.is_delete_marker || above.is_none_or(|above| above.expires.is_none()))
        }
        Terms::Unconditional | Terms::Restore => Ok(false),
    }
}

/// The native API must be able to list and describe all that `photos` holds.
pub(super) fn check_photo(key: &ObjectKey, row: &ObjectRow) -> Result<(), Fault> {
    key.as_str().parse::<Key>()?;
    if row.info.is_delete_marker || row.cookie.is_some() && row.summary.is_some() {
        return Ok(());
    }
    Err(Fault::bad_request("an object of the bucket photos needs a cookie"))
}

/// No one would restore a delete marker.
pub(super) fn deletion(row: &ObjectRow) -> Deletion {
    Deletion { version: row.bound_at, is_orphan: false, is_purge: row.info.is_delete_marker }
}

pub struct Removed {
    pub row: ObjectRow,
    /// It may have taken the place of another.
    pub had_rival: bool,
}

pub struct Versions(pub(super) Rows);

/// Locks end by the `now` that these are given.
impl Versions {
    pub async fn get(&self, lookup: &Lookup) -> Decided<Option<Listed>> {
        let found = self.find(lookup.fence.bucket, &lookup.key, lookup.version).await?;
        if lookup.is_for_write {
            self.0.check_before_write(lookup.fence).await?;
            return Ok(found);
        }
        let found = found.filter(|it| !it.row.is_expired());
        if found.is_none() {
            self.0.check(lookup.fence).await?;
        }
        Ok(found)
    }

    /// What the native API sees of a key.
    pub async fn photo(&self, key: &Key) -> Result<Option<Row>, Fault> {
        let entry = Table::current(BucketId::PHOTOS).prefix(key.as_str());
        self.0.engine.get(entry).await?.map_or(Ok(None), |stored| current::photo(&stored))
    }

    /// Finds one that has expired too.
    pub async fn find(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        version: Option<VersionId>,
    ) -> Result<Option<Listed>, Fault> {
        let Some(version) = version else {
            let current = read_current(&self.0, bucket, key.as_str()).await?;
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

    async fn check_unlocked(
        &self,
        (bucket, fence): (BucketId, FenceRow),
        info: &ObjectInfo,
        now: Timestamp,
        bypasses_governance: bool,
    ) -> Decided<()> {
        if !fence.has_lock {
            return Ok(());
        }
        let bucket: Bucket =
            self.0.get(by_bucket(BUCKETS, bucket)).await?.ok_or(Refusal::BucketChanged)?;
        if info.is_on_hold(&bucket) || info.binding_retention(now, bypasses_governance).is_some() {
            return Err(Refusal::Locked.into());
        }
        Ok(())
    }

    /// Returns the version that it has displaced and queued for deletion, which may be its own.
    pub async fn put(&self, request: PutObject, now: Timestamp) -> Decided<Option<ObjectRow>> {
        if request.fence.bucket == BucketId::PHOTOS {
            check_photo(&request.key, &request.row)?;
        }
        let mut attempt = Attempt::First;
        for _ in 0..TRIES_MAX {
            match self.try_put(&request, attempt, now).await? {
                Put::Done => return Ok(None),
                Put::Displaced(row) => return Ok(Some(*row)),
                Put::Retry => attempt = Attempt::Later,
            }
        }
        Err(schema::contended().into())
    }

    async fn try_put(&self, request: &PutObject, attempt: Attempt, now: Timestamp) -> Decided<Put> {
        let PutObject { fence, ref key, terms, .. } = *request;
        let mut row = request.row.clone();
        let is_usual =
            attempt == Attempt::First && request.upload.is_none() && request.resumable.is_none();
        let mut edit = if is_usual && terms == Terms::IfCurrent(None) {
            Edit::supposing(&self.0, fence.bucket, key, None).await?
        } else {
            Edit::begin(&self.0, fence.bucket, key).await?
        };
        let fence_row = if is_usual {
            self.0.fence_from_memory(&mut edit.batch, fence).await?
        } else {
            self.0.fence(&mut edit.batch, fence).await?
        };
        let place = Place::of(&edit, &row).await?;
        match &place {
            Place::Taken(_) => return Err(Refusal::Changed.into()),
            Place::Own(held) if held.bound_at >= row.bound_at => return Ok(Put::Done),
            _ => check_terms(request, edit.current_row())?,
        }
        if !matches!(place, Place::Own(_)) && is_too_late(&edit, &row, terms).await? {
            return Err(Refusal::Changed.into());
        }
        if is_usual {
            // A fresh needle has no owner.
            edit.batch.expect(owner_key(row.address), None);
        } else if !Box::pin(self.prepare_unusual(&mut edit, request)).await? {
            return Ok(Put::Done);
        }
        // Its writer has seen the current version, so it comes after that. Its id stays the same.
        if let (Terms::IfCurrent(_), Some(current)) = (terms, edit.current_row())
            && !row.info.is_versioned
            && row.info.sequence <= current.info.sequence
        {
            row.info.sequence = Sequence::after(Some(current.info.sequence));
        }
        let displaced = match place {
            Place::Own(held) => {
                row.info.sequence = held.info.sequence;
                edit.replace(row);
                None
            }
            Place::Rival(rival) if terms == Terms::Restore && !rival.is_expired() => {
                return Err(Refusal::KeyTaken.into());
            }
            Place::Rival(rival)
                if rival.info.sequence > row.info.sequence && !rival.is_expired() =>
            {
                Some(row)
            }
            Place::Rival(rival) => {
                self.check_unlocked((fence.bucket, fence_row), &rival.info, now, false).await?;
                edit.remove(&rival).await?;
                edit.insert(row)?;
                Some(rival)
            }
            Place::Free | Place::Taken(_) => {
                edit.insert(row)?;
                None
            }
        };
        if let Some(displaced) = &displaced {
            edit.discard(displaced, deletion(displaced));
        }
        if let Terms::IfCurrent(_) = terms {
            edit.raise_floor();
        }
        usage::check_quota(&self.0, fence.bucket, fence_row, edit.usage.bytes).await?;
        if !edit.commit().await? {
            return Ok(Put::Retry);
        }
        Ok(displaced.map_or(Put::Done, |row| Put::Displaced(row.into())))
    }

    /// Sees that the needle is not claimed, and ends any upload. False if that has been done already.
    async fn prepare_unusual(&self, edit: &mut Edit<'_>, request: &PutObject) -> Decided<bool> {
        let PutObject { fence, key, row, .. } = request;
        let owner = self.0.engine.get(owner_key(row.address)).await.map_err(Fault::from)?;
        if let Some(Owner::Claimed(version)) = owner.as_deref().map(schema::decode).transpose()?
            && version >= row.bound_at
        {
            return Err(Refusal::Claimed.into());
        }
        if owner.is_some() {
            // It may have been deleted from there by its address, and is now restored from the trash.
            edit.batch.delete(lost_key(row.address));
        }
        edit.batch.expect(owner_key(row.address), owner);
        if let Some((upload, outcome)) = request.resumable.as_deref() {
            uploads::close(&self.0, &mut edit.batch, upload, outcome.clone()).await?;
        }
        let Some(id) = request.upload else { return Ok(true) };
        let upload = UploadRef { fence: *fence, key: key.clone(), id };
        uploads::finish(&self.0, &mut edit.batch, &upload, row.address).await
    }

    pub async fn remove(&self, request: RemoveObject, now: Timestamp) -> Decided<Option<Removed>> {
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
            self.check_unlocked(
                (request.fence.bucket, fence),
                &row.info,
                now,
                request.bypasses_governance,
            )
            .await?;
            let is_rewritten = edit.current.as_ref().is_some_and(|it| it.changes > 1);
            let had_rival = is_rewritten && !row.info.is_versioned;
            edit.remove(&row).await?;
            let ending =
                if request.is_purge { Deletion::purge(row.bound_at) } else { deletion(&row) };
            edit.discard(&row, ending);
            if edit.commit().await? {
                return Ok(Some(Removed { row, had_rival }));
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
}
