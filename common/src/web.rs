//! Serving HTTP: the accept loop, health routes, and errors as problem documents.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Request, StatusCode, Uri};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use percent_encoding::percent_decode_str;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::fault::{Code, Fault};

const CONNECTIONS_MAX: usize = 16_384;
const HEADERS_TIMEOUT: Duration = Duration::from_secs(75);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const LINGER_TIME: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Answers requests. A [`Router`] is one; the Cache puts its reads in front of one.
pub trait Handler: Clone + Send + Sync + 'static {
    fn handle(self, request: Request<Incoming>) -> impl Future<Output = Response> + Send;
}

impl Handler for Router {
    async fn handle(mut self, request: Request<Incoming>) -> Response {
        let Ok(response) = tower_service::Service::call(&mut self, request).await;
        response
    }
}

/// Serves until `stop`, then lets the requests in flight finish.
pub async fn serve(listener: TcpListener, handler: impl Handler, stop: CancellationToken) {
    let connections = TaskTracker::new();
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    let accept = async || (slots.clone().acquire_owned().await, listener.accept().await);
    while let Some((slot, accepted)) = stop.run_until_cancelled(accept()).await {
        match accepted {
            Ok((stream, _)) => {
                let talk =
                    converse(stream, handler.clone(), stop.child_token(), connections.token());
                tokio::spawn(async move {
                    talk.await;
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
    drop(listener);
    connections.close();
    if timeout(DRAIN_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with requests still in flight after {DRAIN_TIMEOUT:?}");
    }
}

async fn converse(
    mut stream: TcpStream,
    handler: impl Handler,
    stop: CancellationToken,
    in_flight: TaskTrackerToken,
) {
    // This fails only if the peer has left, which the first read reports too.
    let _ = stream.set_nodelay(true);
    let service = hyper::service::service_fn(move |request| {
        let handler = handler.clone();
        async move { Ok::<_, Infallible>(handler.handle(request).await) }
    });
    let mut protocol = http1::Builder::new();
    protocol.timer(TokioTimer::new()).header_read_timeout(HEADERS_TIMEOUT).half_close(true);
    let outcome = {
        let mut connection =
            std::pin::pin!(protocol.serve_connection(TokioIo::new(&mut stream), service));
        tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = stop.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(%error, "connection ended");
    }
    drop(in_flight);
    // Closing on a body that was refused unread would reset the connection, and a client that is
    // still sending would never see why.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER_TIME, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

/// Adds what every listener has: `/healthz`, `/readyz`, and problem documents for unknown routes.
pub fn with_health<Ready>(
    router: Router,
    ready: impl Fn() -> Ready + Clone + Send + Sync + 'static,
) -> Router
where
    Ready: Future<Output = Result<(), Fault>> + Send,
{
    router
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(move || async move { ready().await.map(|()| "ok\n") }))
        .fallback(async || Fault::new(Code::NotFound, "no such route on this port"))
        .method_not_allowed_fallback(async || {
            Fault::new(Code::MethodNotAllowed, "this route does not take that method; see Allow")
        })
}

/// RFC 9457.
impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code.http_status())
            .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let problem = serde_json::json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": self.code,
            "detail": self.detail,
        });
        let mut response = Response::new(Body::from(format!("{problem}\n")));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        } else if status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// A request's query string.
#[derive(Clone, Copy)]
pub struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub fn of(uri: &'a Uri) -> Self {
        Self(uri.query().unwrap_or_default())
    }

    /// Refuses any other parameter, so that a misspelt option cannot be silently ignored.
    pub fn allowing(uri: &'a Uri, known: &[&str]) -> Result<Self, Fault> {
        let query = Self::of(uri);
        match query.pairs().find(|(name, _)| !known.contains(name)) {
            None => Ok(query),
            Some((name, _)) => Err(Fault::bad_request(format!(
                "unknown parameter {name:?}; this request takes {known:?}"
            ))),
        }
    }

    fn pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = self.0.split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// The value as a form encodes it, where `+` is a space.
    pub fn text(self, name: &str) -> Result<Option<Cow<'a, str>>, Fault> {
        let mut values = self.pairs().filter(|pair| pair.0 == name).map(|pair| pair.1);
        let Some(value) = values.next() else { return Ok(None) };
        if values.next().is_some() {
            return Err(Fault::bad_request(format!("the parameter {name} is given twice")));
        }
        if !value.contains(['%', '+']) {
            return Ok(Some(value.into()));
        }
        match percent_decode_str(&value.replace('+', " ")).decode_utf8() {
            Ok(decoded) => Ok(Some(decoded.into_owned().into())),
            Err(_) => Err(Fault::bad_request(format!("the parameter {name} is not UTF-8"))),
        }
    }

    pub fn parse<T>(
        self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let named = |fault: Fault| Fault::new(fault.code, format!("bad {name}: {fault}"));
        self.text(name)?.map(|text| parse(&text).map_err(named)).transpose()
    }
}
