//! A connection in HTTP/1. Between requests it rests, and holds no buffer.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::header::CONNECTION;
use http::{HeaderValue, Method, Request};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, timeout_at};

use super::connection::{Connection, Handler};
use super::wire::Wire;

pub const CLOSE: HeaderValue = HeaderValue::from_static("close");
const BUFFER_BYTES_MAX: usize = 256 << 10;
const HEAD_BYTES_MAX: usize = 64 << 10;
/// hyper gives a connection back once it has waited this long for a head.
const REST_AFTER: Duration = Duration::from_secs(1);

pub async fn converse(
    connection: Arc<Connection>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send,
    handler: impl Handler,
) -> hyper::Result<()> {
    let header_timeout = connection.settings.header_timeout;
    let mut wire = Wire::new(stream, connection.allowance.wide_readers.clone());
    let has_served = Arc::new(AtomicBool::new(false));
    let mut deadline = Instant::now() + header_timeout;
    loop {
        let serving = serve(connection.clone(), &mut wire, handler.clone(), has_served.clone());
        let Some(unparsed) = Box::pin(serving).await? else { return Ok(()) };
        if has_served.swap(false, Ordering::Relaxed) {
            deadline = Instant::now() + header_timeout.saturating_sub(REST_AFTER);
        }
        if !wire.is_flushed || Instant::now() >= deadline {
            return Ok(());
        }
        let resting = timeout_at(deadline, wire.rest(unparsed));
        if !matches!(connection.stop.run_until_cancelled(resting).await, Some(Ok(Ok(())))) {
            return Ok(());
        }
    }
}

/// Serves until the connection ends, or is to rest. In that case it gives what has come of the next head.
async fn serve(
    connection: Arc<Connection>,
    wire: impl AsyncRead + AsyncWrite + Unpin + Send,
    handler: impl Handler,
    has_served: Arc<AtomicBool>,
) -> hyper::Result<Option<Vec<u8>>> {
    let stop = connection.stop.clone();
    let service = service_fn(move |request: Request<Incoming>| {
        has_served.store(true, Ordering::Relaxed);
        let has_body = !request.body().is_end_stream();
        let is_upload = matches!(*request.method(), Method::PUT | Method::POST);
        connection.clone().answer(handler.clone(), request, move |mut response| {
            // hyper closes after a body that was left unread, and the client must know not to send
            // its next request this way.
            if has_body && !(is_upload && response.status().is_success()) {
                response.headers_mut().insert(CONNECTION, CLOSE);
            }
            Ok::<_, Infallible>(response)
        })
    });
    let mut protocol = Builder::new();
    protocol.timer(TokioTimer::new()).header_read_timeout(REST_AFTER);
    protocol.half_close(true).max_buf_size(BUFFER_BYTES_MAX).max_header_size(HEAD_BYTES_MAX);
    let mut serving = protocol.serve_connection(TokioIo::new(wire), service);
    let outcome = tokio::select! {
        biased;
        outcome = &mut serving => outcome,
        () = stop.cancelled() => {
            std::pin::Pin::new(&mut serving).graceful_shutdown();
            (&mut serving).await
        }
    };
    match outcome {
        // A copy, since the bytes themselves would keep the whole buffer.
        Err(error) if error.is_timeout() && !error.is_user() => {
            Ok(Some(serving.into_parts().read_buf.to_vec()))
        }
        outcome => outcome.map(|()| None),
    }
}
