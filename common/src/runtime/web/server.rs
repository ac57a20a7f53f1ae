//! The accept loop, and the opening and the end of each connection.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use axum::Router;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{Request, Version};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::allowance::Allowance;
use super::connection::{Connection, Handler, Settings};
use super::http1::{self, CLOSE};
use super::http2;
use super::socket::Socket;
use crate::model::fault::{Code, Fault};
use crate::runtime::network::{Listener, Stream};

/// Connections past the limit that are told so. Any more are closed unanswered.
const REFUSALS_MAX: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(2);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const LINGER_TIME: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// A handler with its accept loop. Each implementation calls [`serve`], which is then compiled once,
/// in the handler's own crate.
pub trait Server {
    fn serve(
        self,
        listener: Listener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()>;
}

impl Server for Router {
    fn serve(
        self,
        listener: Listener,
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
    listener: Listener,
    handler: impl Handler,
    settings: Settings,
    stop: CancellationToken,
) {
    let connections = TaskTracker::new();
    let allowance = Arc::new(Allowance::new());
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
        let connection = Arc::new(Connection {
            settings: settings.clone(),
            allowance: allowance.clone(),
            stop: stop.child_token(),
        });
        let visit = Visit { connection, in_flight: connections.token() };
        if let Ok(slot) = slots.clone().try_acquire_owned() {
            let handler = handler.connected(peer.ip().to_canonical());
            tokio::spawn(async move { (visit.serve(stream, handler).await, slot) });
        } else if let Ok(slot) = refusals.clone().try_acquire_owned() {
            tokio::spawn(async move {
                (timeout(REFUSAL_TIME, visit.serve(stream, Refuser)).await, slot)
            });
        }
    }
    drop(listener);
    connections.close();
    if timeout(DRAIN_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with requests still in flight after {DRAIN_TIMEOUT:?}");
    }
}

/// A connection that a stopping server waits for.
struct Visit {
    connection: Arc<Connection>,
    in_flight: TaskTrackerToken,
}

impl Visit {
    async fn serve(self, stream: Stream, handler: impl Handler) -> Option<()> {
        let socket = Socket::new(stream, self.connection.settings.stall_timeout);
        let has_moved = socket.has_moved.clone();
        if let Some(tls) = self.connection.settings.tls.clone() {
            let stream = self.opening(Box::pin(TlsAcceptor::from(tls).accept(socket))).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Box::pin(self.converse(stream, is_http2, has_moved, handler)).await;
        } else {
            let is_http2 = self.opening(socket.stream.is_http2()).await?;
            self.converse(socket, is_http2, has_moved, handler).await;
        }
        Some(())
    }

    async fn opening<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Option<T> {
        let Connection { settings, stop, .. } = &*self.connection;
        stop.run_until_cancelled(timeout(settings.header_timeout, step)).await?.ok()?.ok()
    }

    async fn converse(
        self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        is_http2: bool,
        has_moved: Arc<AtomicBool>,
        handler: impl Handler,
    ) {
        let outcome = if is_http2 {
            Box::pin(http2::converse(self.connection, &mut stream, handler, has_moved)).await
        } else {
            http1::converse(self.connection, &mut stream, handler).await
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
