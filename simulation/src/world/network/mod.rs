//! Carries each request to a listener, and its answer back, as the bytes of HTTP/1.

mod links;
mod ports;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hayloft_common::runtime::network::{Acceptor, Network, NoAnswer};
use http::{Request, Response};
use tokio::sync::oneshot;

use self::links::Passage;
pub use self::links::{Weather, cut, mend, mend_all, part, set_weather};
pub(super) use self::ports::close_ports;
use super::machine::{self, MachineId};
use super::{chance, events, trace};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub type Answer = Result<Response<Bytes>, NoAnswer>;

/// Where an answer goes. If it is dropped, the caller waits for ever.
struct Caller {
    machine: Option<MachineId>,
    reply: oneshot::Sender<Answer>,
}

impl Caller {
    fn answer_after(self, delay: Duration, answer: Answer) {
        events::after(delay, move || {
            let _ = self.reply.send(answer);
            if let Some(machine) = self.machine {
                machine.wake();
            }
        });
    }

    fn answer_from(self, server: MachineId, answer: Answer) {
        if let Passage::Arrives(delay) = links::passage(Some(server), self.machine) {
            self.answer_after(delay, answer);
        }
    }
}

fn never_sent(cause: &str) -> Answer {
    Err(NoAnswer { cause: cause.to_owned(), was_never_sent: true })
}

fn deliver(server: MachineId, address: SocketAddr, request: Bytes, caller: Option<Caller>) {
    trace::digest(&request);
    if !ports::is_open(address) {
        if let Some(caller) = caller {
            caller.answer_from(server, never_sent("connection refused"));
        }
        return;
    }
    let copy = request.clone();
    let on_close = move |response: Vec<u8>| {
        trace::digest(&response);
        if let Some(caller) = caller {
            if let Some(lag) = links::repeat(caller.machine) {
                events::after(lag, move || deliver(server, address, copy, None));
            }
            let cut_short = || NoAnswer { cause: "connection reset".into(), was_never_sent: false };
            caller.answer_from(server, wire::parse_response(response.into()).ok_or_else(cut_short));
        }
    };
    ports::connect(address, request, Box::new(on_close));
    server.wake();
}

fn send(request: &Request<Bytes>, caller: Caller) {
    let address = request.uri().authority().and_then(|it| it.as_str().parse::<SocketAddr>().ok());
    let Some((address, server)) = address.and_then(|it| Some((it, MachineId::with_ip(it.ip())?)))
    else {
        return caller.answer_after(Duration::ZERO, never_sent("no such host"));
    };
    let mut bytes = wire::encode_request(request);
    match links::passage(caller.machine, Some(server)) {
        // Whether the caller can tell depends on whether it had a connection already.
        Passage::IsLost if chance::percent(50) => {
            caller.answer_after(CONNECT_TIMEOUT, never_sent("connection timed out"));
        }
        Passage::IsLost => {}
        Passage::Arrives(delay) => {
            if links::breaks_off() {
                bytes.truncate(chance::index(bytes.len()));
            }
            events::after(delay, move || deliver(server, address, bytes, Some(caller)));
        }
    }
}

/// It may never end.
pub fn exchange(request: &Request<Bytes>) -> impl Future<Output = Answer> + Send + use<> {
    let (reply, answer) = oneshot::channel();
    if !machine::is_current_doomed() {
        send(request, Caller { machine: machine::current(), reply });
    }
    async {
        match answer.await {
            Ok(answer) => answer,
            Err(_) => std::future::pending().await,
        }
    }
}

pub(super) struct VirtualNetwork;

impl Network for VirtualNetwork {
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>> {
        Ok(Box::new(ports::open(address)?))
    }

    fn exchange(&self, request: Request<Bytes>) -> BoxFuture<'static, Answer> {
        Box::pin(exchange(&request))
    }
}
