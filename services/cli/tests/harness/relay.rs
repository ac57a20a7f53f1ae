//! A TCP relay that can be cut. Bytes then wait, and arrive late, as over a network that heals.

use std::io::{Read, Take, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::fresh_address;

pub struct Relay {
    pub address: SocketAddr,
    is_cut: Arc<AtomicBool>,
}

fn pump(mut from: Take<TcpStream>, mut to: TcpStream, is_cut: Weak<AtomicBool>) {
    let mut buffer = vec![0; 65_536];
    loop {
        let read = from.read(&mut buffer).unwrap_or(0);
        while is_cut.upgrade().is_some_and(|is_cut| is_cut.load(SeqCst)) {
            std::thread::sleep(Duration::from_millis(20));
        }
        if read == 0 || to.write_all(&buffer[..read]).is_err() {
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
        let (address, is_cut) = (fresh_address(), Arc::new(AtomicBool::new(false)));
        let (listener, flag) = (TcpListener::bind(address).unwrap(), Arc::downgrade(&is_cut));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| flag.strong_count() > 0) {
                let Ok(far) = TcpStream::connect(target) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let _ = from.set_nodelay(true);
                    let (from, to, flag) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), flag.clone());
                    std::thread::spawn(move || pump(from.take(bytes), to, flag));
                }
            }
        });
        Self { address, is_cut }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, SeqCst);
    }
}
