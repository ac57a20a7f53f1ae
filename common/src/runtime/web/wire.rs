//! A connection as hyper's HTTP/1 sees it.
//!
//! hyper's buffer grows for as long as reads fill it, and never shrinks. So only a few connections at
//! a time get large reads. The others get small ones, which slows them a little and refuses nobody.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const NARROW_READ_BYTES: usize = 48 << 10;

pub struct Wire<Stream> {
    stream: Stream,
    /// Taken from the stream already, and still to be parsed.
    unparsed: Vec<u8>,
    wide_readers: Arc<Semaphore>,
    width: Option<OwnedSemaphorePermit>,
    /// Whether all that hyper has tried to write has been sent.
    pub is_flushed: bool,
}

impl<Stream: AsyncRead + Unpin> Wire<Stream> {
    pub fn new(stream: Stream, wide_readers: Arc<Semaphore>) -> Self {
        Self { stream, unparsed: Vec::new(), wide_readers, width: None, is_flushed: true }
    }

    /// Waits for the next byte with no buffer. `unparsed` is the start of a head that hyper gave back.
    pub async fn rest(&mut self, unparsed: Vec<u8>) -> io::Result<()> {
        assert!(self.unparsed.is_empty(), "hyper reads all there is before it waits");
        self.width = None;
        self.unparsed = unparsed;
        let next = self.stream.read_u8().await?;
        self.unparsed.push(next);
        Ok(())
    }

    fn may_read_wide(&mut self) -> bool {
        if self.width.is_none() {
            self.width = self.wide_readers.clone().try_acquire_owned().ok();
        }
        self.width.is_some()
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for Wire<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unparsed.is_empty() {
            let bytes = self.unparsed.len().min(buffer.remaining());
            buffer.put_slice(&self.unparsed[..bytes]);
            self.unparsed = self.unparsed[bytes..].to_vec();
            return Poll::Ready(Ok(()));
        }
        if buffer.remaining() <= NARROW_READ_BYTES || self.may_read_wide() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let mut narrow = ReadBuf::new(buffer.initialize_unfilled_to(NARROW_READ_BYTES));
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut narrow))?;
        let bytes = narrow.filled().len();
        buffer.advance(bytes);
        Poll::Ready(Ok(()))
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for Wire<Stream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_flushed = false;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_flushed = false;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.is_flushed = true;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn large_reads_go_to_another_connection_once_one_rests() {
        let sent = Vec::from_iter((0..1_u32 << 20).map(|at| (at % 251) as u8));
        let wide_readers = Arc::new(Semaphore::new(1));
        let mut first = Wire::new(&sent[..], wide_readers.clone());
        let mut second = Wire::new(&sent[..], wide_readers);
        let mut buffer = vec![0; 256 << 10];
        assert_eq!(first.read(&mut buffer).await.unwrap(), buffer.len());
        assert_eq!(second.read(&mut buffer).await.unwrap(), NARROW_READ_BYTES);

        first.rest(b"GET".to_vec()).await.unwrap();
        assert_eq!(second.read(&mut buffer).await.unwrap(), buffer.len());
        assert!(sent[NARROW_READ_BYTES..].starts_with(&buffer));
        let mut rest = Vec::new();
        first.read_to_end(&mut rest).await.unwrap();
        assert!(rest == [b"GET", &sent[buffer.len()..]].concat());
    }
}
