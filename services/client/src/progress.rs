//! Noticing when a request's body has stopped being sent.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use reqwest::Body;
use tokio::sync::Notify;

/// A body that is in memory whole is handed over in pieces, or it would seem to stand still.
const PIECE_BYTES_MAX: usize = 256 << 10;

pub(crate) struct Progress(Arc<Notify>);

impl Progress {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn watch(&self, body: Body) -> Body {
        Body::wrap(Watched { body, rest: Bytes::new(), moved: self.0.clone() })
    }

    /// Ends once no piece has been taken for a whole `period`.
    pub async fn silence(&self, period: Duration) {
        while tokio::time::timeout(period, self.0.notified()).await.is_ok() {}
    }
}

struct Watched {
    body: Body,
    rest: Bytes,
    moved: Arc<Notify>,
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = reqwest::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) if frame.is_data() => {
                    self.rest = frame.into_data().unwrap_or_default()
                }
                other => return Poll::Ready(other),
            }
        }
        self.moved.notify_one();
        let bytes = self.rest.len().min(PIECE_BYTES_MAX);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(bytes)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |bytes| {
            SizeHint::with_exact(bytes + self.rest.len() as u64)
        })
    }
}
