//! Connections that come in, over TCP or from whatever stands in for it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::seam::Seam;

const BACKLOG: u32 = 4096;

pub static NETWORK: Seam<dyn Network> = Seam::new();

pub trait Network: Send + Sync {
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>>;
    /// One request to another process. It may never end.
    fn exchange(
        &self,
        request: Request<Bytes>,
    ) -> BoxFuture<'static, Result<Response<Bytes>, NoAnswer>>;
}

#[derive(Debug)]
pub struct NoAnswer {
    pub cause: String,
    /// No connection was made, so the request is known not to have arrived.
    pub was_never_sent: bool,
}

pub trait Acceptor: Send + Sync {
    fn accept(&self) -> BoxFuture<'_, (Box<dyn Duplex>, SocketAddr)>;
}

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

pub enum Listener {
    Tcp(TcpListener),
    StandIn(Box<dyn Acceptor>),
}

impl Listener {
    /// Also gives the address that it got, whose port the system may have chosen.
    pub fn bind(address: SocketAddr) -> io::Result<(Self, SocketAddr)> {
        if let Some(network) = NETWORK.stand_in() {
            return Ok((Self::StandIn(network.listen(address)?), address));
        }
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        let bound = listener.local_addr()?;
        Ok((Self::Tcp(listener), bound))
    }

    pub(super) async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // This fails only if the peer has left, which the first read reports too.
                let _ = stream.set_nodelay(true);
                Ok((Stream::Tcp(stream), peer))
            }
            Self::StandIn(acceptor) => {
                let (stream, peer) = acceptor.accept().await;
                Ok((Stream::StandIn(stream), peer))
            }
        }
    }
}

pub(super) enum Stream {
    Tcp(TcpStream),
    StandIn(Box<dyn Duplex>),
}

impl Stream {
    /// Whether it opens with the preface of HTTP/2. Takes nothing from it.
    pub async fn is_http2(&self) -> io::Result<bool> {
        let Self::Tcp(stream) = self else { return Ok(false) };
        let mut start = [0; 3];
        stream.peek(&mut start).await?;
        Ok(start == *b"PRI")
    }

    /// Tries a write that the system has not yet called possible.
    pub fn write_now(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => Ok(rustix::io::writev(stream, slices)?),
            Self::StandIn(_) => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    #[inline]
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(stream) => Pin::new(stream).poll_read(context, buffer),
            Self::StandIn(stream) => Pin::new(stream).poll_read(context, buffer),
        }
    }

    #[inline]
    pub fn poll_write(
        &mut self,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Tcp(stream) => Pin::new(stream).poll_write(context, bytes),
            Self::StandIn(stream) => Pin::new(stream).poll_write(context, bytes),
        }
    }

    #[inline]
    pub fn poll_write_vectored(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Tcp(stream) => Pin::new(stream).poll_write_vectored(context, slices),
            Self::StandIn(stream) => Pin::new(stream).poll_write_vectored(context, slices),
        }
    }

    pub fn poll_shutdown(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(stream) => Pin::new(stream).poll_shutdown(context),
            Self::StandIn(stream) => Pin::new(stream).poll_shutdown(context),
        }
    }
}
