//! What the native API may do to an object of a bucket, which it names by its address.

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, BucketId};
use hayloft_common::model::needle::{Fate, Head, Standing, Version};
use hayloft_common::model::s3::{Bucket, Label, ObjectInfo, ObjectKey, ObjectRow};
use hayloft_common::protocol::api::ObjectName;
use hayloft_common::protocol::buckets::{BucketRef, PutObject, Refusal, Stop, Terms};
use hayloft_common::protocol::directory::Bound;
use hayloft_common::protocol::labels;

use super::versions::{Target, Versions};
use crate::objects::catalog::key_taken;

pub struct ByAddress(pub(in crate::objects) Arc<Versions>);

/// Delete markers and the needles of buckets have no address, as far as any user is concerned.
fn object_of(head: &Head) -> Option<(BucketId, ObjectKey, ObjectInfo)> {
    match labels::label(&head.metadata)? {
        Label::Object { bucket, key, info } if !info.is_delete_marker => Some((bucket, key, info)),
        _ => None,
    }
}

fn as_fault(stop: Stop) -> Fault {
    match stop {
        Stop::Failed(fault) => fault,
        Stop::Refused(Refusal::Locked) => {
            Fault::new(Code::Forbidden, "this version is under object lock")
        }
        Stop::Refused(_) => {
            Fault::unavailable("the object or its bucket has just changed; try again")
        }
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
        let bucket = self.bucket(id).await?;
        if !standing.is_live() && is_purge {
            // It could be restored and locked between this look and the tombstone.
            if bucket.is_some_and(|it| it.identity.lock.is_some()) {
                return Err(Fault::new(
                    Code::Forbidden,
                    "in a bucket with object lock, a version leaves the trash only when its time is up",
                ));
            }
            return self.0.keys.needles.change(address, Fate::Gone).await.map(drop);
        }
        let bucket = bucket.filter(|_| standing.is_live()).ok_or_else(Fault::no_such_photo)?;
        let target = Target { bucket: &bucket, key: &key };
        let found = self.0.find(target, Some(info.version_id())).await.map_err(as_fault)?;
        let found =
            found.filter(|it| it.row.address == address).ok_or_else(Fault::no_such_photo)?;
        self.0.remove(target, &found.row, false, is_purge).await.map_err(as_fault)
    }

    /// What would put it back in its old place, private to its bucket's owner. `None` for a native photo.
    pub async fn to_restore(
        &self,
        address: Address,
        head: &Head,
        version: Version,
    ) -> Result<Option<PutObject>, Fault> {
        if !labels::is_labelled(&head.metadata) {
            return Ok(None);
        }
        let (id, key, info) = object_of(head).ok_or_else(Fault::no_such_photo)?;
        let deleted = || {
            Fault::new(
                Code::Conflict,
                "its bucket has been deleted, so it has no place to go back to",
            )
        };
        let bucket = self.bucket(id).await?.ok_or_else(deleted)?;
        let held = self
            .0
            .find(Target { bucket: &bucket, key: &key }, Some(info.version_id()))
            .await
            .map_err(as_fault)?;
        let info = match held {
            Some(held) if held.row.address != address => return Err(key_taken()),
            // A repeat must not undo a lock or an ACL that was set since.
            Some(held) => held.row.info,
            None => ObjectInfo {
                owner: None,
                acl: None,
                access_as_of: bucket.rebuilds,
                lock_as_of: bucket.rebuilds,
                ..info
            },
        };
        let row = ObjectRow::of(address, head, version, info);
        Ok(Some(PutObject {
            fence: (&bucket).into(),
            key,
            row,
            terms: Terms::Restore,
            upload: None,
        }))
    }

    pub async fn restore(&self, request: PutObject) -> Result<Bound, Fault> {
        Ok(match self.0.catalog.put_object(request).await? {
            Ok(_) => Bound::Done,
            Err(Refusal::KeyTaken) => Bound::Unexpected,
            // Another restore may have bound it, so it must not be put back. If none has, the sweep does that.
            Err(refusal) => return Err(as_fault(refusal.into())),
        })
    }
}
