//! A connection that notices when its peer has stopped reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

use crate::runtime::network::Stream;

/// Less is only the answer to a ping, or the like.
const DATA_BYTES_MIN: usize = 64;
const RETRY_DELAY_MAX: Duration = Duration::from_secs(2);

pub struct Socket {
    pub(super) stream: Stream,
    /// Set whenever data is sent, for a watchdog to clear.
    pub has_moved: Arc<AtomicBool>,
    stall_timeout: Duration,
    stall: Option<Stall>,
}

struct Stall {
    began: Instant,
    retry: Pin<Box<Sleep>>,
}

impl Socket {
    pub(super) fn new(stream: Stream, stall_timeout: Duration) -> Self {
        Self { stream, has_moved: Arc::default(), stall_timeout, stall: None }
    }

    fn watch(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let written = match written {
            Poll::Ready(written) => written,
            Poll::Pending => ready!(self.poll_retry(context, slices)),
        };
        self.stall = None;
        if matches!(written, Ok(DATA_BYTES_MIN..)) {
            self.has_moved.store(true, Ordering::Relaxed);
        }
        Poll::Ready(written)
    }

    /// The kernel calls a socket writable only once much of its buffer has drained, which can take a
    /// slow reader minutes. It accepts bytes as soon as any has, so only a write shows a stall.
    fn poll_retry(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let delay = RETRY_DELAY_MAX.min(self.stall_timeout / 4);
        let Stall { began, retry } = self.stall.get_or_insert_with(|| Stall {
            began: Instant::now(),
            retry: Box::pin(tokio::time::sleep(delay)),
        });
        loop {
            ready!(retry.as_mut().poll(context));
            match self.stream.write_now(slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if began.elapsed() >= self.stall_timeout {
                        return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
                    }
                    retry.as_mut().reset(Instant::now() + delay);
                }
                written => return Poll::Ready(written),
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = self.stream.poll_write(context, bytes);
        self.watch(context, &[IoSlice::new(bytes)], written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = self.stream.poll_write_vectored(context, slices);
        self.watch(context, slices, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.poll_shutdown(context)
    }
}
