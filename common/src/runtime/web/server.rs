//! The accept loop, and each connection's protocol and limits.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Version};
use hyper::body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::exchange::{Exchange, Redact};
use super::socket::Socket;
use crate::model::fault::{Code, Fault};
use crate::runtime::metrics::Requests;
use crate::runtime::request_id::CURRENT;

/// Connections past the limit that are told so. Any more are closed unanswered.
const REFUSALS_MAX: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(2);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const LINGER_TIME: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
const BUFFER_BYTES_MAX: usize = 256 << 10;
const STREAMS_MAX: u32 = 128;
const CLOSE: HeaderValue = HeaderValue::from_static("close");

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

/// A handler with its accept loop. Each implementation calls [`serve`], which is then compiled once,
/// in the handler's own crate.
pub trait Server {
    fn serve(
        self,
        listener: TcpListener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()>;
}

impl Server for Router {
    fn serve(
        self,
        listener: TcpListener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        serve(listener, self, settings, stop).boxed()
    }
}

#[derive(Clone)]
struct Refuser;

impl Handler for Refuser {
    async fn handle(self, request: Request<Incoming>) -> Response {
        let detail = "the server has too many connections; try again shortly";
        let mut response = Fault::new(Code::Overloaded, detail).into_response();
        if request.version() < Version::HTTP_2 {
            response.headers_mut().insert(CONNECTION, CLOSE);
        }
        response
    }
}

/// Serves until `stop`, then lets the requests in flight finish.
pub async fn serve(
    listener: TcpListener,
    handler: impl Handler,
    settings: Settings,
    stop: CancellationToken,
) {
    let connections = TaskTracker::new();
    let [slots, refusals] =
        [settings.connections_max, REFUSALS_MAX].map(|count| Arc::new(Semaphore::new(count)));
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        let connection = Connection {
            settings: settings.clone(),
            stop: stop.child_token(),
            in_flight: connections.token(),
        };
        if let Ok(slot) = slots.clone().try_acquire_owned() {
            let handler = handler.connected(peer.ip().to_canonical());
            tokio::spawn(async move { (connection.serve(stream, handler).await, slot) });
        } else if let Ok(slot) = refusals.clone().try_acquire_owned() {
            tokio::spawn(async move {
                (timeout(REFUSAL_TIME, connection.serve(stream, Refuser)).await, slot)
            });
        }
    }
    drop(listener);
    connections.close();
    if timeout(DRAIN_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with requests still in flight after {DRAIN_TIMEOUT:?}");
    }
}

struct Connection {
    settings: Settings,
    stop: CancellationToken,
    in_flight: TaskTrackerToken,
}

/// Runs one of hyper's connections, which have these methods and no trait for them.
macro_rules! run_until_stopped {
    ($connection:expr, $stop:expr) => {{
        let mut connection = pin!($connection);
        tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = $stop.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    }};
}

impl Connection {
    async fn serve(self, stream: TcpStream, handler: impl Handler) -> Option<()> {
        let socket = Socket::new(stream, self.settings.stall_timeout);
        let has_moved = socket.has_moved.clone();
        if let Some(tls) = self.settings.tls.clone() {
            let stream = self.opening(Box::pin(TlsAcceptor::from(tls).accept(socket))).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Box::pin(self.converse(stream, is_http2, has_moved, handler)).await;
        } else {
            let mut start = [0; 3];
            self.opening(socket.stream.peek(&mut start)).await?;
            self.converse(socket, start == *b"PRI", has_moved, handler).await;
        }
        Some(())
    }

    async fn opening<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Option<T> {
        self.stop.run_until_cancelled(timeout(self.settings.header_timeout, step)).await?.ok()?.ok()
    }

    async fn converse(
        self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        is_http2: bool,
        has_moved: Arc<AtomicBool>,
        handler: impl Handler,
    ) {
        let (requests, access_log) = (self.settings.requests.clone(), self.settings.access_log);
        let handlers = Arc::new(has_moved);
        let activity = Arc::downgrade(&handlers);
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            // hyper leaves out the body of an answer to HEAD only in HTTP/1.
            let is_bodiless = is_http2 && request.method() == Method::HEAD;
            let working = is_http2.then(|| handlers.clone());
            let has_body = !is_http2 && !request.body().is_end_stream();
            let is_upload = matches!(*request.method(), Method::PUT | Method::POST);
            let exchange = Exchange::begin(&request, requests.clone(), access_log);
            CURRENT.scope(exchange.id.clone(), handler.clone().handle(request)).map(
                move |mut response| {
                    working.inspect(|has_moved| has_moved.store(true, Ordering::Relaxed));
                    exchange.end(&mut response);
                    // hyper closes after a body that was left unread, and the client must know not
                    // to send its next request this way.
                    if has_body && !(is_upload && response.status().is_success()) {
                        response.headers_mut().insert(CONNECTION, CLOSE);
                    }
                    Ok::<_, Infallible>(if is_bodiless {
                        response.map(|_| Body::empty())
                    } else {
                        response
                    })
                },
            )
        });
        let (io, header_timeout) = (TokioIo::new(&mut stream), self.settings.header_timeout);
        let outcome = if is_http2 {
            let mut protocol = http2::Builder::new(TokioExecutor::new());
            protocol.max_concurrent_streams(STREAMS_MAX).max_send_buf_size(BUFFER_BYTES_MAX);
            let serving =
                async { run_until_stopped!(protocol.serve_connection(io, service), self.stop) };
            tokio::select! {
                outcome = Box::pin(serving) => outcome,
                () = silence(activity, header_timeout) => Ok(()),
            }
        } else {
            let mut protocol = http1::Builder::new();
            protocol.timer(TokioTimer::new()).header_read_timeout(header_timeout);
            protocol.half_close(true).max_buf_size(BUFFER_BYTES_MAX);
            run_until_stopped!(protocol.serve_connection(io, service), self.stop)
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, "connection ended");
        }
        drop(self.in_flight);
        // Closing on a body that was refused unread would reset the connection, and a client that is
        // still sending would never see why.
        let linger = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER_TIME, linger).await;
    }
}

/// Ends once nothing has been sent or worked on for a whole `period`. HTTP/2 has no such limit of
/// its own. The service holds `has_moved` once, and so does each request being worked on.
async fn silence(has_moved: Weak<Arc<AtomicBool>>, period: Duration) {
    let is_active = || {
        has_moved.strong_count() > 1
            || has_moved.upgrade().is_some_and(|it| it.swap(false, Ordering::Relaxed))
    };
    tokio::time::sleep(period).await;
    while is_active() {
        tokio::time::sleep(period).await;
    }
}
