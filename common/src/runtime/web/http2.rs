//! A connection in HTTP/2. A few of its requests always have a place, and the others share the listener's.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{Method, Request};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::allowance::holding;
use super::connection::{Connection, Handler};
use crate::model::fault::{Code, Fault};

const STREAMS_MAX: u32 = 128;
const OWN_STREAMS_MAX: usize = 4;
const PLACE_PATIENCE: Duration = Duration::from_secs(5);
const SEND_BUFFER_BYTES_MAX: usize = 256 << 10;

/// `has_moved` is set whenever data is sent.
pub async fn converse(
    connection: Arc<Connection>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send,
    handler: impl Handler,
    has_moved: Arc<AtomicBool>,
) -> hyper::Result<()> {
    let stop = connection.stop.clone();
    let header_timeout = connection.settings.header_timeout;
    let own_places = Arc::new(Semaphore::new(OWN_STREAMS_MAX));
    let handlers = Arc::new(has_moved);
    let activity = Arc::downgrade(&handlers);
    let service = service_fn(move |request: Request<Incoming>| {
        let working = handlers.clone();
        let answering = answer(connection.clone(), own_places.clone(), handler.clone(), request);
        async move {
            let response = answering.await;
            working.store(true, Ordering::Relaxed);
            Ok::<_, Infallible>(response)
        }
    });
    let mut protocol = Builder::new(TokioExecutor::new());
    protocol.max_concurrent_streams(STREAMS_MAX).max_send_buf_size(SEND_BUFFER_BYTES_MAX);
    let serving = async {
        let mut serving = pin!(protocol.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            outcome = &mut serving => outcome,
            () = stop.cancelled() => {
                serving.as_mut().graceful_shutdown();
                serving.await
            }
        }
    };
    tokio::select! {
        outcome = serving => outcome,
        () = silence(activity, header_timeout) => Ok(()),
    }
}

async fn answer(
    connection: Arc<Connection>,
    own_places: Arc<Semaphore>,
    handler: impl Handler,
    request: Request<Incoming>,
) -> Response {
    // hyper leaves out the body of an answer to HEAD only in HTTP/1.
    let is_bodiless = request.method() == Method::HEAD;
    let response = match take_place(own_places, connection.allowance.streams.clone()).await {
        Some(place) => {
            connection.answer(handler, request, |response| holding(response, place)).await
        }
        None => {
            let detail = "the server has too many requests under way; try again shortly";
            Fault::new(Code::Overloaded, detail).into_response()
        }
    };
    if is_bodiless { response.map(|_| Body::empty()) } else { response }
}

async fn take_place(own: Arc<Semaphore>, shared: Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    tokio::select! {
        biased;
        place = own.acquire_owned() => place.ok(),
        place = shared.acquire_owned() => place.ok(),
        () = tokio::time::sleep(PLACE_PATIENCE) => None,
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
