//! The dashboard's files, and its way to the public API.
//!
//! The page sends its token in a header and never has a cookie, so another site can make no
//! request in its name.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::HeaderValue;
use axum::http::header::CONTENT_LENGTH;
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, IF_NONE_MATCH,
    REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::api::PAGE_HOST;
use hayloft_common::protocol::auth::Access;
use hayloft_common::protocol::rpc::why_no_answer;
use tower_service::Service;

use super::state::Admin;

const FRONT: &str = "/admin/front";
const FORWARD_PATIENCE: Duration = Duration::from_secs(3600);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/dashboard/", $name), include_str!(concat!("../../dashboard/", $name)))),*]
    };
}

pub fn routes(admin: Arc<Admin>, front: Option<Router>) -> Router {
    let page = ("/", include_str!("../../dashboard/index.html"));
    let files = files![
        "access.js",
        "api.js",
        "app.js",
        "buckets.js",
        "chart.js",
        "dom.js",
        "download.js",
        "examples.js",
        "forms.js",
        "grid.js",
        "icon.svg",
        "lost.js",
        "nodes.js",
        "overview.js",
        "photos.js",
        "pictures.js",
        "preview.js",
        "stripes.js",
        "style.css",
        "traffic.js",
        "trash.js",
        "trash_total.js",
        "upload.js",
        "uploader.js",
        "volumes.js",
        "welcome.js"
    ];
    let router = files.into_iter().chain([page]).fold(Router::new(), |router, (path, text)| {
        let content_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (CONTENT_TYPE, content_type),
            (CACHE_CONTROL, "no-cache"),
            (CONTENT_SECURITY_POLICY, POLICY),
            (REFERRER_POLICY, "no-referrer"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router.route(path, get(async move || (headers, text)))
    });
    router.route(
        &format!("{FRONT}/{{*rest}}"),
        any(async move |request: Request| forward(&admin, front, request).await),
    )
}

fn host_of(request: &Request) -> Option<HeaderValue> {
    let in_uri = || request.uri().authority()?.as_str().parse().ok();
    request.headers().get(HOST).cloned().or_else(in_uri)
}

/// The operator's browser may be able to reach the Directory and no Cache.
async fn forward(
    admin: &Admin,
    front: Option<Router>,
    mut request: Request,
) -> Result<Response, Fault> {
    admin.gate.check(request.headers(), Access::Admin).await?;
    let target = request
        .uri()
        .path_and_query()
        .and_then(|it| it.as_str().strip_prefix(FRONT))
        .unwrap_or("/")
        .to_owned();
    // The page says so itself, since a proxy may put another name in `Host`.
    if let Some(host) = host_of(&request) {
        request.headers_mut().entry(PAGE_HOST).or_insert(host);
    }
    if let Some(mut front) = front {
        *request.uri_mut() =
            target.parse().map_err(|_| Fault::bad_request("the path is malformed"))?;
        request.extensions_mut().clear();
        request.headers_mut().remove(HOST);
        let Ok(response) = front.call(request).await;
        return Ok(response);
    }
    let cache = admin
        .control
        .observed
        .lock()
        .caches
        .values()
        .find(|it| it.is_recent())
        .map(|it| it.message.url.clone());
    let url = cache.ok_or_else(|| Fault::unavailable("no Cache is up; start one"))? + &target;
    let (head, body) = request.into_parts();
    let mut onward = admin.dialer.request(head.method, url)?.timeout(FORWARD_PATIENCE);
    for (name, value) in head.headers.iter().filter(|(name, _)| {
        [AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, IF_NONE_MATCH].contains(name)
            || *name == PAGE_HOST
    }) {
        onward = onward.header(name, value);
    }
    let silent = |error: reqwest::Error| {
        Fault::unavailable(format!("the Cache does not answer: {}", why_no_answer(error)))
    };
    let response = onward
        .body(reqwest::Body::wrap_stream(body.into_data_stream()))
        .send()
        .await
        .map_err(silent)?;
    Ok(axum::http::Response::from(response).map(Body::new).into_response())
}
