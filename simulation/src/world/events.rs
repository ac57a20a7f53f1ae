//! What is to happen, in the order of its time.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::oneshot;

use super::clock::{self, Moment};
use super::machine;

#[derive(Default)]
struct Agenda {
    /// Of events at one moment, the one that was planned first comes first.
    events: BTreeMap<(Moment, u64), Box<dyn FnOnce()>>,
    planned: u64,
}

thread_local! {
    static AGENDA: RefCell<Agenda> = RefCell::default();
}

pub fn after(delay: Duration, event: impl FnOnce() + 'static) {
    AGENDA.with_borrow_mut(|agenda| {
        agenda.planned += 1;
        agenda.events.insert((clock::now() + delay, agenda.planned), Box::new(event));
    });
}

pub(super) fn fire_next() {
    let next = AGENDA.with_borrow_mut(|agenda| agenda.events.pop_first());
    let ((moment, _), event) = next.expect("the story waits for nothing that can happen");
    clock::advance_to(moment);
    event();
}

/// For the story, or for a process, which gets its turn at that very moment.
pub fn sleep(time: Duration) -> impl Future<Output = ()> + Send {
    let (sender, receiver) = oneshot::channel();
    let sleeper = machine::current();
    after(time, move || {
        let _ = sender.send(());
        if let Some(machine) = sleeper {
            machine.wake();
        }
    });
    async { _ = receiver.await }
}

/// `None` if `work` takes longer.
pub async fn within<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = sleep(time) => None,
    }
}
