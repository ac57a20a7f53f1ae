//! What is noted of each request: its id, its metrics and its line in the log.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::response::Response;
use http::{HeaderName, HeaderValue, Method, Request, Uri};

use crate::fault::Fault;
use crate::ids::random_u64;
use crate::metrics::{Kind, Requests};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const ID_BYTES_MAX: usize = 64;

tokio::task_local! {
    /// Of the request that this task is working for.
    pub static CURRENT: RequestId;
}

#[derive(Clone)]
pub enum RequestId {
    Given(HeaderValue),
    /// Written out only if it is needed.
    Own(u64),
}

impl RequestId {
    fn of<B>(request: &Request<B>) -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| random_u64().into());
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
        match request.headers().get(REQUEST_ID) {
            Some(id) if id.len() <= ID_BYTES_MAX && id.as_bytes().iter().all(is_plain) => {
                Self::Given(id.clone())
            }
            _ => Self::Own(NEXT.fetch_add(1, Ordering::Relaxed)),
        }
    }

    pub fn to_header(&self) -> HeaderValue {
        match self {
            Self::Given(id) => id.clone(),
            Self::Own(number) => {
                format!("{number:016x}").try_into().unwrap_or(HeaderValue::from(*number))
            }
        }
    }
}

pub struct Exchange {
    pub id: RequestId,
    method: Method,
    /// Kept only for the access log.
    uri: Option<Uri>,
    kind: Kind,
    began: Instant,
    requests: Arc<Requests>,
}

impl Exchange {
    pub fn begin<B>(request: &Request<B>, requests: Arc<Requests>, is_logged: bool) -> Self {
        let (method, uri) = (request.method().clone(), is_logged.then(|| request.uri().clone()));
        let kind = Kind::of(&method, request.uri().path());
        Self { id: RequestId::of(request), method, uri, kind, began: Instant::now(), requests }
    }

    /// A photo that is read may be kept and served to others, so it alone goes without the id.
    pub fn end(self, response: &mut Response) {
        let (status, elapsed) = (response.status().as_u16(), self.began.elapsed());
        self.requests.record(self.kind, status, elapsed);
        let is_cacheable = status < 400 && self.method.is_safe();
        if is_cacheable && self.uri.is_none() {
            return;
        }
        let id = self.id.to_header();
        let (request_id, method) = (id.to_str().unwrap_or_default(), self.method.as_str());
        let error = response
            .extensions()
            .get::<Fault>()
            .filter(|_| status >= 500)
            .map(|fault| &*fault.detail);
        if let Some(uri) = &self.uri {
            let (path, microseconds) = (redacted(uri.path()), elapsed.as_micros() as u64);
            tracing::info!(request_id, method, path, status, microseconds, error, "answered");
        } else if status == 500 {
            tracing::warn!(request_id, method, status, error, "failed");
        }
        if !is_cacheable {
            response.headers_mut().insert(REQUEST_ID, id);
        }
    }
}

/// Keeps only the segments that are known to hold no cookie and no ticket, however it is misspelt.
fn redacted(path: &str) -> String {
    let kept = match path.split('/').nth(1).unwrap_or_default() {
        "photos" => usize::MAX,
        "internal" => 5,
        "admin" if !path.starts_with("/admin/front") => 5,
        "blobs" | "trash" => 4,
        "admin" | "sign" => 3,
        _ => 2,
    };
    let path = path.split("cookie").next().unwrap_or_default();
    let segments = path.split('/').enumerate().map(|(at, segment)| {
        if at < kept && (kept > 4 || segment.len() < 16) { segment } else { "-" }
    });
    segments.collect::<Vec<_>>().join("/")
}
