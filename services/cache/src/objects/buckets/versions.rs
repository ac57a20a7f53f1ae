//! Reading, writing and removing one version of an object. In the bucket `photos` these are the
//! operations on native keys.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Fate, Standing, Upload, Version};
use hayloft_common::model::s3::{
    Bucket, Label, ObjectInfo, ObjectKey, ObjectRow, VersionId, Versioning,
};
use hayloft_common::protocol::buckets::{
    BucketsApi, Decided, Listed, Lookup, PutObject, Refusal, RemoveObject, Stop, Terms,
    UpdateObject,
};
use hayloft_common::protocol::labels;

use crate::objects::append::head_of;
use crate::objects::put::KeyWriter;
use crate::objects::read::Reader;
use crate::objects::{Conditions, Content, Found, Request, Tags};

/// More than the tries to place one needle add to its date, at a millisecond each.
const TRIES_TIME_MAX: Duration = Duration::from_millis(100);

/// A key of a bucket.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub bucket: &'a Bucket,
    pub key: &'a ObjectKey,
}

impl Target<'_> {
    pub fn native_key(self) -> Result<Key, Fault> {
        self.key.as_str().parse()
    }

    pub fn label(self, info: &ObjectInfo) -> Label {
        Label::Object { bucket: self.bucket.id(), key: self.key.clone(), info: info.clone() }
    }

    /// Makes `info` that of the version that follows `current`.
    pub fn next_version(self, current: Option<&ObjectRow>, info: ObjectInfo) -> ObjectInfo {
        let (sequence, rebuilds) =
            (Sequence::after(current.map(|it| it.info.sequence)), self.bucket.rebuilds);
        let is_versioned = self.bucket.identity.versioning == Versioning::Enabled;
        ObjectInfo { sequence, is_versioned, access_as_of: rebuilds, lock_as_of: rebuilds, ..info }
    }
}

pub struct Versions {
    pub(in crate::objects) catalog: Arc<dyn BucketsApi>,
    pub(in crate::objects) keys: Arc<KeyWriter>,
    pub(in crate::objects) reader: Arc<Reader>,
}

/// To the caller, a native condition that fails is a race that it has lost.
fn as_race(fault: Fault) -> Stop {
    if matches!(fault.code, Code::PreconditionFailed | Code::NotFound) {
        Refusal::Changed.into()
    } else {
        fault.into()
    }
}

impl Versions {
    pub async fn find(
        &self,
        Target { bucket, key }: Target<'_>,
        version: Option<VersionId>,
    ) -> Decided<Option<Listed>> {
        Ok(self
            .catalog
            .object(Lookup { fence: bucket.into(), key: key.clone(), version })
            .await??)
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

    pub async fn put(
        &self,
        target: Target<'_>,
        content: &mut Content,
        info: ObjectInfo,
        terms: Terms,
    ) -> Decided<ObjectRow> {
        if target.bucket.is_photos() {
            content.metadata.digests = Some(labels::encode(&info.digests));
            let key = target.native_key()?;
            let conditions = self.native_conditions(&key, terms).await?;
            let (stored, _) = Box::pin(self.keys.put(&key, None, &conditions, content, None))
                .await
                .map_err(as_race)?;
            return Ok(stored.row.into_object());
        }
        content.metadata.label = Some(labels::encode(&target.label(&info)));
        let upload = Upload { keyed: true, ..content.to_upload(None, None) };
        let (address, head, version) =
            self.keys.appender.store(upload, Some(&content.payload)).await?;
        self.bind_or_end(target, ObjectRow::of(address, &head, version, info), terms).await
    }

    pub async fn put_delete_marker(
        &self,
        target: Target<'_>,
        info: ObjectInfo,
        terms: Terms,
    ) -> Decided<ObjectRow> {
        let appender = &self.keys.appender;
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
        let bound = self.bind(target, &row, terms, None).await;
        if matches!(bound, Err(Stop::Refused(_))) {
            // So that no rebuild finds it, once a 4xx has said that nothing has changed.
            self.keys.needles.change(row.address, Fate::Gone).await?;
        }
        bound.map(|()| row)
    }

    pub(super) async fn bind(
        &self,
        Target { bucket, key }: Target<'_>,
        row: &ObjectRow,
        terms: Terms,
        upload: Option<Sequence>,
    ) -> Decided<()> {
        let request =
            PutObject { fence: bucket.into(), key: key.clone(), row: row.clone(), terms, upload };
        match self.catalog.put_object(request).await?? {
            Some(old) if old.info.is_delete_marker => {
                _ = Box::pin(self.keys.needles.change(old.address, Fate::Gone)).await
            }
            Some(old) => Box::pin(self.keys.needles.retire(old.address, old.bound_at)).await,
            None => {}
        }
        Ok(())
    }

    pub(super) async fn native_conditions(&self, key: &Key, terms: Terms) -> Decided<Conditions> {
        Ok(match terms {
            Terms::IfCurrent(None) => {
                Conditions { if_none_match: Some(Tags::Any), ..Conditions::default() }
            }
            Terms::IfCurrent(Some(address)) => {
                let row = self
                    .keys
                    .catalog
                    .row(key)
                    .await?
                    .filter(|row| row.address == address)
                    .ok_or(Refusal::Changed)?;
                Conditions {
                    if_match: Some(Tags::Listed(vec![row.etag()])),
                    ..Conditions::default()
                }
            }
            _ => Conditions::default(),
        })
    }

    /// The catalog decides, by the version's lock. The answer waits for the tombstone.
    pub async fn remove(
        &self,
        target: Target<'_>,
        row: &ObjectRow,
        bypasses_governance: bool,
        is_purge: bool,
    ) -> Decided<()> {
        let deleter = &self.keys.deleter;
        if let Some(cookie) = row.cookie {
            let key = target.native_key()?;
            let conditions =
                self.native_conditions(&key, Terms::IfCurrent(Some(row.address))).await?;
            return deleter.by_key(&key, cookie, &conditions, is_purge).await.map_err(as_race);
        }
        // This fails while the volume is away, before anything has changed.
        let standing = deleter.standing_unless_lost(row.address).await?;
        let (fence, key, version) =
            (target.bucket.into(), target.key.clone(), row.info.version_id());
        let request = RemoveObject {
            fence,
            key,
            version,
            expect: Some(row.clone()),
            must_be_alone: None,
            bypasses_governance,
            is_purge,
        };
        self.catalog.remove_object(request).await??;
        match standing {
            None => {}
            Some(_) if is_purge || row.info.is_delete_marker => {
                _ = self.keys.needles.change(row.address, Fate::Gone).await?
            }
            // It does not outrank a restore that comes after it, since that may have been locked by now.
            Some(standing) => {
                let version =
                    if let Standing::Live { version } = standing { version } else { row.bound_at };
                let needles = &self.keys.needles;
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
