//! A machine, and the command line of its one process.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use crate::world::machine::{Ending, MachineId};
use crate::world::{clock, events, trace};

/// As long as systemd waits.
const STOP_PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Serve,
    Directory,
    Store,
    Cache,
}

pub struct Node {
    pub machine: MachineId,
    pub duty: Duty,
    /// Each as `--name=value`.
    flags: RefCell<Vec<String>>,
    /// How many want it to stay down.
    holds: Cell<usize>,
}

/// Keeps a node from being started again.
pub struct Hold<'a>(&'a Node);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.holds.update(|holds| holds - 1);
    }
}

impl Node {
    pub fn new(machine: MachineId, duty: Duty, flags: Vec<String>) -> Self {
        Self { machine, duty, flags: flags.into(), holds: Cell::new(0) }
    }

    /// For its next start.
    pub fn set_flag(&self, name: &str, value: &str) {
        let mut flags = self.flags.borrow_mut();
        flags.retain(|flag| !flag.starts_with(&format!("{name}=")));
        flags.push(format!("{name}={value}"));
    }

    pub fn start_if_wanted(&self) {
        if self.holds.get() == 0 && !self.machine.is_running() {
            let role = format!("{:?}", self.duty).to_lowercase();
            self.run([vec![role], self.flags.borrow().clone()].concat());
        }
    }

    fn run(&self, arguments: Vec<String>) {
        trace::note(&self.machine.name(), format_args!("starts: {}", arguments.join(" ")));
        let command_line = [vec!["hayloft".to_owned()], arguments].concat();
        self.machine
            .start(|stop| Box::pin(async move { hayloft::run_role(&command_line, stop).await }));
    }

    /// Runs a command in place of its service, which must be held down.
    pub async fn command(&self, arguments: Vec<String>) -> Option<Result<(), String>> {
        assert!(self.holds.get() > 0, "its service would be started beside the command");
        self.run(arguments);
        self.until_it_ends().await;
        self.machine.exit()
    }

    pub fn hold_down(&self) -> Hold<'_> {
        self.holds.update(|holds| holds + 1);
        Hold(self)
    }

    async fn until_it_ends(&self) {
        let deadline = clock::now() + STOP_PATIENCE;
        while self.machine.is_running() && clock::now() < deadline {
            events::sleep(POLL).await;
        }
        if self.machine.is_running() {
            self.machine.end(Ending::Kill);
        }
    }

    /// By SIGTERM.
    pub async fn stop(&self) -> Hold<'_> {
        let hold = self.hold_down();
        trace::note(&self.machine.name(), "is asked to stop");
        self.machine.ask_to_stop();
        self.until_it_ends().await;
        hold
    }

    pub fn end(&self, ending: Ending) -> Hold<'_> {
        self.machine.end(ending);
        self.hold_down()
    }
}
