//! A request's body as a stream that ends well only if it is whole, in time and true to its digests.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256, SHA512};
use axum::body::{Body, BodyDataStream, HttpBody};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::StreamExt;
use hayloft_common::fault::{Code, Fault, with_causes};
use hayloft_common::units::{ByteSize, MIB};
use http::HeaderMap;
use http::header::CONTENT_RANGE;
use md5::{Digest, Md5};

use crate::photos::Arriving;

/// A form's parser holds whatever it has not yet made sense of.
const UNPARSED_BYTES_MAX: u64 = 8 * MIB;

pub fn too_large(bytes_max: u64) -> Fault {
    Fault::new(Code::TooLarge, format!("the upload is over the limit of {}", ByteSize(bytes_max)))
}

enum Hasher {
    Md5(Md5),
    Sha(Context),
}

struct Check {
    header: &'static str,
    hasher: Hasher,
    expected: Vec<u8>,
}

/// Algorithms that it does not know are passed over, as RFC 9530 allows.
fn checks(headers: &HeaderMap) -> Result<Vec<Check>, Fault> {
    let mut checks = Vec::new();
    let mut add = |header: &'static str, hasher: Hasher, encoded: Option<&str>| {
        let expected = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
        let expected = expected.ok_or_else(|| {
            Fault::bad_request(format!("{header} is malformed; a digest is in base64"))
        })?;
        checks.push(Check { header, hasher, expected });
        Ok::<_, Fault>(())
    };
    if let Some(value) = headers.get("content-md5") {
        add("Content-MD5", Hasher::Md5(Md5::new()), value.to_str().ok())?;
    }
    for value in headers.get_all("content-digest") {
        for member in String::from_utf8_lossy(value.as_bytes()).split(',').take(8) {
            let (name, digest) = member.trim().split_once('=').unwrap_or((member.trim(), ""));
            let hasher = match &*name.to_ascii_lowercase() {
                "sha-256" => Hasher::Sha(Context::new(&SHA256)),
                "sha-512" => Hasher::Sha(Context::new(&SHA512)),
                "md5" => Hasher::Md5(Md5::new()),
                _ => continue,
            };
            add(
                "Content-Digest",
                hasher,
                digest.strip_prefix(':').and_then(|it| Some(it.split_once(':')?.0)),
            )?;
        }
    }
    Ok(checks)
}

pub struct Incoming {
    chunks: BodyDataStream,
    checks: Vec<Check>,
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
            chunks: body.into_data_stream(),
            checks: checks(headers)?,
            stall_timeout,
            declared_bytes,
            left_bytes,
            bytes_max,
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let stalled =
            |_| Fault::new(Code::BodyTimeout, "the body stopped arriving, so nothing was stored");
        let Some(chunk) =
            tokio::time::timeout(self.stall_timeout, self.chunks.next()).await.map_err(stalled)?
        else {
            return self.checks.drain(..).try_for_each(Check::conclude).map(|()| None);
        };
        let chunk = chunk.map_err(|error| {
            let detail = format!(
                "the body was cut short, so nothing was stored: {}",
                with_causes(&*error.into_inner())
            );
            Fault::new(Code::IncompleteBody, detail)
        })?;
        self.left_bytes = self
            .left_bytes
            .checked_sub(chunk.len() as u64)
            .ok_or_else(|| too_large(self.bytes_max))?;
        for check in &mut self.checks {
            match &mut check.hasher {
                Hasher::Md5(hasher) => hasher.update(&chunk),
                Hasher::Sha(hasher) => hasher.update(&chunk),
            }
        }
        Ok(Some(chunk))
    }

    pub fn into_stream(self) -> Arriving {
        futures_util::stream::try_unfold(self, |mut body| async move {
            Ok(body.next().await?.map(|it| (it, body)))
        })
        .boxed()
    }
}

impl Check {
    fn conclude(self) -> Result<(), Fault> {
        let is_true = match self.hasher {
            Hasher::Md5(hasher) => hasher.finalize()[..] == self.expected,
            Hasher::Sha(hasher) => hasher.finish().as_ref() == self.expected,
        };
        let detail =
            || format!("the body does not match its {}, so nothing was stored", self.header);
        is_true.then_some(()).ok_or_else(|| Fault::new(Code::DigestMismatch, detail()))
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
    pub inner: multer::Field<'static>,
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
        if let Some(inner) = self.parts.next_field().await.map_err(form_fault)? {
            return Ok(Some(Field { inner, source: self.source.clone() }));
        }
        // Dropping the parser frees the body, in which it may have a read under way.
        self.parts =
            multer::Multipart::new(futures_util::stream::empty::<Result<Bytes, Fault>>(), "");
        while self.source.next().await?.is_some() {}
        Ok(None)
    }
}

impl Field {
    pub fn into_stream(self) -> Arriving {
        self.inner
            .map(move |chunk| {
                self.source.unparsed_bytes.store(0, Ordering::Relaxed);
                chunk.map_err(form_fault)
            })
            .boxed()
    }
}
