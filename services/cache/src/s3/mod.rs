//! The S3 API: a second face on the operations of `objects`.
//!
//! `visit` takes a request through `auth`, `route` and `dispatch` to one of `operations`, which asks
//! `access` for leave before it reads a body or changes anything. A write runs to its end even if its
//! client leaves.

mod access;
pub mod admin;
mod auth;
mod body;
mod call;
mod cors;
mod dispatch;
mod error;
mod form;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod keep_alive;
mod operations;
mod request;
mod route;
mod schemas;
mod service;
mod text;
mod visit;
mod xml;

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::future::BoxFuture;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::network::Listener;
use hayloft_common::runtime::request_id::CURRENT;
use hayloft_common::runtime::web::{self, Handler, Server, Settings};
use hayloft_common::runtime::workers;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Method, Version};
use hyper::body::{Body as _, Incoming};
use tokio_util::sync::CancellationToken;

use self::keep_alive::Interim;
use self::request::Request;
use self::service::Service;
pub(crate) use self::service::Shared;
use crate::config::{Config, S3Config};
use crate::objects::Objects;

#[derive(Clone)]
pub struct S3Front {
    service: Arc<Service>,
    peer: Option<IpAddr>,
}

impl S3Front {
    pub(crate) fn new(
        config: S3Config,
        limits: Config,
        objects: Arc<Objects>,
        shared: Arc<Shared>,
    ) -> Self {
        Self { service: Arc::new(Service::new(config, limits, objects, shared)), peer: None }
    }
}

/// Whether it could be a copy or a completion. Others are spared the timer.
fn may_be_long(request: &Request) -> bool {
    const SOURCE: &str = "x-amz-copy-source";
    request.method == Method::POST
        || request.headers.contains_key(SOURCE)
        || request.query.iter().any(|(name, _)| name.eq_ignore_ascii_case(SOURCE))
}

impl Handler for S3Front {
    async fn handle(self, request: http::Request<Incoming>) -> Response {
        let Self { service, peer } = self;
        let (head, raw) = request.into_parts();
        // hyper sends no `100 Continue` for an empty body, and boto3 then misreads the connection's next answer.
        let must_close = head.headers.contains_key(EXPECT)
            && raw.is_end_stream()
            && head.version < Version::HTTP_2;
        let is_read = head.method.is_safe();
        let mut response = match Request::parse(&service.config, peer, head) {
            Err(error) => error.into_response(),
            Ok(request) if is_read => {
                workers::let_others_receive().await;
                Box::pin(visit::answer(&service, request, Body::empty())).await
            }
            Ok(mut request) => {
                let interim = may_be_long(&request).then(Arc::<Interim>::default);
                request.interim = interim.clone();
                let work =
                    to_completion(
                        async move { visit::answer(&service, request, Body::new(raw)).await },
                    );
                match interim {
                    Some(interim) => {
                        keep_alive::answer(Box::pin(work), &interim, keep_alive::INTERVAL).await
                    }
                    None => Box::pin(work).await,
                }
            }
        };
        if let Ok(id) = CURRENT.try_with(|id| id.to_header()) {
            response
                .headers_mut()
                .insert(const { http::HeaderName::from_static("x-amz-request-id") }, id);
        }
        if must_close {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    fn connected(&self, peer: IpAddr) -> Self {
        Self { service: self.service.clone(), peer: Some(peer) }
    }
}

impl Server for S3Front {
    fn serve(
        self,
        listener: Listener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        self.service.shared.count(settings.requests.clone());
        Box::pin(web::serve(listener, self, settings, stop))
    }
}
