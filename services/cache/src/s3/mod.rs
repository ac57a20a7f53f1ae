//! The S3 API: a second face on the operations of `objects`.
//!
//! `visit` takes a request through `auth` and `dispatch` to one of `operations`, which asks `access`
//! for leave before it reads a body or changes anything. A write runs to its end even if its client
//! leaves.

mod access;
pub mod admin;
mod auth;
mod body;
mod call;
mod cors;
mod dispatch;
mod error;
mod form;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod operations;
mod request;
mod service;
mod text;
mod visit;
mod xml;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::request_id::CURRENT;
use hayloft_common::runtime::web::{self, Handler, Server, Settings};
use hayloft_common::runtime::workers;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Method, Version};
use hyper::body::{Body as _, Incoming};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::request::Request;
use self::service::Service;
use crate::config::{Config, S3Config};
use crate::objects::Objects;

/// Clients give up on a minute's silence, and some on less.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct S3Front {
    service: Arc<Service>,
    peer: Option<IpAddr>,
}

impl S3Front {
    pub(crate) fn new(config: S3Config, limits: Config, objects: Arc<Objects>) -> Self {
        Self { service: Arc::new(Service::new(config, limits, objects)), peer: None }
    }
}

/// As AWS does for a long copy or completion: a 200 and spaces, and then the result or the error.
async fn keeping_alive(mut work: BoxFuture<'static, Response>, interval: Duration) -> Response {
    if let Ok(response) = tokio::time::timeout(interval, &mut work).await {
        return response;
    }
    let rest = futures_util::stream::unfold(Some(work), move |work| async move {
        let mut work = work?;
        let Ok(response) = tokio::time::timeout(interval, &mut work).await else {
            return Some((Ok(Bytes::from(" ")), Some(work)));
        };
        let document = axum::body::to_bytes(response.into_body(), usize::MAX).await;
        Some((document.map(|it| it.slice(xml::DECLARATION.len().min(it.len())..)), None))
    });
    xml::respond(Body::from_stream(
        futures_util::stream::iter([Ok(xml::DECLARATION.into())]).chain(rest),
    ))
}

impl Handler for S3Front {
    async fn handle(self, request: http::Request<Incoming>) -> Response {
        let (Self { service, peer }, (head, raw)) = (self, request.into_parts());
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
            Ok(request) => {
                let may_be_long = request.method == Method::PUT && dispatch::is_copy(&request)
                    || request.method == Method::POST && request.parameter("uploadId").is_some();
                let work =
                    to_completion(
                        async move { visit::answer(&service, request, Body::new(raw)).await },
                    );
                if may_be_long {
                    keeping_alive(Box::pin(work), KEEP_ALIVE_INTERVAL).await
                } else {
                    Box::pin(work).await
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
        listener: TcpListener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        Box::pin(web::serve(listener, self, settings, stop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_operation_sends_spaces_and_then_one_document() {
        let (finish, finished) = tokio::sync::oneshot::channel::<()>();
        let work = async {
            finished.await.map(|()| error::Code::SlowDown.because("late").into_response()).unwrap()
        };
        let mut pieces = keeping_alive(Box::pin(work), Duration::from_millis(1))
            .await
            .into_body()
            .into_data_stream();
        let mut document =
            [pieces.next().await.unwrap().unwrap(), pieces.next().await.unwrap().unwrap()].concat();
        assert!(document.ends_with(b"?>\n "));
        finish.send(()).unwrap();
        while let Some(piece) = pieces.next().await {
            document.extend(piece.unwrap());
        }
        assert_eq!(
            xml::Element::parse(&document, &["Error"]).unwrap().text("Code"),
            Some("SlowDown")
        );
    }
}
