//! Multipart uploads and their parts.
//!
//! Invariant: while an upload owns its manifest's address, its chunks are kept. Only a commit here
//! ends that.

use std::collections::BTreeMap;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, BucketId, NeedleId, VolumeId};
use hayloft_common::model::manifest::chunks;
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{Frozen, ObjectKey, PartRow, UploadRow, UploadState};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{Fence, Refusal, UploadRef};

use super::keys::{self, COMPLETED, PARTS, Table, UPLOADS};
use super::rows::{Decided, Rows, encode};
use super::usage;
use crate::catalog::owners::{Deletion, Owner, disown, owner_key};
use crate::metadata::Batch;
use crate::metadata::schema::{self, OWNERS, TRIES_MAX};

pub struct Uploads(pub(super) Rows);

fn key_of(upload: &UploadRef) -> Vec<u8> {
    Table::uploads(upload.fence.bucket).entry(upload.key.as_str(), upload.id.0)
}

async fn watch(rows: &Rows, batch: &mut Batch, upload: &UploadRef) -> Decided<UploadRow> {
    Ok(rows.watch(batch, key_of(upload)).await?.ok_or(Refusal::NoSuchUpload)?)
}

async fn all_parts(rows: &Rows, manifest: Address) -> Result<Vec<(Vec<u8>, PartRow)>, Fault> {
    rows.scan(schema::under(keys::by_manifest(PARTS, manifest)), usize::MAX).await
}

fn drop_chunks(batch: &mut Batch, part: &PartRow) {
    for chunk in chunks(part.chunks.clone()) {
        disown(batch, chunk.address, Deletion::purge(Version::default()));
    }
}

/// Adds the end of an upload whose object is at `stored`. False if it has been done already.
pub async fn finish(
    rows: &Rows,
    batch: &mut Batch,
    upload: &UploadRef,
    stored: Address,
) -> Decided<bool> {
    let row = watch(rows, batch, upload).await?;
    let UploadState::Completing(frozen) = row.state.clone() else { return Ok(false) };
    for (key, part) in all_parts(rows, row.address).await? {
        batch.delete(key);
        if frozen.numbers.binary_search(&part.number).is_err() {
            drop_chunks(batch, &part);
        }
    }
    if stored == row.address {
        batch.put(keys::by_manifest(COMPLETED, stored), encode(&stored));
    } else {
        disown(batch, row.address, Deletion::purge(Version::COMPLETED));
    }
    batch.put(key_of(upload), encode(&UploadRow { state: UploadState::Done(frozen), ..row }));
    Ok(true)
}

/// Adds the end of a resumable upload, if it is still open.
pub async fn close(
    rows: &Rows,
    batch: &mut Batch,
    upload: &UploadRef,
    outcome: bytes::Bytes,
) -> Decided<()> {
    let row = watch(rows, batch, upload).await?;
    if row.state != UploadState::Open {
        return Err(Refusal::Changed.into());
    }
    for (key, _) in all_parts(rows, row.address).await? {
        batch.delete(key);
    }
    disown(batch, row.address, Deletion::purge(Version::default()));
    let info = row.info.clone();
    let done = Frozen { numbers: Vec::new(), at: Timestamp::now(), info, metadata: outcome };
    batch.put(key_of(upload), encode(&UploadRow { state: UploadState::Done(done), ..row }));
    Ok(())
}

impl Uploads {
    pub async fn create(&self, fence: Fence, key: ObjectKey, row: UploadRow) -> Decided<()> {
        if fence.bucket == BucketId::PHOTOS && !row.info.is_plain() {
            self.0.require_one_catalog().await?;
        }
        let key = key_of(&UploadRef { fence, key, id: row.id });
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            self.0.fence(&mut batch, fence).await?;
            if self.0.watch::<UploadRow>(&mut batch, key.clone()).await?.is_some() {
                return Err(Refusal::Changed.into());
            }
            batch
                .put(key.clone(), encode(&row))
                .put(owner_key(row.address), schema::encode(&Owner::Upload));
            if self.0.commit(batch).await? {
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }

    pub async fn get(&self, upload: &UploadRef) -> Decided<UploadRow> {
        self.0.check(upload.fence).await?;
        Ok(self.0.get(key_of(upload)).await?.ok_or(Refusal::NoSuchUpload)?)
    }

    pub async fn put_part(&self, upload: UploadRef, part: PartRow) -> Decided<()> {
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            let fence = self.0.fence(&mut batch, upload.fence).await?;
            let row = watch(&self.0, &mut batch, &upload).await?;
            if row.state != UploadState::Open {
                return Err(Refusal::NoSuchUpload.into());
            }
            usage::check_quota(&self.0, upload.fence.bucket, fence, part.bytes as i64).await?;
            let key = keys::part(row.address, part.number);
            let replaced: Option<PartRow> = self.0.watch(&mut batch, key.clone()).await?;
            match replaced.filter(|it| it.chunks != part.chunks) {
                Some(_) if upload.fence.bucket == BucketId::RESUMABLE => {
                    return Err(Refusal::Changed.into());
                }
                Some(replaced) => drop_chunks(&mut batch, &replaced),
                None => {}
            }
            batch.put(key, encode(&part));
            if self.0.commit(batch).await? {
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }

    pub async fn parts(
        &self,
        manifest: Address,
        after: u16,
        limit: usize,
    ) -> Result<Vec<PartRow>, Fault> {
        let range = schema::after(keys::part(manifest, after))
            ..schema::under(keys::by_manifest(PARTS, manifest)).end;
        Ok(self.0.scan(range, limit).await?.into_iter().map(|(_, part)| part).collect())
    }

    pub async fn freeze(
        &self,
        upload: UploadRef,
        frozen: Frozen,
        parts: Vec<PartRow>,
    ) -> Decided<()> {
        let mut batch = Batch::default();
        let fence = self.0.fence(&mut batch, upload.fence).await?;
        let row = watch(&self.0, &mut batch, &upload).await?;
        usage::check_quota(
            &self.0,
            upload.fence.bucket,
            fence,
            parts.iter().map(|it| it.bytes as i64).sum(),
        )
        .await?;
        let stored = self
            .0
            .engine
            .scan(schema::under(keys::by_manifest(PARTS, row.address)), usize::MAX)
            .await
            .map_err(Fault::from)?;
        let mut stored: BTreeMap<_, _> = stored.into_iter().collect();
        for part in &parts {
            let (key, value) = stored
                .remove_entry(&keys::part(row.address, part.number))
                .ok_or(Refusal::Changed)?;
            if super::rows::decode::<PartRow>(&value)? != *part {
                return Err(Refusal::Changed.into());
            }
            batch.expect(key, Some(value));
        }
        let is_open = row.state == UploadState::Open;
        batch.put(
            key_of(&upload),
            encode(&UploadRow { state: UploadState::Completing(frozen), ..row }),
        );
        if is_open && self.0.commit(batch).await? { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    /// Ends a resumable upload that has no key.
    pub async fn close(&self, upload: &UploadRef, outcome: bytes::Bytes) -> Decided<()> {
        let mut batch = Batch::default();
        close(&self.0, &mut batch, upload, outcome).await?;
        if self.0.commit(batch).await? { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    pub async fn abort(&self, upload: UploadRef) -> Decided<()> {
        for _ in 0..TRIES_MAX {
            let mut batch = Batch::default();
            self.0.fence(&mut batch, upload.fence).await?;
            let row = watch(&self.0, &mut batch, &upload).await?;
            if matches!(row.state, UploadState::Done(_)) {
                return Err(Refusal::NoSuchUpload.into());
            }
            if self.end(batch, key_of(&upload), &row, true).await? {
                return Ok(());
            }
        }
        Err(schema::contended().into())
    }

    /// Removes an upload that a job has found, in any state, unless it has changed since.
    ///
    /// An old catalog may not know that it was completed. With `is_trusted` false its manifest is
    /// therefore left alone, and its chunks go only if that turns out never to have been stored.
    pub async fn remove(
        &self,
        bucket: BucketId,
        key: &str,
        row: &UploadRow,
        is_trusted: bool,
    ) -> Result<(), Fault> {
        let mut batch = Batch::default();
        let key = Table::uploads(bucket).entry(key, row.id.0);
        if self.0.watch(&mut batch, key.clone()).await?.as_ref() == Some(row) {
            self.end(batch, key, row, is_trusted).await?;
        }
        Ok(())
    }

    async fn end(
        &self,
        mut batch: Batch,
        key: Vec<u8>,
        row: &UploadRow,
        is_trusted: bool,
    ) -> Result<bool, Fault> {
        // Closing it first keeps a part from landing after the others have been listed.
        batch.delete(key).delete(keys::by_manifest(COMPLETED, row.address));
        let owner = self.0.engine.get(owner_key(row.address)).await?;
        if owner.as_deref().map(schema::decode).transpose()? == Some(Owner::Upload) {
            let version = if row.state == UploadState::Open {
                Version::default()
            } else {
                Version::COMPLETED
            };
            batch.expect(owner_key(row.address), owner).delete(owner_key(row.address));
            if is_trusted {
                disown(&mut batch, row.address, Deletion::purge(version));
            }
        }
        if !self.0.commit(batch).await? {
            return Ok(false);
        }
        let mut parts = Batch::default();
        for (key, _) in all_parts(&self.0, row.address).await? {
            _ = parts.delete(key);
        }
        self.0.commit(parts).await
    }

    /// A page of every bucket's uploads from `start`, and where the next page starts.
    pub async fn page(
        &self,
        start: Option<Vec<u8>>,
    ) -> Result<(Vec<(BucketId, String, UploadRow)>, Option<Vec<u8>>), Fault> {
        const UPLOADS_MAX: usize = 256;
        let table = schema::under(vec![UPLOADS]);
        let found =
            self.0.scan::<UploadRow>(start.unwrap_or(table.start)..table.end, UPLOADS_MAX).await?;
        let next = found.get(UPLOADS_MAX - 1).map(|(last, _)| schema::after(last.clone()));
        let parse = |(key, row): (Vec<u8>, UploadRow)| {
            let bucket = keys::bucket_of(&key)?;
            Ok((bucket, Table::uploads(bucket).key_of(&key)?, row))
        };
        Ok((found.into_iter().map(parse).collect::<Result<_, Fault>>()?, next))
    }

    /// Whether that needle is the manifest of an upload that has not ended.
    pub async fn is_under_way(&self, volume: VolumeId, needle: NeedleId) -> Result<bool, Fault> {
        let owner = self.0.engine.get(schema::by_needle(OWNERS, volume, needle)).await?;
        Ok(owner.as_deref().map(schema::decode).transpose()? == Some(Owner::Upload))
    }

    /// The manifests on a volume of the uploads that were completed lately.
    pub async fn completed_on(&self, volume: VolumeId) -> Result<Vec<Address>, Fault> {
        Ok(self
            .0
            .scan(schema::under(schema::by_volume(COMPLETED, volume)), usize::MAX)
            .await?
            .into_iter()
            .map(|(_, it)| it)
            .collect())
    }
}
