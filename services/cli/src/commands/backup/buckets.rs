//! Copying each bucket with its settings and versions. Unfinished uploads are left out.

use std::sync::Arc;

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{Bucket, ObjectKey, ObjectRow};
use hayloft_common::protocol::buckets::{BucketRef, BucketsApi, Lookup, PageRequest};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_directory::Directory;

use super::needles::{Copy, NeedleCopier, REPLACEMENTS_MAX};
use super::source::Source;

const KEYS_AT_ONCE: usize = 256;

pub struct BucketCopier<'a, 'b> {
    pub api: Arc<dyn BucketsApi>,
    pub source: &'a mut Source,
    pub needles: &'a mut NeedleCopier<'b>,
    /// The catalog of the backup before.
    pub earlier: Option<&'a Directory>,
    pub catalog: &'a Directory,
}

impl BucketCopier<'_, '_> {
    /// Returns how many versions there are.
    pub async fn copy_all(mut self) -> Result<usize> {
        let others = self.api.buckets(()).await?.into_iter().map(|it| it.id);
        let mut versions = 0;
        for id in [BucketId::PHOTOS].into_iter().chain(others) {
            let Some(bucket) = self.secure_bucket(id).await? else { continue };
            if bucket != Bucket::photos() {
                self.catalog.import_bucket(bucket.clone()).await?;
            }
            versions += self.copy_versions(bucket).await?;
        }
        self.copy_lost_and_found().await.map(|()| versions)
    }

    /// Without their rows, the sweep would take these for uploads that were never acknowledged.
    async fn copy_lost_and_found(&mut self) -> Result<()> {
        let mut after = None;
        while let page @ [.., last] = &self.api.lost_and_found(after).await?[..] {
            after = Some((last.row.address.volume, last.row.address.needle));
            for item in page {
                if self.needles.take_photo(self.source, &item.row).await? != Copy::Ended {
                    self.catalog.import_lost(item).await?;
                }
            }
        }
        Ok(())
    }

    /// `None` if it has been deleted.
    async fn secure_bucket(&mut self, id: BucketId) -> Result<Option<Bucket>> {
        for _ in 0..REPLACEMENTS_MAX {
            let Some(bucket) = self.api.bucket(BucketRef::Id(id)).await? else { return Ok(None) };
            let Some(needle) = bucket.needle else { return Ok(Some(bucket)) };
            if self.needles.take(self.source, needle, Version::default()).await? != Copy::Ended {
                return Ok(Some(bucket));
            }
        }
        bail!("a bucket is changed faster than it can be copied")
    }

    async fn copy_versions(&mut self, mut bucket: Bucket) -> Result<usize> {
        let mut after = None;
        let mut versions = 0;
        let mut changes = 0;
        while changes < REPLACEMENTS_MAX {
            let request = PageRequest {
                fence: (&bucket).into(),
                prefix: String::new(),
                delimiter: String::new(),
                after: after.clone(),
                limit: PAGE_ROWS_MAX,
            };
            let Ok(page) = self.api.list_versions(request).await? else {
                let Some(changed) = self.api.bucket(BucketRef::Id(bucket.id())).await? else {
                    return Ok(versions);
                };
                bucket = changed;
                changes += 1;
                continue;
            };
            let mut rows = Vec::new();
            for (key, listed) in page.entries {
                rows.extend(self.secure(&bucket, &key, listed.row).await?.map(|row| (key, row)));
            }
            // The versions of one key would contend with each other.
            let catalog = self.catalog;
            let id = bucket.id();
            let import = async |of_key: &[(ObjectKey, ObjectRow)]| {
                for (key, row) in of_key {
                    catalog.import_object(id, key, row.clone()).await?;
                }
                anyhow::Ok(())
            };
            futures_util::stream::iter(rows.chunk_by(|a, b| a.0 == b.0))
                .map(import)
                .buffer_unordered(KEYS_AT_ONCE)
                .try_collect::<()>()
                .await?;
            after = page.next;
            versions += rows.len();
            changes = 0;
            self.needles
                .progress
                .set_message(format!("{versions} versions in {}", bucket.identity.name));
            if after.is_none() {
                return Ok(versions);
            }
        }
        bail!("the bucket {} is changed faster than it can be copied", bucket.identity.name)
    }

    /// The version's row as of some moment at which its bytes could be had.
    async fn secure(
        &mut self,
        bucket: &Bucket,
        key: &ObjectKey,
        mut row: ObjectRow,
    ) -> Result<Option<ObjectRow>> {
        let name = || match bucket.is_photos() {
            true => key.as_str().to_owned(),
            false => format!("s3://{}/{}", bucket.identity.name, key.as_str()),
        };
        let version = row.info.version_id();
        for _ in 0..REPLACEMENTS_MAX {
            match self.needles.take_photo(self.source, &row).await? {
                Copy::Whole | Copy::Lost => return Ok(Some(row)),
                Copy::OutOfReach(volume) => {
                    self.needles.report_lacking(&name(), volume);
                    if let Some(earlier) = self.earlier
                        && let Ok(Some(kept)) =
                            earlier.imported_object(bucket.id(), key, version).await
                        && self.needles.keep_earlier(kept.address, kept.bound_at).await
                    {
                        row = kept;
                    }
                    return Ok(Some(row));
                }
                Copy::Ended => match self
                    .api
                    .object(Lookup {
                        fence: bucket.into(),
                        key: key.clone(),
                        version: Some(version),
                        is_for_write: false,
                    })
                    .await?
                {
                    Ok(Some(newer)) if newer.row != row => row = newer.row,
                    _ => return Ok(None),
                },
            }
        }
        bail!("{:?} is replaced faster than it can be copied", name())
    }
}
