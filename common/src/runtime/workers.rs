//! The async runtime, and the order in which its workers answer when all are busy.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;

use tokio::runtime::{Builder, Runtime};

static IDLE_WORKERS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static HAS_READ_SINCE_IDLE: Cell<bool> = const { Cell::new(false) };
}

pub fn runtime() -> std::io::Result<Runtime> {
    Builder::new_multi_thread().enable_all().on_thread_park(rest).on_thread_unpark(wake).build()
}

fn rest() {
    HAS_READ_SINCE_IDLE.set(false);
    IDLE_WORKERS.fetch_add(1, Ordering::Relaxed);
}

fn wake() {
    IDLE_WORKERS.fetch_sub(1, Ordering::Relaxed);
}

/// Sends a read to the back of a busy worker's queue. Receiving a run of requests and then
/// answering the run takes less CPU than alternating. With no queue it would only add a delay, and
/// with a worker idle it would wake that one for nothing.
pub async fn let_others_receive() {
    let mut should_wait =
        HAS_READ_SINCE_IDLE.replace(true) && IDLE_WORKERS.load(Ordering::Relaxed) == 0;
    // Tokio's own `yield_now` also polls the sockets first, which costs a third of the gain.
    std::future::poll_fn(|context| {
        if std::mem::take(&mut should_wait) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
    .await;
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_a_read_behind_another_waits_and_only_while_no_worker_is_idle() {
        let waits = || let_others_receive().now_or_never().is_none();
        assert_eq!([waits(), waits()], [false, true]);
        let_others_receive().await;

        std::thread::spawn(rest).join().unwrap();
        assert!(!waits());
        wake();
        assert!(waits());

        rest();
        wake();
        assert_eq!([waits(), waits()], [false, true]);
    }
}
