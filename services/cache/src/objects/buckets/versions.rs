//! Reading, writing and removing one version of an object, for both APIs.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::needle::{Fate, Standing, Upload, Version};
use hayloft_common::model::s3::{ObjectInfo, ObjectKey, ObjectRow, VersionId};
use hayloft_common::protocol::buckets::{
    BucketsApi, Decided, Listed, Lookup, PutObject, Refusal, RemoveObject, Stop, Terms,
    UpdateObject,
};
use hayloft_common::protocol::labels;

use super::target::Target;
use crate::objects::append::{Appender, head_of};
use crate::objects::catalog::{Catalog, Change};
use crate::objects::needles::Needles;
use crate::objects::read::Reader;
use crate::objects::{Content, Found, Request};

/// More than the tries to place one needle add to its date, at a millisecond each.
const TRIES_TIME_MAX: Duration = Duration::from_millis(100);

pub struct Versions {
    pub(in crate::objects) catalog: Arc<dyn BucketsApi>,
    pub(in crate::objects) hints: Arc<Catalog>,
    pub(in crate::objects) appender: Arc<Appender>,
    pub(in crate::objects) needles: Arc<Needles>,
    pub(in crate::objects) reader: Arc<Reader>,
}

impl Versions {
    pub async fn find(
        &self,
        Target { bucket, key }: Target<'_>,
        version: Option<VersionId>,
    ) -> Decided<Option<Listed>> {
        let lookup =
            Lookup { fence: bucket.into(), key: key.clone(), version, is_for_write: false };
        Ok(self.catalog.object(lookup).await??)
    }

    /// The version that a write would follow. It may be a delete marker, or have expired.
    pub async fn newest(&self, Target { bucket, key }: Target<'_>) -> Decided<Option<Listed>> {
        let lookup =
            Lookup { fence: bucket.into(), key: key.clone(), version: None, is_for_write: true };
        Ok(self.catalog.object(lookup).await??)
    }

    /// `None` if it has been deleted, and its row is yet to follow.
    pub async fn open(
        &self,
        target: Target<'_>,
        row: &ObjectRow,
        request: Request<'_>,
    ) -> Decided<Option<Found>> {
        let request = Request {
            range: request.range.filter(|_| !row.is_chunked || request.size.is_some()),
            ..request
        };
        if let Some(found) = self.reader.read(row.address, request).await? {
            return Ok(Some(found));
        }
        if self.find(target, Some(row.info.version_id())).await?.is_none_or(|it| it.row != *row) {
            return Err(Refusal::Changed.into());
        }
        Ok(Box::pin(self.reader.check_not_lost(row.address)).await.map(|()| None)?)
    }

    /// Stores the needle that [`Target::needle`] has made of `content`, and does not bind it.
    pub async fn store(
        &self,
        needle: Upload,
        content: &Content,
        info: ObjectInfo,
    ) -> Result<ObjectRow, Fault> {
        let (address, head, version) = self.appender.store(needle, Some(&content.payload)).await?;
        Ok(ObjectRow::of(address, &head, version, info))
    }

    pub async fn put(
        &self,
        target: Target<'_>,
        content: &Content,
        info: ObjectInfo,
        current: Option<&ObjectRow>,
        terms: Terms,
    ) -> Decided<ObjectRow> {
        let needle = target.needle(content, &info, current, None)?;
        let row = self.store(needle, content, info).await?;
        self.bind_or_end(target, row, terms).await
    }

    pub async fn put_delete_marker(
        &self,
        target: Target<'_>,
        info: ObjectInfo,
        terms: Terms,
    ) -> Decided<ObjectRow> {
        target.native_key()?;
        let appender = &self.appender;
        let mut marker = labels::empty_needle(&target.label(&info));
        let (address, head, version) = match appender.store(marker.clone(), None).await {
            Err(fault) if fault.code == Code::NoSpace => {
                // If one of the refused tries lives on, a rebuild must prefer this one.
                marker.created = marker.created.plus(TRIES_TIME_MAX);
                let (address, checksum) = appender.placement.place_in_reserve(&mut marker).await?;
                (address, head_of(&marker, checksum), Version::default())
            }
            stored => stored?,
        };
        self.bind_or_end(target, ObjectRow::of(address, &head, version, info), terms).await
    }

    async fn bind_or_end(
        &self,
        target: Target<'_>,
        row: ObjectRow,
        terms: Terms,
    ) -> Decided<ObjectRow> {
        let bound = self.bind(target.request(row.clone(), terms)).await;
        if matches!(bound, Err(Stop::Refused(_))) {
            // So that no rebuild finds it, once a 4xx has said that nothing has changed.
            self.needles.change(row.address, Fate::Gone).await?;
        }
        bound.map(|_| row)
    }

    /// Gives a stored needle its place. Returns the version that it has displaced.
    pub async fn bind(&self, request: PutObject) -> Decided<Option<ObjectRow>> {
        let change = self.begin_change(request.fence.bucket, &request.key);
        let mut decision = self.catalog.put_version(request.clone()).await;
        // The first try may have gone through, and been replaced since. So only one with a condition
        // is repeated, and only a success is believed.
        if decision.as_ref().is_err_and(|fault| fault.code == Code::Unavailable)
            && request.terms != Terms::Unconditional
            && let Ok(Ok(displaced)) = self.catalog.put_version(request.clone()).await
        {
            decision = Ok(Ok(displaced));
        }
        drop(change);
        let displaced = decision??;
        let ended = match &displaced {
            Some(old) if old.info.is_delete_marker => {
                Box::pin(self.needles.purge(old.address)).await
            }
            Some(old) if !old.is_expired() => {
                Box::pin(self.needles.retire(old.address, old.bound_at)).await
            }
            _ => Ok(()),
        };
        if ended.is_err() {
            Box::pin(self.leave_to_queue()).await?;
        }
        Ok(displaced)
    }

    /// The Directory's queue deletes a needle that could not be, so only its log records that it has left its key.
    async fn leave_to_queue(&self) -> Result<(), Fault> {
        if self.needles.volumes.map.current().format == Format::UNNUMBERED {
            return Ok(());
        }
        self.catalog.secure_log(()).await
    }

    /// Only the native API remembers rows.
    fn begin_change(&self, bucket: BucketId, key: &ObjectKey) -> Option<Change<'_>> {
        if bucket != BucketId::PHOTOS {
            return None;
        }
        Some(self.hints.begin_change(key.as_str().parse().ok()?))
    }

    /// The catalog decides, by the version's lock. The answer waits for the tombstone.
    pub async fn remove(
        &self,
        target: Target<'_>,
        row: &ObjectRow,
        bypasses_governance: bool,
        is_purge: bool,
    ) -> Decided<()> {
        // This fails while the volume is away, before anything has changed.
        let standing = self.needles.standing_unless_lost(row.address).await?;
        let request = RemoveObject {
            fence: target.bucket.into(),
            key: target.key.clone(),
            version: row.info.version_id(),
            expect: Some(row.clone()),
            must_be_alone: None,
            bypasses_governance,
            is_purge,
        };
        let change = self.begin_change(target.bucket.id(), target.key);
        let decision = self.catalog.remove_object(request).await;
        drop(change);
        decision??;
        match standing {
            None => {}
            Some(_) if is_purge || row.info.is_delete_marker => {
                _ = self.needles.change(row.address, Fate::Gone).await?
            }
            // It does not outrank a restore that comes after it, since that may have been locked by now.
            Some(standing) => {
                let version =
                    if let Standing::Live { version } = standing { version } else { row.bound_at };
                let needles = &self.needles;
                needles.change(row.address, needles.deletion(row.address, version).await?).await?;
            }
        }
        Ok(())
    }

    pub async fn update(
        &self,
        Target { bucket, key }: Target<'_>,
        before: ObjectRow,
        after: ObjectInfo,
        bypasses_governance: bool,
    ) -> Decided<()> {
        Ok(self
            .catalog
            .update_object(UpdateObject {
                fence: bucket.into(),
                key: key.clone(),
                before,
                after,
                bypasses_governance,
            })
            .await??)
    }
}
