//! A machine's process: one role on a tokio runtime of its own, which runs only when given a turn.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

use super::clock::{self, Moment};
use super::machine::{Ending, MachineId};
use super::{chance, disk, events, network, trace};

/// Tokio's timers are looked at this often, so they fire up to this late.
const BUSY_TICK: Duration = Duration::from_millis(8);
const IDLE_TICK: Duration = Duration::from_millis(100);
/// A process counts as busy for this long after it was given work.
const BUSY_TIME: Duration = Duration::from_millis(30);

pub type Role = Pin<Box<dyn Future<Output = anyhow::Result<()>>>>;

struct Process {
    /// Tells its ticks from those of the machine's earlier processes.
    began: Moment,
    runtime: Runtime,
    role: Role,
    stop: CancellationToken,
    is_paused: bool,
    /// When something other than a tick last gave it work.
    was_busy: Moment,
    is_tick_due: bool,
    /// What the end of the machine's fuse is.
    doom: Ending,
}

thread_local! {
    static PROCESSES: RefCell<BTreeMap<MachineId, Process>> = RefCell::default();
    /// How each machine's last process ended, if it did so by itself.
    static EXITS: RefCell<BTreeMap<MachineId, Result<(), String>>> = RefCell::default();
    static HAS_RUN_DRY: Cell<bool> = const { Cell::new(false) };
    static TURN: Cell<Option<Waker>> = const { Cell::new(None) };
}

/// A runtime that is about to sleep ends its turn instead.
fn end_turn() {
    HAS_RUN_DRY.set(true);
    if let Some(turn) = TURN.take() {
        turn.wake();
    }
}

impl Process {
    /// Runs all that can run now. Gives the role's outcome if it has ended.
    fn take_turn(&mut self) -> Option<anyhow::Result<()>> {
        // Tokio fires the timers that are due before it comes back to one who has yielded.
        let mut timers = pin!(tokio::task::yield_now());
        let mut have_timers_fired = false;
        self.runtime.block_on(poll_fn(|context| {
            if let Poll::Ready(outcome) = self.role.as_mut().poll(context) {
                return Poll::Ready(Some(outcome));
            }
            if !have_timers_fired {
                have_timers_fired = timers.as_mut().poll(context).is_ready();
                HAS_RUN_DRY.set(false);
            }
            TURN.set(Some(context.waker().clone()));
            if HAS_RUN_DRY.get() { Poll::Ready(None) } else { Poll::Pending }
        }))
    }
}

fn tick(machine: MachineId, began: Moment) {
    let delay = machine.with_process(|process| {
        let is_busy = clock::now() < process.was_busy + BUSY_TIME;
        process.is_tick_due |= process.began == began;
        (process.began == began).then_some(if is_busy { BUSY_TICK } else { IDLE_TICK })
    });
    if let Some(delay) = delay.flatten() {
        events::after(delay - chance::millis(0..=2), move || tick(machine, began));
    }
}

/// False if none is.
pub fn run_one_that_is_ready() -> bool {
    let ready = PROCESSES.with_borrow_mut(|processes| {
        let mut running = processes.iter_mut().filter(|(_, process)| !process.is_paused);
        let machine = running.find_map(|(&machine, process)| {
            let is_woken = machine.take_woken();
            if is_woken {
                process.was_busy = clock::now();
            }
            (std::mem::take(&mut process.is_tick_due) || is_woken).then_some(machine)
        })?;
        processes.remove_entry(&machine)
    });
    let Some((machine, mut process)) = ready else { return false };
    let outcome = machine.enter(|| process.take_turn());
    let doom = process.doom;
    PROCESSES.with_borrow_mut(|processes| processes.insert(machine, process));
    if machine.is_doomed() {
        trace::count("a crash between two steps of file work");
        machine.end(doom);
    } else if let Some(outcome) = outcome {
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        trace::note(&machine.name(), format_args!("exits with {outcome:?}"));
        machine.clear_up();
        EXITS.with_borrow_mut(|exits| exits.insert(machine, outcome));
    }
    true
}

impl MachineId {
    fn with_process<T>(self, work: impl FnOnce(&mut Process) -> T) -> Option<T> {
        PROCESSES.with_borrow_mut(|processes| processes.get_mut(&self).map(work))
    }

    pub fn is_running(self) -> bool {
        self.with_process(|_| ()).is_some()
    }

    pub fn start(self, role: impl FnOnce(CancellationToken) -> Role) {
        assert!(!self.is_running(), "a machine has one process");
        let mut builder = Builder::new_current_thread();
        let runtime = builder.enable_time().on_thread_park(end_turn).build();
        let stop = CancellationToken::new();
        let began = clock::now();
        let process = Process {
            began,
            runtime: runtime.expect("with no I/O driver, it asks the system for nothing"),
            role: role(stop.clone()),
            stop,
            is_paused: false,
            was_busy: began,
            is_tick_due: false,
            doom: Ending::Kill,
        };
        EXITS.with_borrow_mut(|exits| exits.remove(&self));
        PROCESSES.with_borrow_mut(|processes| processes.insert(self, process));
        tick(self, began);
    }

    /// How its last process ended, if that was by itself.
    pub fn exit(self) -> Option<Result<(), String>> {
        EXITS.with_borrow(|exits| exits.get(&self).cloned())
    }

    /// As SIGTERM does.
    pub fn ask_to_stop(self) {
        self.with_process(|process| process.stop.cancel());
        self.wake();
    }

    pub fn set_paused(self, is_paused: bool) {
        self.with_process(|process| process.is_paused = is_paused);
    }

    pub fn tasks(self) -> usize {
        self.with_process(|process| process.runtime.metrics().num_alive_tasks()).unwrap_or(0)
    }

    /// Ends the process just before a later change to its drives, whatever it is then in the middle of.
    pub fn end_after_changes(self, changes: u32, ending: Ending) {
        if self.with_process(|process| process.doom = ending).is_some() {
            self.light_fuse(changes);
        }
    }

    pub fn end(self, ending: Ending) {
        trace::note(&self.name(), format_args!("ends by {ending:?}"));
        self.clear_up();
        if ending == Ending::PowerCut {
            disk::cut_power(self);
        }
    }

    fn clear_up(self) {
        let Some(process) = PROCESSES.with_borrow_mut(|processes| processes.remove(&self)) else {
            return;
        };
        self.set_doomed(true);
        self.enter(|| {
            let Process { runtime, role, .. } = process;
            let entered = runtime.enter();
            drop(role);
            drop(entered);
            drop(runtime);
        });
        disk::release_locks(self);
        network::close_ports(self);
        self.set_doomed(false);
    }
}
