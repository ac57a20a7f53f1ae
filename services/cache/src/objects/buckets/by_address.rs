//! What the native API may do to an object of a bucket, which it names by its address.

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, BucketId};
use hayloft_common::model::needle::{Fate, Head, Standing, Version};
use hayloft_common::model::s3::{Bucket, Label, ObjectInfo, ObjectKey, ObjectRow};
use hayloft_common::protocol::api::ObjectName;
use hayloft_common::protocol::buckets::{BucketRef, PutObject, Terms};
use hayloft_common::protocol::labels::{self, Object};

use super::target::Target;
use super::versions::Versions;
use crate::objects::catalog::key_taken;

pub struct ByAddress(pub(in crate::objects) Arc<Versions>);

/// Delete markers and the needles of buckets have no address, as far as any user is concerned.
fn object_of(head: &Head) -> Option<(BucketId, ObjectKey, ObjectInfo)> {
    match labels::label(&head.metadata)? {
        Label::Object { bucket, key, info } if !info.is_delete_marker => Some((bucket, key, info)),
        _ => None,
    }
}

impl ByAddress {
    async fn bucket(&self, id: BucketId) -> Result<Option<Bucket>, Fault> {
        self.0.catalog.bucket(BucketRef::Id(id)).await
    }

    /// `names` is filled when it is first needed.
    pub async fn name(
        &self,
        head: &Head,
        names: &mut Option<BTreeMap<BucketId, String>>,
    ) -> Result<Option<ObjectName>, Fault> {
        let Some((bucket, key, info)) = object_of(head) else { return Ok(None) };
        if names.is_none() {
            *names = Some(
                self.0.catalog.buckets(()).await?.into_iter().map(|it| (it.id, it.name)).collect(),
            );
        }
        let bucket = names.as_ref().and_then(|names| names.get(&bucket).cloned());
        Ok(Some(ObjectName {
            bucket,
            key: key.as_str().into(),
            version: info.version_id().to_string(),
        }))
    }

    pub async fn delete(
        &self,
        address: Address,
        standing: Standing,
        head: &Head,
        is_purge: bool,
    ) -> Result<(), Fault> {
        let (id, key, info) = object_of(head).ok_or_else(Fault::no_such_photo)?;
        if !standing.is_live() && is_purge {
            self.check_purge_from_trash(head).await?;
            return self.0.needles.change(address, Fate::Gone).await.map(drop);
        }
        let bucket = self.bucket(id).await?;
        let bucket = bucket.filter(|_| standing.is_live()).ok_or_else(Fault::no_such_photo)?;
        let target = Target { bucket: &bucket, key: &key };
        let found = self.0.find(target, Some(info.version_id())).await?;
        let found =
            found.filter(|it| it.row.address == address).ok_or_else(Fault::no_such_photo)?;
        Ok(self.0.remove(target, &found.row, false, is_purge).await?)
    }

    /// It could be restored and locked between a look and the tombstone.
    pub async fn check_purge_from_trash(&self, head: &Head) -> Result<(), Fault> {
        let (id, ..) = object_of(head).ok_or_else(Fault::no_such_photo)?;
        if self.bucket(id).await?.is_some_and(|it| it.identity.lock.is_some()) {
            return Err(Fault::new(
                Code::Forbidden,
                "in a bucket with object lock, a version leaves the trash only when its time is up",
            ));
        }
        Ok(())
    }

    /// What would put it back in its old place, private to its bucket's owner. `None` for a blob that
    /// has no key.
    pub async fn to_restore(
        &self,
        address: Address,
        head: &Head,
        version: Version,
    ) -> Result<Option<PutObject>, Fault> {
        let Object { bucket: id, key, row } = match labels::object(address, head, version) {
            Some(object) if !object.row.info.is_delete_marker => object,
            None if !labels::is_labelled(&head.metadata) => return Ok(None),
            _ => return Err(Fault::no_such_photo()),
        };
        let deleted = || {
            Fault::new(
                Code::Conflict,
                "its bucket has been deleted, so it has no place to go back to",
            )
        };
        let bucket = self.bucket(id).await?.ok_or_else(deleted)?;
        let target = Target { bucket: &bucket, key: &key };
        let held = self.0.find(target, Some(row.info.version_id())).await?;
        let info = match held {
            Some(held) if held.row.address != address => return Err(key_taken()),
            // A repeat must not undo a lock or an ACL that was set since.
            Some(held) => held.row.info,
            None => ObjectInfo {
                owner: None,
                acl: None,
                access_as_of: bucket.rebuilds,
                lock_as_of: bucket.rebuilds,
                ..row.info
            },
        };
        Ok(Some(target.request(ObjectRow { info, ..row }, Terms::Restore)))
    }
}
