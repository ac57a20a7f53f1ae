//! The threads on which witnesses read.
//!
//! Such a read holds its thread while it waits for other disks, so it must not take a turn or a thread
//! that those reads need. The allocator also keeps megabytes for each thread that has decoded, and the
//! common pool grows to hundreds of threads on a busy core.

use std::sync::{Arc, LazyLock};

use hayloft_common::model::fault::{Code, Fault};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Semaphore;

use crate::hosting::limits::wait_for;

const THREADS_MAX: usize = 16;

static TURNS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(THREADS_MAX)));

/// Only its pool of blocking threads is used.
static POOL: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread()
        .thread_name("decoder")
        .max_blocking_threads(THREADS_MAX)
        .build()
        .expect("with no drivers, it asks the system for nothing")
});

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
    let (turn, caller) = (wait_for(&TURNS, 1).await?, Handle::current());
    let outcome = POOL.spawn_blocking(move || {
        let _held = (turn, caller.enter());
        work()
    });
    outcome.await.map_err(|error| Fault::new(Code::Internal, error.to_string()))
}
