//! A request's body: unframed, verified, and read only when an operation asks for it.
//!
//! What has been read is kept, so that an operation that loses a race can start again.

pub mod checksum;
pub mod chunked;
mod verify;

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::{Algorithm, Digests, PartRow, Tags, VersionId};
use hayloft_common::model::units::ByteSize;
use hayloft_common::runtime::jobs::blocking;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use self::chunked::Decoder;
use self::verify::Verifier;
pub use self::verify::{Claims, given_checksum};
use super::auth::ChunkSigner;
use super::error::{Code, Error, Result};
use super::request::Request;
use super::xml::{self, Element, Schema};
use crate::objects::{Arriving, Buffer, Content, Objects};

/// A longer document is parsed off the thread that answers requests.
const QUICK_XML_BYTES_MAX: usize = 64 << 10;

/// The length and digests of a body, or what was wrong with it.
type Verdict = Arc<Mutex<Option<Result<(u64, Digests)>>>>;

#[derive(Default)]
pub struct Body {
    source: Option<Arriving>,
    decoder: Option<Box<Decoder>>,
    pub declared_bytes: u64,
    /// What a form's policy allows.
    pub allowed_bytes: Option<RangeInclusive<u64>>,
    document: Option<Buffer>,
    pub object: Option<(Content, Digests)>,
    pub part: Option<PartRow>,
    pub copy_source: Option<Box<CopySource>>,
    /// The id that a copy's version is to have, since its answer may begin before it is stored.
    pub promised_version: Option<Sequence>,
    /// Counts what has been made of it, a form's fields or a tree of XML, as memory for uploads.
    pub room: Option<OwnedSemaphorePermit>,
}

/// What a copy takes from its source, besides the bytes that stand in for its body.
#[derive(Clone)]
pub struct CopySource {
    pub metadata: Metadata,
    /// Missing if the caller may not read them.
    pub tags: Option<Tags>,
    pub algorithm: Option<Algorithm>,
    pub version: Option<VersionId>,
    pub is_the_target: bool,
}

struct Reading {
    source: Arriving,
    decoder: Option<Box<Decoder>>,
    input: Bytes,
    verifier: Verifier,
    allowed_bytes: RangeInclusive<u64>,
    too_large: Code,
}

fn too_large(code: Code, bytes_max: u64) -> Error {
    code.because(format!("the body is over the limit of {}", ByteSize(bytes_max)))
}

impl Reading {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let data = match &mut self.decoder {
                Some(decoder) => decoder.decode(&mut self.input)?,
                None => Some(std::mem::take(&mut self.input)).filter(|it| !it.is_empty()),
            };
            if let Some(data) = data {
                self.verifier.update(&data);
                let bytes_max = *self.allowed_bytes.end();
                return if self.verifier.bytes > bytes_max {
                    Err(too_large(self.too_large, bytes_max))
                } else {
                    Ok(Some(data))
                };
            }
            let Some(input) = self.source.try_next().await? else { return Ok(None) };
            self.input = input;
        }
    }

    fn finish(self) -> Result<(u64, Digests)> {
        let trailers = self.decoder.map(|it| it.finish()).transpose()?.unwrap_or_default();
        let bytes = self.verifier.bytes;
        Code::EntityTooSmall.unless(
            bytes >= *self.allowed_bytes.start(),
            "the file is smaller than the form's policy allows",
        )?;
        Ok((bytes, self.verifier.finish(&trailers)?))
    }

    /// The stream fails unless the verdict is good.
    fn into_stream(self, verdict: Verdict) -> Arriving {
        let step = |(mut reading, verdict): (Box<Self>, Verdict)| async move {
            let outcome = match reading.next().await {
                Ok(Some(data)) => return Ok(Some((data, (reading, verdict)))),
                Ok(None) => reading.finish(),
                Err(error) => Err(error),
            };
            verdict
                .lock()
                .insert(outcome)
                .as_ref()
                .map(|_| None)
                .map_err(|error| Fault::bad_request(&*error.message))
        };
        futures_util::stream::try_unfold((Box::new(self), verdict), step).boxed()
    }
}

impl Body {
    pub fn plain(source: Arriving, declared_bytes: u64) -> Self {
        Self { source: Some(source), declared_bytes, ..Self::default() }
    }

    pub fn of(
        request: &Request,
        source: Arriving,
        declared_bytes: u64,
        signer: Option<ChunkSigner>,
    ) -> Result<Self> {
        let is_framed = match request
            .header("x-amz-content-sha256")
            .and_then(|it| it.strip_prefix("STREAMING-"))
        {
            None => {
                request.headers.contains_key("x-amz-decoded-content-length")
                    && request
                        .header("content-encoding")
                        .is_some_and(|it| it.contains("aws-chunked"))
            }
            Some("UNSIGNED-PAYLOAD-TRAILER") => true,
            Some("AWS4-HMAC-SHA256-PAYLOAD" | "AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
                if signer.is_some() =>
            {
                true
            }
            Some(_) => {
                return Code::InvalidRequest.fail(
                    "chunks are unsigned, or signed with AWS4-HMAC-SHA256 as the request is",
                );
            }
        };
        let decoder = is_framed.then(|| Decoder::new(signer).into());
        Ok(Self { decoder, ..Self::plain(source, if is_framed { 0 } else { declared_bytes }) })
    }

    /// Whether it has been read and what came of it is lost.
    pub fn is_spent(&self) -> bool {
        self.source.is_none()
            && self.document.is_none()
            && self.object.is_none()
            && self.part.is_none()
    }

    /// Hands the data, and how much of it is expected, to `keep`.
    pub async fn read<T, Keeping: Future<Output = Result<T, Fault>>>(
        &mut self,
        claims: Claims,
        (bytes_max, code): (u64, Code),
        keep: impl FnOnce(Arriving, u64) -> Keeping,
    ) -> Result<(T, u64, Digests)> {
        let allowed_bytes = self
            .allowed_bytes
            .clone()
            .map_or(0..=bytes_max, |it| *it.start()..=bytes_max.min(*it.end()));
        let expected_bytes = claims.bytes.unwrap_or(self.declared_bytes);
        if expected_bytes > bytes_max {
            return Err(too_large(code, bytes_max));
        }
        let spent = || Code::ServiceUnavailable.because("the body was not kept; send it again");
        let source = self.source.take().ok_or_else(spent)?;
        let verdict = Verdict::default();
        let reading = Reading {
            source,
            decoder: self.decoder.take(),
            input: Bytes::new(),
            verifier: Verifier::new(claims),
            allowed_bytes,
            too_large: code,
        };
        let kept = keep(reading.into_stream(verdict.clone()), expected_bytes).await;
        let judged = verdict.lock().take().transpose()?;
        let kept = kept?;
        let (bytes, digests) = judged.ok_or_else(spent)?;
        Ok((kept, bytes, digests))
    }

    /// A body that says what to do, such as XML. It counts against the memory for uploads.
    pub async fn document(
        &mut self,
        objects: &Objects,
        claims: Claims,
        bytes_max: u64,
    ) -> Result<Bytes> {
        if self.document.is_none() {
            let keep = |stream, _| objects.receiver.receive_inline(stream, bytes_max);
            self.document =
                Box::pin(self.read(claims, (bytes_max, Code::MaxMessageLengthExceeded), keep))
                    .await?
                    .0;
        }
        Ok(self.document.as_ref().map(|it| it.data.clone()).unwrap_or_default())
    }

    /// Parses what [`Self::document`] has given. The tree, too, counts against the memory for uploads.
    pub async fn tree(
        &mut self,
        objects: &Objects,
        document: Bytes,
        schema: Schema,
    ) -> Result<Element> {
        if self.room.is_none() {
            // Even a small budget must admit one document of the greatest size.
            let bytes_max = objects.receiver.budget.total_bytes / 2;
            let bytes = bytes_max.min(xml::tree_bytes(&document) as u64);
            self.room = Some(objects.receiver.take_room(bytes).await?);
        }
        if document.len() <= QUICK_XML_BYTES_MAX {
            return Ok(Element::parse_as(&document, schema)?);
        }
        Ok(blocking(move || Element::parse_as(&document, schema)).await??)
    }
}
