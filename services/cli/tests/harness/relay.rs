//! A TCP relay that can be cut. Bytes then wait, and arrive late, as over a network that heals.

use std::io::{Read, Take, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::fresh_address;

pub struct Relay {
    pub address: SocketAddr,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    is_cut: AtomicBool,
    loses_replies: AtomicBool,
}

fn pump(mut from: Take<TcpStream>, mut to: TcpStream, is_reply: bool, faults: Weak<Faults>) {
    let mut buffer = vec![0; 65_536];
    loop {
        let read = from.read(&mut buffer).unwrap_or(0);
        while faults.upgrade().is_some_and(|it| it.is_cut.load(SeqCst)) {
            std::thread::sleep(Duration::from_millis(20));
        }
        let is_lost = is_reply && faults.upgrade().is_some_and(|it| it.loses_replies.load(SeqCst));
        if read == 0 || !is_lost && to.write_all(&buffer[..read]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        Self::breaking(target, u64::MAX)
    }

    /// Each connection is broken off once it has carried `bytes` either way.
    pub fn breaking(target: SocketAddr, bytes: u64) -> Self {
        let address = fresh_address();
        let faults = Arc::<Faults>::default();
        let listener = TcpListener::bind(address).unwrap();
        let watched = Arc::downgrade(&faults);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| watched.strong_count() > 0) {
                let Ok(far) = TcpStream::connect(target) else { continue };
                for (from, to, is_reply) in [(&near, &far, false), (&far, &near, true)] {
                    let _ = from.set_nodelay(true);
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let watched = watched.clone();
                    std::thread::spawn(move || pump(from.take(bytes), to, is_reply, watched));
                }
            }
        });
        Self { address, faults }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.faults.is_cut.store(is_cut, SeqCst);
    }

    pub fn set_losing_replies(&self, is_losing: bool) {
        self.faults.loses_replies.store(is_losing, SeqCst);
    }
}
