//! Uploads that can be broken off, and taken up again through any Cache.
//!
//! What has arrived is kept as the parts of a multipart upload, in a bucket that no name reaches. Once
//! it is whole it is stored as any other photo is, and the parts are given up.
//!
//! Invariants: an offset counts only parts that the catalog has, and a part is never replaced. The key is
//! bound in the commit that closes the upload, so no upload is stored twice.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::ids::Cookie;
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::key::Key;
use hayloft_common::model::manifest::Chunk;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::Frozen;
use hayloft_common::model::s3::ObjectInfo;
use hayloft_common::model::s3::ObjectKey;
use hayloft_common::model::s3::PartRow;
use hayloft_common::model::s3::UploadRow;
use hayloft_common::model::s3::UploadState;
use hayloft_common::model::units::MIB;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::BucketsApi;
use hayloft_common::protocol::buckets::Fence;
use hayloft_common::protocol::buckets::Refusal;
use hayloft_common::protocol::buckets::UploadRef;
use hayloft_common::protocol::directory::BindRequest;
use hayloft_common::protocol::labels;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::Serialize;

use super::append::Content;
use super::conditions::{Conditions, Tags};
use super::put::KeyWriter;
use super::receive::{Arriving, Receiver};
use super::resize::Resizer;
use super::stored::Stored;
use crate::images::Look;

/// This much at most is lost with a Cache.
const PART_BYTES: u64 = 16 * MIB;
const PARTS_MAX: usize = 20_000;

/// URLs outlive upgrades, so neither this nor the next can gain a field.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Resumable {
    id: Sequence,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Destination {
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub must_be_free: bool,
    pub time_to_live: Option<Duration>,
    pub sizes: Vec<String>,
}

pub struct Progress {
    pub offset: u64,
    /// What the client said of the file when it began.
    pub echo: String,
    pub stored: Option<(Stored, Option<Look>)>,
}

pub struct ResumableUploads {
    pub(super) catalog: Arc<dyn BucketsApi>,
    pub(super) receiver: Arc<Receiver>,
    pub(super) resizer: Arc<Resizer>,
    pub(super) keys: Arc<KeyWriter>,
    /// So that a client which asks again does not start a second copy.
    pub(super) storing: Mutex<BTreeSet<Sequence>>,
}

pub fn no_such_upload() -> Fault {
    Fault::new(
        Code::NotFound,
        "there is no such upload; it may have expired or been ended, so begin again",
    )
}

fn moved_on() -> Fault {
    Fault::new(Code::Conflict, "the upload is at another offset; ask for it with HEAD")
}

fn being_stored() -> Fault {
    Fault::new(Code::Overloaded, "the upload is whole, and is being stored; ask again shortly")
}

fn as_fault(refusal: Refusal) -> Fault {
    if refusal == Refusal::Changed { moved_on() } else { no_such_upload() }
}

impl Resumable {
    fn in_catalog(self) -> Result<UploadRef, Fault> {
        Ok(UploadRef {
            fence: Fence { bucket: BucketId::RESUMABLE, revision: Sequence::default() },
            key: ObjectKey::new("-".into())?,
            id: self.id,
        })
    }
}

impl Destination {
    fn conditions(&self) -> Conditions {
        Conditions {
            if_none_match: self.must_be_free.then_some(Tags::Any),
            ..Conditions::default()
        }
    }
}

/// A stream, or how it has ended.
type Source = Arc<tokio::sync::Mutex<Result<Arriving, Option<Fault>>>>;

/// The next part's worth of a stream. An error ends it well, and is kept in `source`'s place.
fn next_part(source: Source) -> Arriving {
    let next = |(source, bytes): (Source, u64)| async move {
        let mut rest = source.clone().lock_owned().await;
        match rest.as_mut().ok().filter(|_| bytes < PART_BYTES)?.try_next().await {
            Ok(Some(piece)) => {
                return Some((Ok(piece.clone()), (source, bytes + piece.len() as u64)));
            }
            ended => *rest = Err(ended.err()),
        }
        None
    };
    futures_util::stream::unfold((source, 0), next).boxed()
}

impl ResumableUploads {
    pub async fn create(
        &self,
        destination: &Destination,
        bytes: u64,
        metadata: &Metadata,
        echo: &str,
        lifetime: Duration,
    ) -> Result<Resumable, Fault> {
        if let Some(key) = &destination.key {
            self.keys.admit(key, destination.cookie, &destination.conditions()).await?;
        }
        let (upload, created) = (Resumable { id: Sequence(random_u64()), bytes }, Timestamp::now());
        let row = UploadRow {
            id: upload.id,
            address: self.keys.appender.placement.reserve().await?,
            initiator: echo.to_owned(),
            created,
            metadata: metadata.encode(),
            info: ObjectInfo::default(),
            algorithm: None,
            has_whole_checksum: false,
            state: UploadState::Open,
            headers: Vec::new(),
            expires: Some(created.plus(lifetime)),
        };
        let UploadRef { fence, key, .. } = upload.in_catalog()?;
        self.catalog.create_upload((fence, key, row)).await?.map_err(as_fault).map(|()| upload)
    }

    /// The parts come first, so that an upload which is stored meanwhile does not look empty.
    async fn find(&self, upload: Resumable) -> Result<(UploadRow, Vec<PartRow>), Fault> {
        let parts =
            self.catalog.parts((upload.in_catalog()?, 0, PARTS_MAX)).await?.map_err(as_fault)?;
        Ok((self.catalog.upload(upload.in_catalog()?).await?.map_err(as_fault)?, parts))
    }

    /// If the stream breaks off, what had arrived is kept, unless it `is_checked` by a digest of all of it.
    pub async fn append(
        &self,
        upload: Resumable,
        offset: u64,
        stream: Arriving,
        is_checked: bool,
    ) -> Result<(), Fault> {
        let (row, parts) = self.find(upload).await?;
        if row.state != UploadState::Open {
            return (offset == upload.bytes).then_some(()).ok_or_else(moved_on);
        } else if offset != parts.iter().map(|part| part.bytes).sum::<u64>() {
            return Err(moved_on());
        } else if is_checked {
            return self.add_part(upload, &row, parts.len() + 1, stream).await;
        }
        let source = Arc::new(tokio::sync::Mutex::new(Ok(stream)));
        for number in parts.len() + 1.. {
            self.add_part(upload, &row, number, next_part(source.clone())).await?;
            if let Err(ending) = &mut *source.lock().await {
                return ending.take().map_or(Ok(()), Err);
            }
        }
        Ok(())
    }

    async fn add_part(
        &self,
        upload: Resumable,
        row: &UploadRow,
        number: usize,
        stream: Arriving,
    ) -> Result<(), Fault> {
        if number > PARTS_MAX {
            return Err(Fault::new(
                Code::TooLarge,
                format!("an upload has up to {PARTS_MAX} pieces; send larger ones"),
            ));
        }
        let chunks = self.receiver.receive_part(stream, row.address).await?;
        if chunks.is_empty() {
            return Ok(());
        }
        let (bytes, listed) = (
            chunks.iter().map(|it| it.bytes).sum(),
            chunks.iter().flat_map(Chunk::encode).collect(),
        );
        let part = PartRow {
            number: number as u16,
            bytes,
            created: Timestamp::now(),
            etag: String::new(),
            checksum: None,
            chunks: listed,
        };
        self.catalog.put_part((upload.in_catalog()?, part)).await?.map_err(as_fault)
    }

    /// Stores the photo first, if it is whole and that is still to do. `settle_type` takes the declared
    /// type and the first bytes.
    pub async fn progress(
        &self,
        upload: Resumable,
        destination: &Destination,
        settle_type: fn(String, &[u8]) -> String,
    ) -> Result<Progress, Fault> {
        let (mut row, parts) = self.find(upload).await?;
        let offset = parts.iter().map(|part| part.bytes).sum();
        if row.state == UploadState::Open && offset == upload.bytes {
            if !self.storing.lock().insert(upload.id) {
                return Err(being_stored());
            }
            let stored = self.store(upload, destination, &row, parts, settle_type).await;
            self.storing.lock().remove(&upload.id);
            if stored.as_ref().is_err_and(|fault| fault.code == Code::Lost) {
                // A part cannot be sent again, so the client must begin again.
                self.abort(upload).await?;
            }
            (row, _) = self.find(upload).await?;
            if row.state == UploadState::Open {
                return Err(stored.err().unwrap_or_else(being_stored));
            }
        }
        let UploadState::Done(Frozen { metadata: outcome, .. }) = row.state else {
            return Ok(Progress { offset, echo: row.initiator, stored: None });
        };
        let (key, photo, look) = labels::decode(&outcome).ok_or_else(no_such_upload)?;
        Ok(Progress {
            offset: upload.bytes,
            echo: row.initiator,
            stored: Some((Stored { key, row: photo }, look)),
        })
    }

    async fn store(
        &self,
        upload: Resumable,
        destination: &Destination,
        row: &UploadRow,
        parts: Vec<PartRow>,
        settle_type: fn(String, &[u8]) -> String,
    ) -> Result<(), Fault> {
        let manifest = parts.into_iter().flat_map(|part| part.chunks).collect();
        let payload = self
            .receiver
            .receive(self.resizer.blobs.stream(manifest, 0..upload.bytes).await?, upload.bytes)
            .await?;
        let metadata = Metadata::decode(&row.metadata);
        let metadata = Metadata {
            content_type: settle_type(metadata.content_type.clone(), payload.start()),
            ..metadata
        };
        let mut content = Content {
            payload,
            metadata,
            time_to_live: destination.time_to_live,
            sizes: Vec::new(),
        };
        let sizes = destination
            .sizes
            .iter()
            .filter_map(|name| self.resizer.sizes.get(name))
            .cloned()
            .collect();
        let look = self.resizer.add_sizes(&mut content, sizes).await?;
        self.close(upload, destination, &content, look).await
    }

    /// If the key or the upload has changed meanwhile, it stores nothing.
    async fn close(
        &self,
        upload: Resumable,
        destination: &Destination,
        content: &Content,
        look: Option<Look>,
    ) -> Result<(), Fault> {
        let (held, cookie) = match &destination.key {
            Some(key) => {
                self.keys.admit(key, destination.cookie, &destination.conditions()).await?
            }
            None => (None, None),
        };
        let named = destination.key.clone().map(|key| (key, cookie.unwrap_or_else(Cookie::random)));
        let Stored { key, row } = self.keys.appender.append(content, named, held.as_ref()).await?;
        let request = key.clone().map(|key| BindRequest {
            key,
            row: row.clone(),
            expect: held.as_ref().map(|it| it.address),
        });
        let closed = self
            .catalog
            .close_upload((upload.in_catalog()?, labels::encode(&(&key, &row, look)), request))
            .await;
        key.inspect(|key| self.keys.catalog.forget(key));
        match (closed?, held) {
            (Ok(()), Some(held)) => self.keys.needles.retire(held.address, held.version).await,
            (Ok(()), None) => {}
            (Err(_), _) => self.keys.needles.purge(row.address).await?,
        }
        Ok(())
    }

    /// One that is whole has become a photo, which stays.
    pub async fn abort(&self, upload: Resumable) -> Result<(), Fault> {
        self.catalog.abort_upload(upload.in_catalog()?).await?.map_err(as_fault)
    }
}
