//! The calls on native keys that Caches of 0.2.0 make, as operations on the bucket `photos`.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::VersionId;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{
    Decided, PageRequest, PutObject, Refusal, RemoveObject, Stop, Terms,
};
use hayloft_common::protocol::directory::{
    BindRequest, Bound, ListRequest, Listing, ReleaseRequest,
};

use crate::catalog::buckets::BucketCatalog;

pub struct EarlierCaches<'a> {
    catalog: &'a BucketCatalog,
    now: Timestamp,
}

impl<'a> EarlierCaches<'a> {
    /// They know no versions of `photos`, so they are refused once there can be any.
    pub fn new(catalog: &'a BucketCatalog, format: Format, now: Timestamp) -> Result<Self, Fault> {
        format.admit(Format::UNNUMBERED)?;
        Ok(Self { catalog, now })
    }

    pub async fn list(&self, request: ListRequest) -> Result<Listing, Fault> {
        let ListRequest { prefix, after, limit } = request;
        let page = self.catalog.lister.keys(&PageRequest::of_keys(prefix, after, limit)).await?;
        let rows = page.entries.into_iter().map(|(key, row)| Ok((key.as_str().parse()?, row)));
        let next = page.next.map(|marker| marker.key.parse()).transpose()?;
        Ok(Listing { rows: rows.collect::<Result<_, Fault>>()?, next })
    }

    /// `complete` adds any upload that the commit is to end.
    pub async fn put(
        &self,
        BindRequest { key, row, expect }: BindRequest,
        complete: impl FnOnce(&mut PutObject),
    ) -> Decided<()> {
        let is_restore = expect.is_none() && row.version > Version::COMPLETED;
        let terms = if is_restore { Terms::Restore } else { Terms::IfCurrent(expect) };
        let fence = (&self.catalog.registry.photos().await?).into();
        let mut request = PutObject::new(fence, (&key).into(), row.into_object(), terms);
        complete(&mut request);
        self.catalog.versions.put(request, self.now).await.map(drop)
    }

    pub async fn bind(&self, request: BindRequest) -> Result<Bound, Fault> {
        match self.put(request, |_| ()).await {
            Ok(()) => Ok(Bound::Done),
            Err(Stop::Refused(Refusal::Claimed)) => Ok(Bound::Claimed),
            Err(Stop::Refused(Refusal::Changed | Refusal::KeyTaken)) => Ok(Bound::Unexpected),
            Err(stop) => Err(stop.into()),
        }
    }

    pub async fn release(&self, request: ReleaseRequest) -> Result<bool, Fault> {
        let key = (&request.key).into();
        let found = self.catalog.versions.find(BucketId::PHOTOS, &key, None).await?;
        let Some(found) = found.filter(|it| it.row.address == request.address) else {
            return Ok(false);
        };
        let removal = RemoveObject {
            fence: (&self.catalog.registry.photos().await?).into(),
            key,
            version: VersionId::Null,
            expect: Some(found.row),
            must_be_alone: Some(true),
            bypasses_governance: false,
            is_purge: request.is_purge,
        };
        match self.catalog.versions.remove(removal, self.now).await {
            Ok(removed) => Ok(removed.is_some()),
            Err(Stop::Refused(Refusal::Changed)) => Ok(false),
            Err(stop) => Err(stop.into()),
        }
    }
}
