//! The threads on which work may block.

use std::pin::{Pin, pin};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

pub use super::pool::{Pool, Work};
use super::seam::Seam;
use crate::model::fault::{Code, Fault};

/// Enough that the calls on one disk which hangs leave some for the others.
const BLOCKING_THREADS_MAX: usize = 512;
pub const WAITING_THREADS_MAX: usize = 16;

pub static THREADS: Seam<dyn Threads> = Seam::new();

pub trait Threads: Send + Sync {
    /// The work runs to its end, unless the process ends first.
    fn spawn(&self, pool: &Pool, work: Work<'static>) -> Result<(), Fault>;
    /// Likewise, for work that waits for other work, and so must take no thread from it.
    fn spawn_waiting(&self, work: Work<'static>) -> Result<(), Fault>;
    /// Blocks until all have ended.
    fn run_together(&self, works: Vec<Work<'_>>);
    /// Only for work that one of the others has started.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), Fault>;
    /// Likewise.
    fn let_others_run(&self);
}

struct OsThreads;

static BLOCKING_POOL: LazyLock<Pool> =
    LazyLock::new(|| Pool::new("blocking", BLOCKING_THREADS_MAX));
static WAITING_POOL: LazyLock<Pool> = LazyLock::new(|| Pool::new("decoder", WAITING_THREADS_MAX));

impl Threads for OsThreads {
    fn spawn(&self, pool: &Pool, work: Work<'static>) -> Result<(), Fault> {
        let caller = Handle::current();
        pool.submit(Box::new(move || {
            let _entered = caller.enter();
            work();
        }))
    }

    fn spawn_waiting(&self, work: Work<'static>) -> Result<(), Fault> {
        self.spawn(&WAITING_POOL, work)
    }

    fn run_together(&self, works: Vec<Work<'_>>) {
        std::thread::scope(|scope| {
            for work in works {
                scope.spawn(work);
            }
        });
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), Fault> {
        let runtime = Handle::try_current().map_err(|error| task_failed(&error))?;
        runtime.block_on(future);
        Ok(())
    }

    fn let_others_run(&self) {
        std::thread::yield_now();
    }
}

fn threads() -> &'static dyn Threads {
    THREADS.stand_in().unwrap_or(&OsThreads)
}

fn task_failed(error: &dyn std::error::Error) -> Fault {
    Fault::new(Code::Internal, format!("a task failed: {error}"))
}

async fn outcome_of<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
    spawn: impl FnOnce(Work<'static>) -> Result<(), Fault>,
) -> Result<T, Fault> {
    let (sender, outcome) = oneshot::channel();
    spawn(Box::new(move || _ = sender.send(work())))?;
    outcome.await.map_err(|error| task_failed(&error))
}

/// Runs file work off the event loop.
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = Result<T, Fault>> {
    outcome_of(work, |work| threads().spawn(&BLOCKING_POOL, work))
}

/// Like [`blocking`], for work whose memory outlasts it, and so is best made by few threads.
pub async fn blocking_in<T: Send + 'static>(
    pool: &Pool,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    outcome_of(work, |work| threads().spawn(pool, work)).await
}

/// For a process that is ending. Blocks.
pub fn wait_for_blocking_work(patience: Duration) {
    BLOCKING_POOL.wait_until_idle(patience);
}

/// Like [`blocking`], for work that calls [`block_on`].
pub fn waiting<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = Result<T, Fault>> {
    outcome_of(work, |work| threads().spawn_waiting(work))
}

/// Does the work for each item, side by side. Blocks.
pub fn for_each_at_once<Item: Sync>(items: &[Item], work: impl Fn(&Item) + Sync) {
    let work = &work;
    let works = items.iter().map(|item| Box::new(move || work(item)) as Work<'_>);
    threads().run_together(works.collect());
}

/// Lets work that is off the event loop wait for work that is on it.
pub fn block_on<T>(future: impl Future<Output = T>) -> Result<T, Fault> {
    let mut outcome = None;
    threads().block_on(pin!(async { outcome = Some(future.await) }))?;
    Ok(outcome.expect("the future has ended"))
}

/// A lock that may be held across [`block_on`]. A stand-in may have only one thread, and to put that
/// to sleep would stop the holder too.
#[derive(Default)]
pub struct LongLock<T>(Mutex<T>);

impl<T> LongLock<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        let Some(stand_in) = THREADS.stand_in() else { return self.0.lock() };
        loop {
            if let Some(guard) = self.0.try_lock() {
                return guard;
            }
            stand_in.let_others_run();
        }
    }
}
