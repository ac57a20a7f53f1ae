//! A key of a bucket, and what the needle of its next version says.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Cookie, Sequence};
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::Upload;
use hayloft_common::model::s3::{
    Bucket, Digests, Label, ObjectInfo, ObjectKey, ObjectRow, Versioning,
};
use hayloft_common::protocol::buckets::{PutObject, Terms};
use hayloft_common::protocol::labels;

use crate::objects::append::Content;

#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub bucket: &'a Bucket,
    pub key: &'a ObjectKey,
}

impl Target<'_> {
    /// `None` outside `photos`, which takes no key but a native one.
    pub fn native_key(self) -> Result<Option<Key>, Fault> {
        self.bucket.is_photos().then(|| self.key.as_str().parse()).transpose()
    }

    pub fn label(self, info: &ObjectInfo) -> Label {
        Label::Object { bucket: self.bucket.id(), key: self.key.clone(), info: info.clone() }
    }

    /// Makes `info` that of the version that follows `current`.
    pub fn next_version(self, current: Option<&ObjectRow>, info: ObjectInfo) -> ObjectInfo {
        ObjectInfo {
            sequence: Sequence::after(current.map(|it| it.info.sequence)),
            is_versioned: self.bucket.identity.versioning == Versioning::Enabled,
            access_as_of: self.bucket.rebuilds,
            lock_as_of: self.bucket.rebuilds,
            ..info
        }
    }

    /// Adds what [`labels::object`] reads back. A photo that is given no cookie gets a new one.
    pub fn name_in(
        self,
        mut metadata: Metadata,
        info: &ObjectInfo,
        cookie: Option<Cookie>,
    ) -> Result<Metadata, Fault> {
        let Some(key) = self.native_key()? else {
            return Ok(Metadata { label: Some(labels::encode(&self.label(info))), ..metadata });
        };
        metadata.key = Some((key, cookie.unwrap_or_else(Cookie::random)));
        metadata.digests = (!info.digests.etag.is_empty()).then(|| labels::encode(&info.digests));
        let rest = ObjectInfo { digests: Digests::default(), ..info.clone() };
        metadata.info = Some(labels::encode(&rest));
        Ok(metadata)
    }

    /// The needle of the version that follows `current`. A photo keeps the cookie of its key, unless it
    /// is given another.
    pub fn needle(
        self,
        content: &Content,
        info: &ObjectInfo,
        current: Option<&ObjectRow>,
        cookie: Option<Cookie>,
    ) -> Result<Upload, Fault> {
        let photo = current.filter(|it| it.cookie.is_some() && it.is_visible());
        let cookie = cookie.or(photo.and_then(|it| it.cookie));
        let metadata = self.name_in(content.metadata.clone(), info, cookie)?;
        Ok(content.to_upload(metadata, photo.map(|it| it.created)))
    }

    pub fn request(self, row: ObjectRow, terms: Terms) -> PutObject {
        PutObject::new(self.bucket.into(), self.key.clone(), row, terms)
    }
}
