//! The threads on which work may block.

use std::pin::{Pin, pin};
use std::sync::LazyLock;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::seam::Seam;
use crate::model::fault::{Code, Fault};

pub const WAITING_THREADS_MAX: usize = 16;

pub static THREADS: Seam<dyn Threads> = Seam::new();

/// Boxed, so that the code which starts a task is compiled once and not for each caller.
pub type Work<'a> = Box<dyn FnOnce() + Send + 'a>;

pub trait Threads: Send + Sync {
    /// The work runs to its end even if the handle is dropped.
    fn spawn(&self, work: Work<'static>) -> JoinHandle<()>;
    /// Likewise, for work that waits for other work, and so must take no thread from it.
    fn spawn_waiting(&self, work: Work<'static>) -> JoinHandle<()>;
    /// Blocks until all have ended.
    fn run_together(&self, works: Vec<Work<'_>>);
    /// Only for work that one of the others has started.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), Fault>;
    /// Likewise.
    fn let_others_run(&self);
}

struct OsThreads;

/// Only its pool of blocking threads is used. The allocator keeps megabytes for each thread that has
/// decoded a stripe, and the common pool grows to hundreds of threads on a busy core.
static WAITING_POOL: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread()
        .thread_name("decoder")
        .max_blocking_threads(WAITING_THREADS_MAX)
        .build()
        .expect("with no drivers, it asks the system for nothing")
});

impl Threads for OsThreads {
    fn spawn(&self, work: Work<'static>) -> JoinHandle<()> {
        tokio::task::spawn_blocking(work)
    }

    fn spawn_waiting(&self, work: Work<'static>) -> JoinHandle<()> {
        let caller = Handle::current();
        let within_caller: Work<'static> = Box::new(move || {
            let _entered = caller.enter();
            work();
        });
        WAITING_POOL.spawn_blocking(within_caller)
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
    spawn: fn(Work<'static>) -> JoinHandle<()>,
) -> Result<T, Fault> {
    let (sender, mut outcome) = oneshot::channel();
    let task = spawn(Box::new(move || _ = sender.send(work())));
    task.await.map_err(|error| task_failed(&error))?;
    outcome.try_recv().map_err(|error| task_failed(&error))
}

/// Runs file work off the event loop.
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = Result<T, Fault>> {
    outcome_of(work, |work| threads().spawn(work))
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
