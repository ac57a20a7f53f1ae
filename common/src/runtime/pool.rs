//! Threads for work that blocks.
//!
//! The allocator keeps megabytes for each thread that it has served. So the thread that has rested least takes
//! the next work, and no more threads are in use than work at once.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::model::fault::{Code, Fault};

const REST_MAX: Duration = Duration::from_secs(10);
const WAITING_MAX: usize = 65_536;
const IDLE_POLL: Duration = Duration::from_millis(1);

/// Boxed, so that the code which starts a task is compiled once and not for each caller.
pub type Work<'a> = Box<dyn FnOnce() + Send + 'a>;

#[derive(Default)]
struct State {
    waiting: VecDeque<Work<'static>>,
    /// The last has rested least.
    resting: Vec<Thread>,
    threads: usize,
    is_closed: bool,
}

pub struct Pool {
    name: &'static str,
    threads_max: usize,
    state: Arc<Mutex<State>>,
}

/// Says whether it has been woken for work.
fn rest(state: &mut MutexGuard<'_, State>) -> bool {
    let me = thread::current();
    state.resting.push(me.clone());
    let began = Instant::now();
    while let Some(place) = state.resting.iter().position(|it| it.id() == me.id()) {
        if state.is_closed || began.elapsed() >= REST_MAX {
            state.resting.remove(place);
            return false;
        }
        MutexGuard::unlocked(state, || thread::park_timeout(REST_MAX));
    }
    true
}

fn serve(state: &Mutex<State>) {
    let mut state = state.lock();
    loop {
        match state.waiting.pop_front() {
            // Its caller hears of a panic, since no outcome comes.
            Some(work) => {
                MutexGuard::unlocked(&mut state, || _ = catch_unwind(AssertUnwindSafe(work)))
            }
            None if rest(&mut state) => {}
            None => break,
        }
    }
    state.threads -= 1;
}

impl Pool {
    pub fn new(name: &'static str, threads_max: usize) -> Self {
        Self { name, threads_max, state: Arc::default() }
    }

    pub fn submit(&self, work: Work<'static>) -> Result<(), Fault> {
        let mut state = self.state.lock();
        if state.waiting.len() >= WAITING_MAX {
            return Err(Fault::new(
                Code::Overloaded,
                format!("too much waits for the {}", self.name),
            ));
        }
        let resting = state.resting.pop();
        if resting.is_none() && state.threads < self.threads_max {
            let shared = self.state.clone();
            let spawned =
                thread::Builder::new().name(self.name.into()).spawn(move || serve(&shared));
            spawned
                .map_err(|error| Fault::unavailable(format!("no thread can be made: {error}")))?;
            state.threads += 1;
        }
        state.waiting.push_back(work);
        drop(state);
        resting.iter().for_each(Thread::unpark);
        Ok(())
    }

    /// Blocks.
    pub fn wait_until_idle(&self, patience: Duration) {
        let began = Instant::now();
        let is_idle = |state: &State| state.resting.len() == state.threads;
        while !is_idle(&self.state.lock()) && began.elapsed() < patience {
            thread::sleep(IDLE_POLL);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.resting.iter().for_each(Thread::unpark);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::{Barrier, mpsc};

    use super::*;

    #[test]
    fn work_that_comes_in_turn_stays_on_one_thread_and_a_panic_harms_no_other() {
        let pool = Pool::new("test", 3);
        let (sender, receiver) = mpsc::channel();
        let meet = |barrier: &Arc<Barrier>| {
            let barrier = barrier.clone();
            let sender = sender.clone();
            let work = move || {
                barrier.wait();
                sender.send(thread::current().id()).unwrap();
            };
            pool.submit(Box::new(work)).unwrap();
        };
        pool.submit(Box::new(|| panic!("on purpose"))).unwrap();
        let three = Arc::new(Barrier::new(3));
        (0..6).for_each(|_| meet(&three));
        assert_eq!(HashSet::<_>::from_iter(receiver.iter().take(6)).len(), 3);

        for _ in 0..10 {
            pool.wait_until_idle(Duration::MAX);
            meet(&Arc::new(Barrier::new(1)));
        }
        assert_eq!(HashSet::<_>::from_iter(receiver.iter().take(10)).len(), 1);
    }
}
