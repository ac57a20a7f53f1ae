//! Uploads that can be broken off, and taken up again through any Cache.
//!
//! What has arrived is kept as the parts of a multipart upload, in a bucket that no name reaches. Once
//! it is whole it is stored as any other photo is, and the parts are given up.
//!
//! Invariants: an offset counts only parts that the catalog has, and a part is never replaced. The key is
//! bound in the commit that closes the upload, so no upload is stored twice.

mod parts;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, BucketId, Cookie, Sequence, random_u64};
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::{ObjectInfo, ObjectKey, PartRow, UploadRow, UploadState};
use hayloft_common::model::units::{ByteSize, Timestamp};
use hayloft_common::protocol::buckets::{BucketsApi, Fence, PutObject, Refusal, Stop, UploadRef};
use hayloft_common::protocol::directory::Row;
use hayloft_common::protocol::labels;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::parts::PARTS_MAX;
use super::append::Content;
use super::conditions::{Conditions, Tags};
use super::keys::{Admitted, KeyWriter};
use super::receive::{Arriving, Receiver};
use super::resize::Resizer;
use super::stored::Stored;
use crate::images::Look;

/// The uploads that one signed URL may begin. A client that lost an answer begins again, a few times.
const ATTEMPTS_MAX: u64 = 6;

/// URLs outlive upgrades, so neither this nor the next can gain a field that is sealed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Resumable {
    id: Sequence,
    /// Its length or, if that is deferred, the most that it may be.
    bytes: u64,
    #[serde(skip)]
    pub is_deferred: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Destination {
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub must_be_free: bool,
    pub time_to_live: Option<Duration>,
    pub sizes: Vec<String>,
}

pub struct SignedUrl {
    pub ticket: String,
    pub expires: Timestamp,
}

pub struct Beginning {
    /// The length or, if that is deferred, the most that it may be.
    pub bytes: u64,
    pub is_deferred: bool,
    pub metadata: Metadata,
    pub echo: String,
    pub kept_for: Duration,
    pub signed_url: Option<SignedUrl>,
}

/// Where a request's bytes are to go.
pub struct Sequel {
    upload: Resumable,
    /// Missing once the photo is stored.
    manifest: Option<Address>,
    next_part: usize,
    /// The length, if this request is the one that states it.
    new_length: Option<u64>,
    pub left_bytes: u64,
}

/// What becomes of the bytes that had arrived when a connection breaks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfBroken {
    Keep,
    Discard,
}

pub struct Progress {
    pub offset: u64,
    /// Missing while it is deferred.
    pub bytes: Option<u64>,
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

fn open_row(id: Sequence, address: Address, expires: Timestamp) -> UploadRow {
    UploadRow {
        id,
        address,
        initiator: String::new(),
        created: Timestamp::now(),
        metadata: Bytes::new(),
        info: ObjectInfo::default(),
        algorithm: None,
        has_whole_checksum: false,
        state: UploadState::Open,
        headers: Vec::new(),
        expires: Some(expires),
    }
}

fn in_catalog(id: Sequence) -> Result<UploadRef, Fault> {
    Ok(UploadRef {
        fence: Fence { bucket: BucketId::RESUMABLE, revision: Sequence::default() },
        key: ObjectKey::new("-".into())?,
        id,
    })
}

impl Resumable {
    fn progress(self, row: &UploadRow, parts: &[PartRow]) -> Result<Progress, Fault> {
        let echo = row.initiator.clone();
        let UploadState::Done(done) = &row.state else {
            let bytes =
                if self.is_deferred { parts::stated_length(parts) } else { Some(self.bytes) };
            return Ok(Progress { offset: parts::offset(parts), bytes, echo, stored: None });
        };
        let (key, row, look): (_, Row, _) =
            labels::decode(&done.metadata).ok_or_else(no_such_upload)?;
        let offset = row.data_bytes;
        Ok(Progress {
            offset,
            bytes: Some(offset),
            echo,
            stored: Some((Stored { key, row }, look)),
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

impl ResumableUploads {
    pub async fn create(
        &self,
        destination: &Destination,
        beginning: Beginning,
    ) -> Result<Resumable, Fault> {
        let Beginning { bytes, is_deferred, metadata, echo, kept_for, signed_url } = beginning;
        self.admit(destination).await?;
        if let Some(url) = &signed_url {
            self.count_attempt(url).await?;
        }
        let id = Sequence(random_u64());
        let address = self.keys.appender.placement.reserve().await?;
        let row = UploadRow {
            initiator: echo,
            metadata: metadata.encode(),
            ..open_row(id, address, Timestamp::now().plus(kept_for))
        };
        let UploadRef { fence, key, .. } = in_catalog(id)?;
        self.catalog.create_upload((fence, key, row)).await?.map_err(as_fault)?;
        Ok(Resumable { id, bytes, is_deferred })
    }

    /// Each attempt leaves an empty upload, at an id that follows from the URL, until the URL expires. No
    /// URL leads to those, so nobody can end them, and every Cache counts alike.
    async fn count_attempt(&self, url: &SignedUrl) -> Result<(), Fault> {
        let address = self.keys.appender.placement.reserve().await?;
        for attempt in 0..ATTEMPTS_MAX {
            let id = Sequence(xxh3_64_with_seed(url.ticket.as_bytes(), attempt));
            let UploadRef { fence, key, .. } = in_catalog(id)?;
            let row = open_row(id, address, url.expires);
            match self.catalog.create_upload((fence, key, row)).await? {
                Err(Refusal::Changed) => {}
                outcome => return outcome.map_err(as_fault),
            }
        }
        let detail = format!(
            "this URL has begun {ATTEMPTS_MAX} uploads; go on with one of them, or ask for a new URL"
        );
        Err(Fault::new(Code::Forbidden, detail))
    }

    /// Fails unless it may be written. `None` if it has no key.
    async fn admit(&self, destination: &Destination) -> Result<Option<Admitted>, Fault> {
        let Some(key) = &destination.key else { return Ok(None) };
        self.keys.admit(key, destination.cookie, &destination.conditions()).await.map(Some)
    }

    /// The parts come first, so that an upload which is stored meanwhile does not look empty.
    async fn find(&self, upload: Resumable) -> Result<(UploadRow, Vec<PartRow>), Fault> {
        let parts =
            self.catalog.parts((in_catalog(upload.id)?, 0, PARTS_MAX)).await?.map_err(as_fault)?;
        Ok((self.catalog.upload(in_catalog(upload.id)?).await?.map_err(as_fault)?, parts))
    }

    /// `stated_bytes` is the length that the request gives, if it gives one.
    pub async fn sequel(
        &self,
        upload: Resumable,
        offset: u64,
        stated_bytes: Option<u64>,
    ) -> Result<Sequel, Fault> {
        let (row, parts) = self.find(upload).await?;
        let progress = upload.progress(&row, &parts)?;
        if offset != progress.offset {
            return Err(moved_on());
        }
        let bytes = match (progress.bytes, stated_bytes) {
            (Some(known), Some(stated)) if known != stated => {
                let detail = format!("the upload's length is {known}, and cannot be changed");
                return Err(Fault::bad_request(detail));
            }
            (None, Some(stated)) if stated > upload.bytes => {
                let detail = format!("the upload is over the limit of {}", ByteSize(upload.bytes));
                return Err(Fault::new(Code::TooLarge, detail));
            }
            (known, stated) => known.or(stated).unwrap_or(upload.bytes),
        };
        let too_short = || Fault::bad_request(format!("the upload has {offset} bytes already"));
        Ok(Sequel {
            upload,
            manifest: (row.state == UploadState::Open).then_some(row.address),
            next_part: parts.len() + 1,
            new_length: stated_bytes.filter(|_| progress.bytes.is_none()),
            left_bytes: bytes.checked_sub(offset).ok_or_else(too_short)?,
        })
    }

    /// `stream` must fail rather than give more than the sequel has left.
    pub async fn append(
        &self,
        mut sequel: Sequel,
        stream: Arriving,
        if_broken: IfBroken,
    ) -> Result<(), Fault> {
        let Some(manifest) = sequel.manifest else { return Ok(()) };
        if if_broken == IfBroken::Discard {
            self.add_part(&mut sequel, manifest, stream).await?;
        } else {
            let source = Arc::new(tokio::sync::Mutex::new(Ok(stream)));
            loop {
                self.add_part(&mut sequel, manifest, parts::next_part(source.clone())).await?;
                match &mut *source.lock().await {
                    Ok(_) => {}
                    Err(None) => break,
                    Err(Some(fault)) => return Err(fault.clone()),
                }
            }
        }
        let Some(bytes) = sequel.new_length else { return Ok(()) };
        let part = parts::of_length(sequel.next_part, bytes);
        self.catalog.put_part((in_catalog(sequel.upload.id)?, part)).await?.map_err(as_fault)
    }

    async fn add_part(
        &self,
        sequel: &mut Sequel,
        manifest: Address,
        stream: Arriving,
    ) -> Result<(), Fault> {
        if sequel.next_part > PARTS_MAX {
            return Err(Fault::new(
                Code::TooLarge,
                format!("an upload has up to {PARTS_MAX} pieces; send larger ones"),
            ));
        }
        let chunks = self.receiver.receive_part(stream, manifest).await?;
        if chunks.is_empty() {
            return Ok(());
        }
        let part = parts::of_chunks(sequel.next_part, &chunks);
        sequel.left_bytes =
            sequel.left_bytes.checked_sub(part.bytes).expect("the stream keeps to its limit");
        if let Err(refusal) = self.catalog.put_part((in_catalog(sequel.upload.id)?, part)).await? {
            // Another request's part has this number, so the catalog will never name these.
            if refusal == Refusal::Changed {
                for chunk in &chunks {
                    self.keys.appender.abandon(chunk.address);
                }
            }
            return Err(as_fault(refusal));
        }
        sequel.next_part += 1;
        Ok(())
    }

    /// Stores the photo first, if it is whole and that is still to do. `settle_type` takes the declared
    /// type and the first bytes.
    pub async fn progress(
        &self,
        upload: Resumable,
        destination: &Destination,
        settle_type: fn(String, &[u8]) -> String,
    ) -> Result<Progress, Fault> {
        let (row, parts) = self.find(upload).await?;
        let progress = upload.progress(&row, &parts)?;
        if row.state != UploadState::Open || progress.bytes != Some(progress.offset) {
            return Ok(progress);
        }
        if !self.storing.lock().insert(upload.id) {
            return Err(being_stored());
        }
        let stored = self.store(upload, destination, &row, parts, settle_type).await;
        self.storing.lock().remove(&upload.id);
        if stored.as_ref().is_err_and(|fault| fault.code == Code::Lost) {
            // A part cannot be sent again, so the client must begin again.
            self.abort(upload).await?;
        }
        let (row, parts) = self.find(upload).await?;
        if row.state == UploadState::Open {
            return Err(stored.err().unwrap_or_else(being_stored));
        }
        upload.progress(&row, &parts)
    }

    async fn store(
        &self,
        upload: Resumable,
        destination: &Destination,
        row: &UploadRow,
        parts: Vec<PartRow>,
        settle_type: fn(String, &[u8]) -> String,
    ) -> Result<(), Fault> {
        // Or each request for an upload whose key is taken would copy all of it, only to be refused.
        self.admit(destination).await?;
        let bytes = parts::offset(&parts);
        let stream = self.resizer.blobs.stream(parts::manifest(parts), 0..bytes).await?;
        let payload = self.receiver.receive(stream, bytes).await?;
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
        let upload = in_catalog(upload.id)?;
        let Some(admitted) = self.admit(destination).await? else {
            let Stored { key, row } = self.keys.appender.append(content).await?;
            let outcome = labels::encode(&(&key, &row, look));
            if self.catalog.close_upload((upload, outcome, None)).await?.is_err() {
                self.keys.needles.purge(row.address).await?;
            }
            return Ok(());
        };
        let row = self.keys.store(&admitted, content).await?;
        let outcome = labels::encode(&(&destination.key, Row::of_object(row.clone())?, look));
        let resumable = Some(Box::new((upload, outcome)));
        let request = PutObject { resumable, ..admitted.request(row.clone()) };
        match self.keys.versions.bind(request).await {
            Ok(_) => self.keys.cover_older(&admitted, &row).await,
            Err(Stop::Failed(fault)) => Err(fault),
            Err(Stop::Refused(refusal)) => {
                self.keys.needles.purge(row.address).await?;
                if refusal == Refusal::OverQuota { Err(refusal.into()) } else { Ok(()) }
            }
        }
    }

    /// One that is whole has become a photo, which stays.
    pub async fn abort(&self, upload: Resumable) -> Result<(), Fault> {
        self.catalog.abort_upload(in_catalog(upload.id)?).await?.map_err(as_fault)
    }
}
