//! S3 for an admin's token, on the native listener, as the dashboard and `hayloft import` use it.
//! Each request is `root`'s. An admin could make a key for `root` in any case.

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::{Access, Gate};
use hayloft_common::runtime::jobs::to_completion;

use super::request::Request;
use super::service::{Service, Shared};
use super::visit;
use crate::config::{Config, S3Config};
use crate::objects::Objects;

const PREFIX: &str = "/internal/s3";

pub fn routes(limits: Config, objects: Arc<Objects>, shared: Arc<Shared>, gate: Gate) -> Router {
    let has_tls = limits.url.starts_with("https:");
    let config = S3Config {
        domain: None,
        region: String::new(),
        root_key: None,
        trusted_proxies: Vec::new(),
        has_tls,
        is_directory_local: false,
    };
    let service = Arc::new(Service::new(config, limits, objects, shared).vouching_for_root());
    Router::new().route(
        &format!("{PREFIX}/{{*rest}}"),
        any(async move |request| answer(service, &gate, request).await),
    )
}

async fn answer(
    service: Arc<Service>,
    gate: &Gate,
    request: axum::extract::Request,
) -> Result<Response, Fault> {
    gate.check(request.headers(), Access::Admin).await?;
    let (mut head, body) = request.into_parts();
    let target =
        head.uri.path_and_query().and_then(|it| it.as_str().strip_prefix(PREFIX)?.parse().ok());
    head.uri = target.ok_or_else(|| Fault::bad_request("the path is malformed"))?;
    let response = match Request::parse(&service.config, None, head) {
        Ok(request) => {
            to_completion(async move { visit::answer(&service, request, body).await }).await
        }
        Err(error) => error.into_response(),
    };
    Ok(([(http::header::CACHE_CONTROL, "no-store")], response).into_response())
}
