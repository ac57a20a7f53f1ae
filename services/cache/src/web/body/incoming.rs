//! A request's body as a stream that ends well only if it is whole, in time and true to its digests.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::poll_immediate;
use hayloft_common::model::fault::{Code, Fault, with_causes};
use hayloft_common::model::units::ByteSize;
use http::HeaderMap;
use http::header::CONTENT_RANGE;
use hyper::body::Frame;

use crate::objects::Arriving;
use crate::web::digests::Digests;

pub fn too_large(bytes_max: u64) -> Fault {
    Fault::new(Code::TooLarge, format!("the upload is over the limit of {}", ByteSize(bytes_max)))
}

pub struct Incoming {
    body: Body,
    digests: Digests,
    stall_timeout: Duration,
    pub declared_bytes: u64,
    left_bytes: u64,
    bytes_max: u64,
}

impl Incoming {
    /// Reads nothing yet, so that a refusal comes before a `100 Continue`.
    pub fn new(
        headers: &HeaderMap,
        body: Body,
        bytes_max: u64,
        allowance: u64,
        stall_timeout: Duration,
    ) -> Result<Self, Fault> {
        let declared_bytes = body.size_hint().lower();
        let left_bytes = bytes_max.saturating_add(allowance);
        if headers.contains_key(CONTENT_RANGE) {
            return Err(Fault::bad_request("an upload is whole; leave Content-Range out"));
        } else if declared_bytes > left_bytes {
            return Err(too_large(bytes_max));
        }
        Ok(Self {
            digests: Digests::new(headers, body.size_hint().exact().is_none())?,
            body,
            stall_timeout,
            declared_bytes,
            left_bytes,
            bytes_max,
        })
    }

    async fn next_frame(&mut self) -> Result<Option<Frame<Bytes>>, Fault> {
        let stalled =
            |_| Fault::new(Code::BodyTimeout, "the body stopped arriving, so nothing was stored");
        let frame = poll_fn(|context| Pin::new(&mut self.body).poll_frame(context));
        // Most frames are there already, and need no timer.
        let mut frame = std::pin::pin!(frame);
        let frame = match poll_immediate(&mut frame).await {
            Some(frame) => frame,
            None => tokio::time::timeout(self.stall_timeout, frame).await.map_err(stalled)?,
        };
        frame.transpose().map_err(|error| {
            let detail = format!(
                "the body was cut short, so nothing was stored: {}",
                with_causes(&*error.into_inner())
            );
            Fault::new(Code::IncompleteBody, detail)
        })
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        while let Some(frame) = self.next_frame().await? {
            if let Some(trailers) = frame.trailers_ref() {
                self.digests.add_trailers(trailers)?;
            } else if let Ok(chunk) = frame.into_data() {
                self.left_bytes = self
                    .left_bytes
                    .checked_sub(chunk.len() as u64)
                    .ok_or_else(|| too_large(self.bytes_max))?;
                self.digests.update(&chunk);
                return Ok(Some(chunk));
            }
        }
        self.digests.verify().map(|()| None)
    }

    pub fn into_stream(self) -> Arriving {
        futures_util::stream::try_unfold(self, |mut body| async move {
            Ok(body.next().await?.map(|it| (it, body)))
        })
        .boxed()
    }
}
