//! What the connections of one listener share, beyond the little that each may always hold.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::ACCEPT_RANGES;
use hyper::body::{Body as _, Frame, SizeHint};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::tied::tied;
use crate::model::fault::{Code, Fault};
use crate::model::units::{KIB, MIB};

const WIDE_READERS_MAX: usize = 128;
const SHARED_STREAMS_MAX: usize = 1024;
const DOCUMENTS_BYTES_MAX: u64 = 64 * MIB;
const SMALL_DOCUMENT_BYTES_MAX: u64 = 256 * KIB;

pub struct Allowance {
    /// HTTP/1 connections that may read in large pieces.
    pub wide_readers: Arc<Semaphore>,
    /// HTTP/2 requests past each connection's own.
    pub streams: Arc<Semaphore>,
    /// The bytes of long answers, such as listings, that are yet to be sent.
    documents: Arc<Semaphore>,
}

impl Allowance {
    pub fn new() -> Self {
        Self {
            wide_readers: Arc::new(Semaphore::new(WIDE_READERS_MAX)),
            streams: Arc::new(Semaphore::new(SHARED_STREAMS_MAX)),
            documents: Arc::new(Semaphore::new(DOCUMENTS_BYTES_MAX as usize)),
        }
    }

    /// Counts the answer to a read, or refuses it. Photos, which take ranges, have a budget of their own.
    pub fn count_document(&self, response: Response) -> Response {
        let bytes = response.body().size_hint().lower();
        if bytes <= SMALL_DOCUMENT_BYTES_MAX || response.headers().contains_key(ACCEPT_RANGES) {
            return response;
        }
        let counted_bytes = bytes.min(DOCUMENTS_BYTES_MAX) as u32;
        match self.documents.clone().try_acquire_many_owned(counted_bytes) {
            Ok(room) => holding(response, room),
            Err(_) => {
                let detail = "too many long answers are being sent; try again, or ask for less";
                Fault::new(Code::Overloaded, detail).into_response()
            }
        }
    }
}

/// Keeps `permit` until the last byte of the body has been sent or given up.
pub fn holding(response: Response, permit: OwnedSemaphorePermit) -> Response {
    response.map(|body| Body::new(Holding { body, permit: Arc::new(permit) }))
}

struct Holding {
    body: Body,
    permit: Arc<OwnedSemaphorePermit>,
}

impl hyper::body::Body for Holding {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        // hyper drops a body once it has queued the last of it.
        polled.map_ok(|frame| frame.map_data(|data| tied(data, self.permit.clone())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_answer_counts_until_its_bytes_are_dropped() {
        let allowance = Allowance::new();
        let answer = |bytes: u64| {
            allowance.count_document(Response::new(Body::from(vec![0_u8; bytes as usize])))
        };
        let first = answer(DOCUMENTS_BYTES_MAX).into_body();
        let queued = axum::body::to_bytes(first, usize::MAX).await.unwrap();
        assert_eq!(answer(MIB).status(), 503);
        assert_eq!(answer(SMALL_DOCUMENT_BYTES_MAX).status(), 200);
        drop(queued);
        assert_eq!(answer(MIB).status(), 200);
    }
}
