//! Work that would have a thread of its own runs in this one, whole, after a delay.
//!
//! It has a stack of its own, so that work which waits for the event loop can give way to it.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::ptr;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use hayloft_common::model::fault::Fault;
use hayloft_common::runtime::threads::{Pool, Threads, Work};

use super::{chance, disk, events, trace};

const STACK_BYTES: usize = 2 << 20;
const LOCK_POLL: Duration = Duration::from_millis(2);
const HUNG_DRIVE_POLL: Duration = Duration::from_millis(200);

thread_local! {
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
    /// Null unless a fiber is running.
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(ptr::null()) };
    /// Of the task that runs that fiber.
    static WAKER: RefCell<Waker> = RefCell::new(Waker::noop().clone());
}

struct Fiber(Coroutine<(), (), (), DefaultStack>);

// SAFETY: Every runtime of the simulation runs in one thread, so a fiber never leaves it.
unsafe impl Send for Fiber {}

impl Fiber {
    fn new(work: Work<'static>) -> Self {
        let fresh = || DefaultStack::new(STACK_BYTES).expect("there is memory for a stack");
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop).unwrap_or_else(fresh);
        Self(Coroutine::with_stack(stack, |yielder: &Yielder<(), ()>, ()| {
            YIELDER.set(yielder);
            work();
        }))
    }

    fn poll(&mut self, context: &Context<'_>) -> Poll<()> {
        WAKER.set(context.waker().clone());
        let outcome = self.0.resume(());
        YIELDER.set(ptr::null());
        match outcome {
            CoroutineResult::Yield(()) => Poll::Pending,
            CoroutineResult::Return(()) => Poll::Ready(()),
        }
    }

    fn recycle(self) {
        SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(self.0.into_stack()));
    }
}

fn thread_delay() -> Duration {
    if chance::percent(2) { chance::millis(5..=80) } else { chance::millis(0..=2) }
}

async fn run(work: Work<'static>) {
    events::sleep(thread_delay()).await;
    let mut fiber = Fiber::new(work);
    let mut hung_drive = None;
    poll_fn(|context| {
        disk::take_hung_drive();
        let outcome = fiber.poll(context);
        hung_drive = hung_drive.or(disk::take_hung_drive());
        outcome
    })
    .await;
    fiber.recycle();
    // Work cannot stop halfway, since it may hold a lock. So it is its end that a hung drive holds up.
    while hung_drive.is_some_and(disk::DriveId::is_hung) {
        events::sleep(HUNG_DRIVE_POLL).await;
    }
    if chance::percent(30) {
        events::sleep(thread_delay()).await;
    }
}

pub struct InlineThreads;

impl Threads for InlineThreads {
    fn spawn(&self, _: &Pool, work: Work<'static>) -> Result<(), Fault> {
        self.spawn_waiting(work)
    }

    fn spawn_waiting(&self, work: Work<'static>) -> Result<(), Fault> {
        tokio::spawn(run(work));
        Ok(())
    }

    fn run_together(&self, works: Vec<Work<'_>>) {
        for work in works {
            work();
        }
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), Fault> {
        trace::count("a read that is decoded from a stripe");
        suspend_until(future);
        Ok(())
    }

    fn let_others_run(&self) {
        suspend_until(pin!(events::sleep(LOCK_POLL)));
    }
}

fn suspend_until(mut future: Pin<&mut dyn Future<Output = ()>>) {
    let yielder = YIELDER.get();
    assert!(!yielder.is_null(), "the event loop must not block");
    loop {
        let waker = WAKER.with_borrow(Waker::clone);
        if future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return;
        }
        // SAFETY: It is that of the fiber which runs this, and lives on that fiber's stack.
        unsafe { &*yielder }.suspend(());
        YIELDER.set(yielder);
    }
}
