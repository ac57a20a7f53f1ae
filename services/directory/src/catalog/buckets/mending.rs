//! Changes to versions that no client has asked for: those of a recovery, a merge, a backup and the sweep.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{ObjectKey, ObjectRow, VersionId};
use hayloft_common::protocol::lost::Reason;

use super::edit::Edit;
use super::versions::{Place, Versions, deletion};
use crate::catalog::owners::{Deletion, NeedleRef, lost_key};
use crate::metadata::Batch;
use crate::metadata::schema::{self, TRIES_MAX};

/// Of one upload, whose last try is the one that was answered. A multipart upload can be completed
/// again and again under one date, so its dates say nothing.
fn is_later_try(row: &ObjectRow, other: &ObjectRow) -> bool {
    // The ETag of a native photo has its address.
    let is_same = row.info == other.info || row.cookie.is_some() && row.cookie == other.cookie;
    is_same && row.info.digests.parts == 0 && row.created > other.created
}

/// Of two null versions. Photos of 0.2.0 can share a sequence, and are then taken in order of address.
fn is_newer(row: &ObjectRow, other: &ObjectRow) -> bool {
    if row.info.sequence != other.info.sequence {
        return row.info.sequence > other.info.sequence;
    }
    let is_old_tie = row.cookie.is_some() && row.created == other.created;
    is_later_try(row, other) || is_old_tie && row.address.volume > other.address.volume
}

/// With no sequence, it is the null version.
async fn version_at(
    edit: &Edit<'_>,
    sequence: Option<Sequence>,
) -> Result<Option<ObjectRow>, Fault> {
    match sequence {
        Some(sequence) => edit.at(sequence).await,
        None => edit.find(VersionId::Null).await,
    }
}

impl Versions {
    /// The version that an owner's entry names.
    pub async fn at(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        sequence: Option<Sequence>,
    ) -> Result<Option<ObjectRow>, Fault> {
        for _ in 0..TRIES_MAX {
            let edit = Edit::begin(&self.0, bucket, key).await?;
            let found = version_at(&edit, sequence).await?;
            if found.is_some() || edit.is_consistent().await? {
                return Ok(found);
            }
        }
        Err(schema::contended())
    }

    /// Does nothing if the version is no longer as it was `before`.
    pub async fn amend(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        before: &ObjectRow,
        after: ObjectRow,
    ) -> Result<(), Fault> {
        assert_eq!(before.info.sequence, after.info.sequence, "it keeps its place");
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, bucket, key).await?;
            if *before == after || edit.at(before.info.sequence).await?.as_ref() != Some(before) {
                return Ok(());
            }
            edit.replace(after.clone());
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended())
    }

    /// Takes a needle's word in a rebuild, or a row's in a merge or a backup. Of two null versions the newer
    /// stays, and the other goes to lost-and-found for that reason.
    pub async fn adopt(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        row: ObjectRow,
        reason: Reason,
    ) -> Result<(), Fault> {
        let has_lost_and_found = self.0.has_one_catalog(&mut Batch::default()).await?;
        // An earlier try has the bytes of the later one, and a marker has none.
        let put_aside = |edit: &mut Edit<'_>, loser: &ObjectRow, winner: &ObjectRow| {
            let is_same_upload = loser.info == winner.info && is_later_try(winner, loser);
            if has_lost_and_found && !loser.info.is_delete_marker && !is_same_upload {
                return edit.shelve(loser, reason);
            }
            edit.discard(loser, Deletion { is_orphan: true, ..deletion(loser) });
        };
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, bucket, key).await?;
            edit.batch.delete(lost_key(row.address));
            match Place::of(&edit, &row).await? {
                Place::Own(held) if held.bound_at >= row.bound_at => return Ok(()),
                Place::Own(held) => edit.replace(ObjectRow { bound_at: row.bound_at, ..held }),
                Place::Taken(held) if is_later_try(&row, &held) => {
                    edit.own(&row)?;
                    edit.replace(row.clone());
                    put_aside(&mut edit, &held, &row);
                }
                Place::Taken(held) => put_aside(&mut edit, &row, &held),
                Place::Rival(rival) if is_newer(&row, &rival) => {
                    edit.remove(&rival).await?;
                    put_aside(&mut edit, &rival, &row);
                    edit.insert(row.clone())?;
                }
                Place::Rival(rival) => put_aside(&mut edit, &row, &rival),
                Place::Free => edit.insert(row.clone())?,
            }
            if edit.commit().await? {
                return Ok(());
            }
        }
        Err(schema::contended())
    }

    /// Removes a version if it names that needle, and was bound before the needle was deleted. With
    /// no sequence, it is the null version.
    pub async fn unbind(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        sequence: Option<Sequence>,
        needle: NeedleRef,
        deleted_at: Version,
    ) -> Result<(), Fault> {
        let names_it = |row: &ObjectRow| (row.address.volume, row.address.needle) == needle;
        for _ in 0..TRIES_MAX {
            let mut edit = Edit::begin(&self.0, bucket, key).await?;
            match version_at(&edit, sequence).await? {
                Some(row) if names_it(&row) && row.bound_at < deleted_at => {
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
