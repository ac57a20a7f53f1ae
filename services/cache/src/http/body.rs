//! Receiving an upload's body: raw or as a form, whole or not at all, in bounded memory.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use hayloft_common::fault::{Code, Fault, with_causes};
use hayloft_common::needle::DATA_BYTES_MAX;
use hayloft_common::units::{ByteSize, KIB, MIB};
use http::HeaderMap;
use http::header::{CONTENT_RANGE, CONTENT_TYPE};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::photos::Content;

const BUFFERED_BYTES_MAX: u64 = 512 * MIB;
const BUFFER_PATIENCE: Duration = Duration::from_secs(5);
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const FORM_OVERHEAD_BYTES_MAX: u64 = 64 * KIB;
const CONTENT_TYPE_BYTES_MAX: usize = 1024;
const UNKNOWN_TYPE: &str = "application/octet-stream";

#[derive(Clone)]
pub struct Reader {
    upload_bytes_max: u64,
    buffered_bytes: Arc<Semaphore>,
}

/// Counts against the limit on buffered bytes for as long as it lives.
pub struct Received {
    content: Content,
    _room: Option<OwnedSemaphorePermit>,
}

impl Received {
    pub fn content(&self) -> &Content {
        &self.content
    }
}

impl Reader {
    pub fn new(upload_bytes_max: u64) -> Self {
        let buffered_bytes = Arc::new(Semaphore::new(BUFFERED_BYTES_MAX as usize));
        Self { upload_bytes_max: upload_bytes_max.min(DATA_BYTES_MAX), buffered_bytes }
    }

    pub async fn read(
        &self,
        headers: &HeaderMap,
        body: Body,
        time_to_live: Option<Duration>,
    ) -> Result<Received, Fault> {
        if headers.contains_key(CONTENT_RANGE) {
            return Err(Fault::bad_request("an upload is whole; leave Content-Range out"));
        }
        let declared = declared_type(headers)?;
        let is_form = essence(&declared).eq_ignore_ascii_case("multipart/form-data");
        let overhead_bytes = if is_form { FORM_OVERHEAD_BYTES_MAX } else { 0 };
        let (data, room) = self.collect(body, self.upload_bytes_max + overhead_bytes).await?;
        let (data, declared) =
            if is_form { file_in_form(&declared, data).await? } else { (data, declared) };
        if data.len() as u64 > self.upload_bytes_max {
            return Err(self.too_large());
        }
        let content_type = settle_type(declared, &data);
        Ok(Received { content: Content { data, content_type, time_to_live }, _room: room })
    }

    /// Room is taken as the bytes arrive, so that a client that stalls holds only what it has sent.
    async fn collect(
        &self,
        body: Body,
        bytes_max: u64,
    ) -> Result<(Bytes, Option<OwnedSemaphorePermit>), Fault> {
        let declared_bytes = body.size_hint().lower();
        if declared_bytes > bytes_max {
            return Err(self.too_large());
        }
        let (mut chunks, mut data) = (body.into_data_stream(), BytesMut::new());
        let mut room: Option<OwnedSemaphorePermit> = None;
        let stalled =
            |_| Fault::new(Code::BodyTimeout, "the body stopped arriving, so nothing was stored");
        while let Some(chunk) = timeout(STALL_TIMEOUT, chunks.next()).await.map_err(stalled)? {
            let chunk = chunk.map_err(|error| {
                let cause = with_causes(&*error.into_inner());
                Fault::new(
                    Code::IncompleteBody,
                    format!("the body was cut short, so nothing was stored: {cause}"),
                )
            })?;
            if (data.len() + chunk.len()) as u64 > bytes_max {
                return Err(self.too_large());
            }
            let more = self.make_room(chunk.len()).await?;
            match &mut room {
                Some(room) => room.merge(more),
                None => room = Some(more),
            }
            if data.is_empty() && declared_bytes > 0 && chunk.len() as u64 == declared_bytes {
                return Ok((chunk, room));
            }
            data.reserve((declared_bytes as usize).saturating_sub(data.len()));
            data.extend_from_slice(&chunk);
        }
        Ok((data.freeze(), room))
    }

    async fn make_room(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Fault> {
        let room =
            timeout(BUFFER_PATIENCE, self.buffered_bytes.clone().acquire_many_owned(bytes as u32))
                .await;
        let busy =
            || Fault::new(Code::Overloaded, "too many uploads are under way; try again shortly");
        room.ok().and_then(Result::ok).ok_or_else(busy)
    }

    fn too_large(&self) -> Fault {
        Fault::new(
            Code::TooLarge,
            format!("the upload is over the limit of {}", ByteSize(self.upload_bytes_max)),
        )
    }
}

fn declared_type(headers: &HeaderMap) -> Result<String, Fault> {
    let Some(value) = headers.get(CONTENT_TYPE) else { return Ok(String::new()) };
    let text = value.to_str().ok().filter(|text| text.len() <= CONTENT_TYPE_BYTES_MAX);
    let malformed = || {
        Fault::bad_request(format!(
            "a Content-Type is up to {CONTENT_TYPE_BYTES_MAX} bytes of ASCII"
        ))
    };
    text.map(str::to_owned).ok_or_else(malformed)
}

fn essence(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

/// These types are what clients send when they have not looked.
fn settle_type(declared: String, data: &[u8]) -> String {
    let defaults = ["", UNKNOWN_TYPE, "application/x-www-form-urlencoded"];
    if !defaults.iter().any(|default| essence(&declared).eq_ignore_ascii_case(default)) {
        return declared;
    }
    let start = &data[..data.len().min(8 * KIB as usize)];
    infer::get(start).map_or(UNKNOWN_TYPE, |kind| kind.mime_type()).to_owned()
}

/// The one part that has a file name, and that part's own type.
async fn file_in_form(content_type: &str, body: Bytes) -> Result<(Bytes, String), Fault> {
    let malformed =
        |error: multer::Error| Fault::bad_request(format!("the form is malformed: {error}"));
    let boundary = multer::parse_boundary(content_type).map_err(malformed)?;
    let mut form =
        multer::Multipart::new(futures_util::stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let mut file = None;
    while let Some(field) = form.next_field().await.map_err(malformed)? {
        if field.file_name().is_some() {
            let declared = declared_type(field.headers())?;
            if file.replace((field.bytes().await.map_err(malformed)?, declared)).is_some() {
                return Err(Fault::bad_request(
                    "the form has more than one file; send each by itself",
                ));
            }
        }
    }
    file.ok_or_else(|| Fault::bad_request("the form has no file; with curl, write -F file=@NAME"))
}
