//! Resumable uploads, by tus 1.0.

mod creation;
mod headers;
mod transfer;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::Access;
use hayloft_common::runtime::web::Handler;
use http::header::CONTENT_LENGTH;
use http::{Method, StatusCode};
use hyper::body::Incoming;

pub use self::creation::{Terms, create_signed, create_with_token};
pub use self::headers::RESUMABLE;
use self::headers::VERSION;
use self::transfer::{PREFIX, go_on, reply};
use super::api::{Api, UPLOADS};
use super::reply::NO_STORE;
use super::understood::{METHOD_OVERRIDE, check_unambiguous};

const EXTENSIONS: &str =
    "creation,creation-with-upload,creation-defer-length,termination,expiration,checksum";

pub fn is_meant<B>(request: &Request<B>) -> bool {
    let path = request.uri().path();
    path == "/tus"
        || path.starts_with(PREFIX)
        || path.starts_with(UPLOADS) && request.headers().contains_key(RESUMABLE)
}

/// Settles the method before anything is decided by it, and marks every answer, the router's own too.
pub async fn route(router: Router, mut request: Request<Incoming>) -> Response {
    let sent_as = request.method().clone();
    let outcome = match meant_method(&request) {
        Ok(method) => {
            let is_overridden = method != sent_as;
            *request.method_mut() = method;
            let mut response = router.handle(request).await;
            // The router gives an answer to HEAD a length and no body.
            if is_overridden {
                response.headers_mut().remove(CONTENT_LENGTH);
            }
            Ok(response)
        }
        Err(fault) => Err(fault),
    };
    ([(RESUMABLE, VERSION), ("tus-version", VERSION)], NO_STORE, outcome).into_response()
}

fn meant_method<B>(request: &Request<B>) -> Result<Method, Fault> {
    check_unambiguous(request.headers())?;
    let Some(name) = request.headers().get(METHOD_OVERRIDE) else {
        return Ok(request.method().clone());
    };
    Method::from_bytes(name.as_bytes())
        .map_err(|_| Fault::bad_request("X-HTTP-Method-Override names one method"))
}

pub async fn describe(State(api): State<Arc<Api>>) -> Response {
    let headers = vec![
        ("tus-extension", EXTENSIONS.into()),
        ("tus-checksum-algorithm", "sha1,md5,sha256,sha512".into()),
        ("tus-max-size", api.config.upload_bytes_max.to_string()),
    ];
    reply(StatusCode::NO_CONTENT, headers)
}

pub async fn resume(State(api): State<Arc<Api>>, mut request: Request) -> Result<Response, Fault> {
    // Clients are often given the endpoint with a slash at its end.
    if request.uri().path() == PREFIX && request.method() == Method::POST {
        let grant = api.gate.check(request.headers(), Access::Write).await?;
        request.extensions_mut().insert(grant);
        return create_with_token(State(api), request).await;
    }
    let (head, body) = request.into_parts();
    let is_head = head.method == Method::HEAD;
    let mut response = go_on(api, head, body).await.into_response();
    // After any other refusal of a HEAD, clients give the upload up and send it all again.
    if is_head && response.status().is_server_error() {
        *response.status_mut() = StatusCode::LOCKED;
    }
    Ok(response)
}
