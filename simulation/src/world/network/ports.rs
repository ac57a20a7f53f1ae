//! Listening ports, and the server's end of a connection that carries one request.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use hayloft_common::runtime::network::{Acceptor, Duplex};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::world::machine::{self, MachineId};

const PEER: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);

/// Is given all that the server wrote.
type OnClose = Box<dyn FnOnce(Vec<u8>) + Send + Sync>;

#[derive(Default)]
struct Backlog {
    connections: VecDeque<Connection>,
    acceptor: Option<Waker>,
}

thread_local! {
    static PORTS: RefCell<BTreeMap<SocketAddr, Backlog>> = RefCell::default();
}

pub struct Port(SocketAddr);

pub fn open(address: SocketAddr) -> io::Result<Port> {
    if is_open(address) {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    PORTS.with_borrow_mut(|ports| ports.insert(address, Backlog::default()));
    Ok(Port(address))
}

pub fn is_open(address: SocketAddr) -> bool {
    PORTS.with_borrow(|ports| ports.contains_key(&address))
}

fn close(address: SocketAddr) {
    let backlog = PORTS.with_borrow_mut(|ports| ports.remove(&address));
    drop(backlog);
}

pub fn close_ports(machine: MachineId) {
    let addresses: Vec<SocketAddr> = PORTS.with_borrow(|ports| ports.keys().copied().collect());
    for address in addresses.into_iter().filter(|address| address.ip() == machine.ip()) {
        close(address);
    }
}

/// The port must be open.
pub fn connect(address: SocketAddr, request: Bytes, on_close: OnClose) {
    let connection = Connection { request, response: Vec::new(), on_close: Some(on_close) };
    PORTS.with_borrow_mut(|ports| {
        let backlog = ports.get_mut(&address).expect("the port is open");
        backlog.connections.push_back(connection);
        if let Some(acceptor) = backlog.acceptor.take() {
            acceptor.wake();
        }
    });
}

impl Drop for Port {
    fn drop(&mut self) {
        close(self.0);
    }
}

impl Acceptor for Port {
    fn accept(&self) -> BoxFuture<'_, (Box<dyn Duplex>, SocketAddr)> {
        Box::pin(poll_fn(|context| {
            let connection = PORTS.with_borrow_mut(|ports| {
                let backlog = ports.get_mut(&self.0)?;
                backlog.acceptor = Some(context.waker().clone());
                backlog.connections.pop_front()
            });
            match connection {
                Some(connection) => Poll::Ready((Box::new(connection) as _, (PEER, 1).into())),
                None => Poll::Pending,
            }
        }))
    }
}

struct Connection {
    request: Bytes,
    response: Vec<u8>,
    on_close: Option<OnClose>,
}

impl Connection {
    fn close(&mut self) {
        if let Some(on_close) = self.on_close.take() {
            on_close(std::mem::take(&mut self.response));
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

impl Duplex for Connection {}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let bytes = self.request.len().min(buffer.remaining());
        buffer.put_slice(&self.request[..bytes]);
        self.request.advance(bytes);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !machine::is_current_doomed() {
            self.response.extend_from_slice(bytes);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.close();
        Poll::Ready(Ok(()))
    }
}
