//! What a connection has in either protocol: its listener's settings, and the course of a request.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::Response;
use futures_util::FutureExt;
use http::{Method, Request};
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

use super::allowance::Allowance;
use super::exchange::{Exchange, Redact};
use crate::runtime::metrics::Requests;
use crate::runtime::request_id::CURRENT;

#[derive(Clone)]
pub struct Settings {
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub connections_max: usize,
    /// How long a connection may take to send a request's headers, or stay idle.
    pub header_timeout: Duration,
    /// How long a body may make no progress, in either direction.
    pub stall_timeout: Duration,
    pub access_log: Option<Redact>,
    pub requests: Arc<Requests>,
}

/// Answers requests. A [`Router`] is one; the Cache puts its reads in front of one.
pub trait Handler: Clone + Send + Sync + 'static {
    fn handle(self, request: Request<Incoming>) -> impl Future<Output = Response> + Send + 'static;

    /// The handler for one connection.
    fn connected(&self, _peer: IpAddr) -> Self {
        self.clone()
    }
}

impl Handler for Router {
    async fn handle(mut self, request: Request<Incoming>) -> Response {
        let Ok(response) = tower_service::Service::call(&mut self, request).await;
        response
    }
}

pub struct Connection {
    pub settings: Settings,
    pub allowance: Arc<Allowance>,
    pub stop: CancellationToken,
}

impl Connection {
    /// `finish` is the protocol's last word. A handler's future has kilobytes, and would be copied
    /// for each request if this were a call of its own, or if the caller wrapped it again.
    #[inline(always)]
    pub fn answer<H: Handler, Finished>(
        self: Arc<Self>,
        handler: H,
        request: Request<Incoming>,
        finish: impl FnOnce(Response) -> Finished + Send + 'static,
    ) -> impl Future<Output = Finished> + Send + 'static {
        let is_read = request.method() == Method::GET;
        let exchange =
            Exchange::begin(&request, self.settings.requests.clone(), self.settings.access_log);
        CURRENT.scope(exchange.id.clone(), handler.handle(request)).map(move |mut response| {
            if is_read {
                response = self.allowance.count_document(response);
            }
            exchange.end(&mut response);
            finish(response)
        })
    }
}
