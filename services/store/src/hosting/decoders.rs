//! The threads on which witnesses read.
//!
//! Such a read holds its thread while it waits for other disks, so it must not take a turn or a thread
//! that those reads need.

use std::sync::{Arc, LazyLock};

use hayloft_common::model::fault::Fault;
use hayloft_common::runtime::threads::{WAITING_THREADS_MAX, waiting};
use tokio::sync::Semaphore;

use crate::hosting::limits::wait_for;

static TURNS: LazyLock<Arc<Semaphore>> =
    LazyLock::new(|| Arc::new(Semaphore::new(WAITING_THREADS_MAX)));

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
    let turn = wait_for(&TURNS, 1).await?;
    let in_turn = move || {
        let _held = turn;
        work()
    };
    waiting(in_turn).await
}
