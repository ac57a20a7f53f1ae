//! The Directory's side of [`BucketsApi`].

use std::sync::Arc;

use futures_util::future::join_all;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{BucketId, NeedleId, VolumeId};
use hayloft_common::model::s3::{
    Bucket, Frozen, Identity, ObjectKey, ObjectRow, PartRow, ROOT, UploadRow,
};
use hayloft_common::protocol::buckets::{
    AccessKey, BucketRef, BucketsApi, Decided, Decision, Fence, Listed, Lookup, Page, PageRequest,
    PutObject, Refusal, RemoveObject, SaveBucket, UpdateObject, UploadRef,
};
use hayloft_common::protocol::directory::{PAGE_ROWS_MAX, Row};
use hayloft_common::protocol::lost::LostRow;

use crate::api::Api;
use crate::catalog::buckets::{BucketCatalog, decision};
use crate::catalog::buckets::{Removed, Uploads};
use crate::cluster::credentials::Credentials;
use crate::metadata::{Pair, has_taken_in};
use crate::settings_rows;
use hayloft_common::model::position::Position;
use hayloft_common::model::s3::UploadState;
use hayloft_common::protocol::directory::BindRequest;

pub struct Buckets(pub Arc<Api>);

impl Buckets {
    async fn catalog(&self) -> Result<&BucketCatalog, Fault> {
        Ok(&self.0.trusted_catalog().await?.buckets)
    }

    /// For a change that no needle records, and that a recovery must not undo.
    async fn secured<T>(&self, outcome: Decided<T>) -> Result<Decision<T>, Fault> {
        if outcome.is_ok() {
            self.0.control.shipper.secure().await?;
        }
        decision(outcome)
    }

    /// The uploads, unless an absent data folder may have completed this one. To change it would then erase
    /// parts of that object.
    async fn uploads_for(&self, upload: &UploadRef) -> Decided<&Uploads> {
        let uploads = &self.catalog().await?.uploads;
        let cluster = self.0.control.topology.current();
        if !cluster.root.is_apart() {
            return Ok(uploads);
        }
        let row = uploads.get(upload).await?;
        if matches!(row.state, UploadState::Done(_))
            || !cluster.root.shares_upload(row.address.needle)
        {
            return Ok(uploads);
        }
        let wait =
            "the upload was begun with a data folder that is absent; try again, or start it again";
        Err(match cluster.root.doubt {
            Some(_) => Fault::unavailable(wait).into(),
            None => Refusal::NoSuchUpload.into(),
        })
    }

    async fn trusted_credentials(&self) -> Result<Arc<Credentials>, Fault> {
        self.catalog().await?;
        self.0.control.keyring.recent().await
    }
}

#[async_trait::async_trait]
impl BucketsApi for Buckets {
    async fn check_release(&self, (): ()) -> Result<bool, Fault> {
        Ok(true)
    }

    async fn access_key(&self, id: String) -> Result<Option<AccessKey>, Fault> {
        if let Some(key) = self.trusted_credentials().await?.access_keys.get(&id) {
            return Ok(Some(key.clone()));
        }
        Ok(self.0.control.keyring.fresh().await?.access_keys.get(&id).cloned())
    }

    async fn access_keys(&self, (): ()) -> Result<Vec<AccessKey>, Fault> {
        Ok(self.trusted_credentials().await?.access_keys.values().cloned().collect())
    }

    async fn lost_and_found(
        &self,
        after: Option<(VolumeId, NeedleId)>,
    ) -> Result<Vec<LostRow>, Fault> {
        self.catalog().await?.lost.page(after, PAGE_ROWS_MAX).await
    }

    async fn has_user(&self, name: String) -> Result<bool, Fault> {
        Ok(name == ROOT
            || self.trusted_credentials().await?.users.contains_key(&name)
            || self.0.control.keyring.fresh().await?.users.contains_key(&name))
    }

    async fn bucket(&self, wanted: BucketRef) -> Result<Option<Bucket>, Fault> {
        self.catalog().await?.registry.get(wanted).await
    }

    async fn buckets(&self, (): ()) -> Result<Vec<Identity>, Fault> {
        self.catalog().await?.registry.identities().await
    }

    async fn save_bucket(&self, request: SaveBucket) -> Result<Decision<Bucket>, Fault> {
        self.secured(self.catalog().await?.registry.save(request).await).await
    }

    async fn delete_bucket(&self, fence: Fence) -> Result<Decision<()>, Fault> {
        if fence.bucket == BucketId::PHOTOS {
            return Ok(Err(Refusal::BucketNotEmpty));
        }
        self.secured(self.catalog().await?.registry.delete(fence).await).await
    }

    async fn object(&self, lookup: Lookup) -> Result<Decision<Option<Listed>>, Fault> {
        decision(self.catalog().await?.versions.get(&lookup).await)
    }

    async fn objects(
        &self,
        lookups: Vec<Lookup>,
    ) -> Result<Vec<Option<Decision<Option<Listed>>>>, Fault> {
        Ok(join_all(lookups.into_iter().map(|lookup| self.object(lookup)))
            .await
            .into_iter()
            .map(Result::ok)
            .collect())
    }

    async fn list_objects(&self, request: PageRequest) -> Result<Decision<Page<Listed>>, Fault> {
        decision(self.catalog().await?.lister.objects(&request).await)
    }

    async fn list_keys(&self, request: PageRequest) -> Result<Decision<Page<Row>>, Fault> {
        self.catalog().await?.lister.keys(&request).await.map(Ok)
    }

    async fn list_versions(&self, request: PageRequest) -> Result<Decision<Page<Listed>>, Fault> {
        let mut listed = decision(self.catalog().await?.lister.versions(&request).await)?;
        if let Ok(page) = &mut listed {
            page.entries.retain(|(_, it)| !it.row.is_expired());
        }
        Ok(listed)
    }

    async fn put_version(&self, request: PutObject) -> Result<Decision<Option<ObjectRow>>, Fault> {
        // An upload that came back unfinished could be aborted, and its object with it.
        let ends_upload = request.upload.is_some() || request.resumable.is_some();
        let outcome = self.catalog().await?.versions.put(request, self.0.now()).await;
        if ends_upload { Box::pin(self.secured(outcome)).await } else { decision(outcome) }
    }

    async fn put_object(&self, request: PutObject) -> Result<Decision<Option<ObjectRow>>, Fault> {
        self.put_version(request).await
    }

    async fn remove_object(
        &self,
        request: RemoveObject,
    ) -> Result<Decision<Option<ObjectRow>>, Fault> {
        let outcome = self.catalog().await?.versions.remove(request, self.0.now()).await;
        match outcome {
            // The photo that it replaced may have no tombstone yet, and a recovery would bring that back.
            Ok(Some(Removed { row, had_rival: true })) => self.secured(Ok(Some(row))).await,
            outcome => decision(outcome.map(|removed| removed.map(|it| it.row))),
        }
    }

    async fn update_object(&self, request: UpdateObject) -> Result<Decision<()>, Fault> {
        self.secured(self.catalog().await?.versions.update(request, self.0.now()).await).await
    }

    async fn create_upload(
        &self,
        (fence, key, row): (Fence, ObjectKey, UploadRow),
    ) -> Result<Decision<()>, Fault> {
        decision(self.catalog().await?.uploads.create(fence, key, row).await)
    }

    async fn upload(&self, upload: UploadRef) -> Result<Decision<UploadRow>, Fault> {
        decision(async { self.uploads_for(&upload).await?.get(&upload).await }.await)
    }

    async fn list_uploads(&self, request: PageRequest) -> Result<Decision<Page<UploadRow>>, Fault> {
        decision(self.catalog().await?.lister.uploads(&request).await)
    }

    async fn put_part(&self, (upload, part): (UploadRef, PartRow)) -> Result<Decision<()>, Fault> {
        decision(async { self.uploads_for(&upload).await?.put_part(upload, part).await }.await)
    }

    async fn parts(
        &self,
        (upload, after, limit): (UploadRef, u16, usize),
    ) -> Result<Decision<Vec<PartRow>>, Fault> {
        let uploads = &self.catalog().await?.uploads;
        decision(
            async { Ok(uploads.parts(uploads.get(&upload).await?.address, after, limit).await?) }
                .await,
        )
    }

    async fn freeze_upload(
        &self,
        (upload, frozen, parts): (UploadRef, Frozen, Vec<PartRow>),
    ) -> Result<Decision<()>, Fault> {
        decision(
            async { self.uploads_for(&upload).await?.freeze(upload, frozen, parts).await }.await,
        )
    }

    async fn bind_upload(
        &self,
        (upload, request): (UploadRef, BindRequest),
    ) -> Result<Decision<()>, Fault> {
        let earlier = self.0.for_earlier_caches().await?;
        decision(earlier.put(request, |it| it.upload = Some(upload.id)).await)
    }

    async fn close_upload(
        &self,
        (upload, outcome, request): (UploadRef, bytes::Bytes, Option<BindRequest>),
    ) -> Result<Decision<()>, Fault> {
        let Some(request) = request else {
            return decision(self.catalog().await?.uploads.close(&upload, outcome).await);
        };
        let earlier = self.0.for_earlier_caches().await?;
        decision(earlier.put(request, |it| it.resumable = Some((upload, outcome).into())).await)
    }

    async fn settings_rows(&self, start: Vec<u8>) -> Result<Vec<Pair>, Fault> {
        settings_rows::page(self.0.trusted_catalog().await?.engine(), start).await
    }

    async fn position_after(&self, earlier: Option<Position>) -> Result<Option<Position>, Fault> {
        let Some(log) = self.0.trusted_catalog().await?.engine().log() else { return Ok(None) };
        let is_apart = self.0.control.topology.current().root.is_apart();
        if let Some(earlier) = earlier.filter(|_| is_apart)
            && !has_taken_in(log, earlier).await?
        {
            return Err(Fault::new(
                Code::Conflict,
                "the backup has changes that only an absent data folder has; bring that back, or use a new folder",
            ));
        }
        Ok(Some(log.head().await?))
    }

    async fn secure_log(&self, (): ()) -> Result<(), Fault> {
        self.0.control.shipper.secure().await
    }

    async fn abort_upload(&self, upload: UploadRef) -> Result<Decision<()>, Fault> {
        decision(async { self.uploads_for(&upload).await?.abort(upload).await }.await)
    }
}
