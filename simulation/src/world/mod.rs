//! Machines, a network and drives that exist only in this thread. Nothing here knows of photos.
//!
//! Invariant: all that happens follows from the seed. Time moves only from one event to the next,
//! and a machine's process runs only when the loop in [`run`] gives it a turn.

pub mod chance;
pub mod clock;
pub mod disk;
pub mod events;
mod libc_calls;
pub mod machine;
pub mod network;
mod process;
mod threads;
pub mod trace;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use hayloft_common::runtime::disk::FILE_SYSTEM;
use hayloft_common::runtime::network::NETWORK;
use hayloft_common::runtime::threads::THREADS;
use hayloft_common::runtime::uptime::UPTIME;

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Takes the place of the operating system, for the rest of this process.
pub fn install(seed: u64) {
    chance::seed(seed);
    libc_calls::take_over();
    FILE_SYSTEM.install(&disk::VirtualFileSystem);
    NETWORK.install(&network::VirtualNetwork);
    THREADS.install(&threads::InlineThreads);
    UPTIME.install(&clock::now);
}

/// Runs `story`, which is on no machine, until it ends or the run has failed.
pub fn run(story: impl Future<Output = ()>) {
    let woken = Arc::new(Woken(AtomicBool::new(true)));
    let waker = Waker::from(woken.clone());
    let mut story = std::mem::ManuallyDrop::new(Box::pin(story));
    while !trace::has_failed() {
        if woken.0.swap(false, Ordering::Relaxed) {
            if pin!(&mut *story).poll(&mut Context::from_waker(&waker)) == Poll::Ready(()) {
                return;
            }
        } else if !process::run_one_that_is_ready() {
            events::fire_next();
        }
    }
}
