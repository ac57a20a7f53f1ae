//! What is noted of each request: its id, its metrics and its line in the log.

use std::sync::Arc;
use std::time::Instant;

use axum::response::Response;
use http::{Method, Request, Uri};

use crate::model::fault::Fault;

use crate::runtime::metrics::{Kind, Requests};
use crate::runtime::request_id::{REQUEST_ID, RequestId};

/// Gives a path as the access log may show it.
pub type Redact = fn(&str) -> String;

pub struct Exchange {
    pub id: RequestId,
    method: Method,
    /// Kept only for the access log.
    uri: Option<(Uri, Redact)>,
    kind: Kind,
    began: Instant,
    requests: Arc<Requests>,
}

impl Exchange {
    pub fn begin<B>(
        request: &Request<B>,
        requests: Arc<Requests>,
        access_log: Option<Redact>,
    ) -> Self {
        let method = request.method().clone();
        let uri = access_log.map(|redact| (request.uri().clone(), redact));
        let kind = Kind::of(&method, request.uri().path());
        Self { id: RequestId::of(request), method, uri, kind, began: Instant::now(), requests }
    }

    /// The answer to a read may be kept and served to others, so it alone goes without the id.
    pub fn end(self, response: &mut Response) {
        let status = response.status().as_u16();
        let elapsed = self.began.elapsed();
        self.requests.record(self.kind, status, elapsed);
        let is_cacheable = status < 400 && self.method.is_safe();
        if is_cacheable && self.uri.is_none() {
            return;
        }
        let id = self.id.to_header();
        let request_id = id.to_str().unwrap_or_default();
        let method = self.method.as_str();
        let error = response
            .extensions()
            .get::<Fault>()
            .filter(|_| status >= 500)
            .map(|fault| &*fault.detail);
        if let Some((uri, redact)) = &self.uri {
            let path = redact(uri.path());
            let microseconds = elapsed.as_micros() as u64;
            tracing::info!(request_id, method, path, status, microseconds, error, "answered");
        } else if status == 500 {
            tracing::warn!(request_id, method, status, error, "failed");
        }
        if !is_cacheable {
            response.headers_mut().insert(REQUEST_ID, id);
        }
    }
}
