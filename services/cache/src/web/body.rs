//! A request's body as a stream that ends well only if it is whole, in time and true to its digests.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::poll_immediate;
use hayloft_common::model::fault::{Code, Fault, with_causes};
use hayloft_common::model::units::{ByteSize, MIB};
use http::HeaderMap;
use http::header::CONTENT_RANGE;
use hyper::body::Frame;

use super::digests::Digests;
use super::disposition::Disposition;
use crate::objects::Arriving;

/// A form's parser holds whatever it has not yet made sense of.
const UNPARSED_BYTES_MAX: u64 = 8 * MIB;

pub fn too_large(bytes_max: u64) -> Fault {
    Fault::new(Code::TooLarge, format!("the upload is over the limit of {}", ByteSize(bytes_max)))
}

pub struct Incoming {
    body: Body,
    digests: Digests,
    stall_timeout: Duration,
    pub declared_bytes: u64,
    left_bytes: u64,
    bytes_max: u64,
}

impl Incoming {
    /// Reads nothing yet, so that a refusal comes before a `100 Continue`.
    pub fn new(
        headers: &HeaderMap,
        body: Body,
        bytes_max: u64,
        allowance: u64,
        stall_timeout: Duration,
    ) -> Result<Self, Fault> {
        let (declared_bytes, left_bytes) =
            (body.size_hint().lower(), bytes_max.saturating_add(allowance));
        if headers.contains_key(CONTENT_RANGE) {
            return Err(Fault::bad_request("an upload is whole; leave Content-Range out"));
        } else if declared_bytes > left_bytes {
            return Err(too_large(bytes_max));
        }
        Ok(Self {
            digests: Digests::new(headers, body.size_hint().exact().is_none())?,
            body,
            stall_timeout,
            declared_bytes,
            left_bytes,
            bytes_max,
        })
    }

    async fn next_frame(&mut self) -> Result<Option<Frame<Bytes>>, Fault> {
        let stalled =
            |_| Fault::new(Code::BodyTimeout, "the body stopped arriving, so nothing was stored");
        let frame = poll_fn(|context| Pin::new(&mut self.body).poll_frame(context));
        // Most frames are there already, and need no timer.
        let mut frame = std::pin::pin!(frame);
        let frame = match poll_immediate(&mut frame).await {
            Some(frame) => frame,
            None => tokio::time::timeout(self.stall_timeout, frame).await.map_err(stalled)?,
        };
        frame.transpose().map_err(|error| {
            let detail = format!(
                "the body was cut short, so nothing was stored: {}",
                with_causes(&*error.into_inner())
            );
            Fault::new(Code::IncompleteBody, detail)
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        while let Some(frame) = self.next_frame().await? {
            if let Some(trailers) = frame.trailers_ref() {
                self.digests.add_trailers(trailers)?;
            } else if let Ok(chunk) = frame.into_data() {
                self.left_bytes = self
                    .left_bytes
                    .checked_sub(chunk.len() as u64)
                    .ok_or_else(|| too_large(self.bytes_max))?;
                self.digests.update(&chunk);
                return Ok(Some(chunk));
            }
        }
        self.digests.verify().map(|()| None)
    }

    pub fn into_stream(self) -> Arriving {
        futures_util::stream::try_unfold(self, |mut body| async move {
            Ok(body.next().await?.map(|it| (it, body)))
        })
        .boxed()
    }
}

/// A `multipart/form-data` body, read a part at a time.
pub struct Form {
    parts: multer::Multipart<'static>,
    source: Arc<Source>,
}

/// The parser stops at the last boundary, and the digests cover what comes after it too.
struct Source {
    body: tokio::sync::Mutex<Incoming>,
    unparsed_bytes: AtomicU64,
}

impl Source {
    async fn next(&self) -> Result<Option<Bytes>, Fault> {
        // The parser reads for as long as there is anything to read.
        tokio::task::yield_now().await;
        let chunk = self.body.lock().await.next().await?;
        let bytes = chunk.as_ref().map_or(0, Bytes::len) as u64;
        if self.unparsed_bytes.fetch_add(bytes, Ordering::Relaxed) > UNPARSED_BYTES_MAX {
            return Err(Fault::bad_request("the form has megabytes that are in no file"));
        }
        Ok(chunk)
    }
}

pub struct Field {
    pub disposition: Disposition,
    /// It is a file input in which no file was chosen.
    pub is_unused: bool,
    inner: multer::Field<'static>,
    /// What was read to find that out.
    first: Option<Bytes>,
    source: Arc<Source>,
}

fn form_fault(error: multer::Error) -> Fault {
    match error {
        multer::Error::StreamReadFailed(cause) => cause
            .downcast()
            .map_or_else(|other| Fault::bad_request(other.to_string()), |fault| *fault),
        error => Fault::bad_request(format!("the form is malformed: {error}")),
    }
}

impl Form {
    pub fn new(body: Incoming, content_type: &str) -> Result<Self, Fault> {
        let boundary = multer::parse_boundary(content_type).map_err(form_fault)?;
        let source = Arc::new(Source { body: body.into(), unparsed_bytes: AtomicU64::new(0) });
        let stream = futures_util::stream::try_unfold(source.clone(), |source| async move {
            Ok::<_, Fault>(source.next().await?.map(|chunk| (chunk, source)))
        });
        Ok(Self { parts: multer::Multipart::new(stream, boundary), source })
    }

    pub async fn next(&mut self) -> Result<Option<Field>, Fault> {
        if let Some(mut inner) = self.parts.next_field().await.map_err(form_fault)? {
            let (disposition, mut first) = (Disposition::of(inner.headers()), None);
            while disposition.is_blank
                && first.is_none()
                && let Some(chunk) = inner.chunk().await.map_err(form_fault)?
            {
                first = Some(chunk).filter(|chunk| !chunk.is_empty());
            }
            let (is_unused, source) =
                (disposition.is_blank && first.is_none(), self.source.clone());
            return Ok(Some(Field { disposition, is_unused, inner, first, source }));
        }
        // Dropping the parser frees the body, in which it may have a read under way.
        self.parts =
            multer::Multipart::new(futures_util::stream::empty::<Result<Bytes, Fault>>(), "");
        while self.source.next().await?.is_some() {}
        Ok(None)
    }
}

impl Field {
    pub fn headers(&self) -> &HeaderMap {
        self.inner.headers()
    }

    pub fn into_stream(self) -> Arriving {
        futures_util::stream::iter(self.first.map(Ok))
            .chain(self.inner)
            .map(move |chunk| {
                self.source.unparsed_bytes.store(0, Ordering::Relaxed);
                chunk.map_err(form_fault)
            })
            .boxed()
    }
}
