//! Turning what has arrived into needles, and storing them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Alternate, Cookie, NeedleId};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::{Checksum, Head, Needle, Part, Upload, Version};
use hayloft_common::model::units::Timestamp;

use super::Stored;
use super::needles::Needles;
use super::receive::Payload;
use crate::cluster::placement::Placement;

/// Only S3 stores these, and only S3 sends them back.
pub const CACHING_HEADERS: [&str; 2] = ["cache-control", "expires"];

/// A photo that has arrived whole.
pub struct Content {
    pub payload: Payload,
    pub metadata: Metadata,
    pub time_to_live: Option<Duration>,
    pub sizes: Vec<StoredSize>,
}

pub struct StoredSize {
    pub name: String,
    pub content_type: String,
    pub data: Bytes,
}

impl Content {
    /// With no address yet. `metadata` is its own, and may name a key. It is dated no earlier than
    /// the photo that it `follows`.
    pub fn to_upload(&self, metadata: Metadata, follows: Option<Timestamp>) -> Upload {
        let keyed = metadata.key.is_some() || metadata.label.is_some();
        let (data, blob_bytes) = self.payload.needle_data();
        let stored_sizes = self.sizes.iter().map(|size| size.name.clone()).collect();
        let metadata = Metadata { blob_bytes, stored_sizes, ..metadata }.encode();
        let sizes = self.sizes.iter().map(|StoredSize { name, content_type, data }| {
            let metadata = size_metadata(&self.metadata, name, content_type).encode();
            Part { alternate: Alternate::named(name), metadata, data: data.clone() }
        });
        let parts = [Part { alternate: Alternate::ORIGINAL, metadata, data }]
            .into_iter()
            .chain(sizes)
            .collect();
        let now = Timestamp::now();
        // After the clock has stepped back, a key's new photo must still not look the older.
        let created = match follows.filter(|&created| created > now) {
            Some(created) => Timestamp(created.0.next_multiple_of(1000)),
            None => now,
        };
        let expires = self.time_to_live.map(|time| now.plus(time));
        Upload { id: NeedleId(0), cookie: Cookie(0), created, expires, keyed, parts }
    }
}

/// A size has the application's headers, and nothing that describes the original's bytes.
pub fn size_metadata(original: &Metadata, name: &str, content_type: &str) -> Metadata {
    let is_kept = |name: &str| name.starts_with("x-meta-") || CACHING_HEADERS.contains(&name);
    let headers = original.headers.iter().filter(|(name, _)| is_kept(name)).cloned().collect();
    Metadata {
        content_type: content_type.into(),
        size_name: Some(name.into()),
        headers,
        ..Metadata::default()
    }
}

pub struct Appender {
    pub(super) placement: Arc<Placement>,
    pub(super) needles: Arc<Needles>,
}

impl Appender {
    /// Ends a needle whose address no one was given.
    pub fn abandon(&self, address: Address) {
        self.placement.abandon(address);
    }

    /// Stores a blob that has no key. Returns once every replica has it on disk.
    pub async fn append(&self, content: &Content) -> Result<Stored, Fault> {
        let upload = content.to_upload(content.metadata.clone(), None);
        let (address, head, version) = self.store(upload, Some(&content.payload)).await?;
        Ok(Stored::of(address, &head, version))
    }

    /// `payload` is what the upload was made from.
    pub async fn store(
        &self,
        upload: Upload,
        payload: Option<&Payload>,
    ) -> Result<(Address, Head, Version), Fault> {
        let Some(Payload::Chunked(blob)) = payload else {
            let mut uploads = [upload];
            let (address, checksum) = self.placement.place(&mut uploads).await?[0];
            return Ok((
                address,
                self.remember(address, &uploads[0], checksum),
                Version::default(),
            ));
        };
        let address = blob.take_address()?;
        let upload = Upload { id: address.needle, cookie: address.cookie, ..upload };
        let checksum =
            Box::pin(self.placement.complete_or_abandon(address, upload.clone())).await?;
        Ok((address, head_of(&upload, checksum), Version::COMPLETED))
    }

    /// What was just uploaded is soon read, so it goes into memory too.
    fn remember(&self, address: Address, upload: &Upload, checksum: Checksum) -> Head {
        let head = head_of(upload, checksum);
        if self.needles.memory.is_on() {
            let needle =
                Needle { head: head.clone(), offset: 0, data: upload.parts[0].data.clone() };
            self.needles.memory.insert((address, Alternate::ORIGINAL, None), needle);
        }
        head
    }

    /// In one commit.
    pub async fn append_all(
        &self,
        mut uploads: Vec<Upload>,
    ) -> Result<Vec<(Address, Head)>, Fault> {
        let placed = self.placement.place(&mut uploads).await?;
        let stored = placed.into_iter().zip(uploads).map(|((address, checksum), upload)| {
            (address, self.remember(address, &upload, checksum))
        });
        Ok(stored.collect())
    }
}

pub fn head_of(upload: &Upload, checksum: Checksum) -> Head {
    let &Upload { cookie, created, expires, .. } = upload;
    let Part { metadata, data, .. } = &upload.parts[0];
    Head {
        cookie,
        created,
        expires,
        data_bytes: data.len() as u64,
        checksum,
        metadata: metadata.clone(),
    }
}
