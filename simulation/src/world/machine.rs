//! A machine: its name, its address, its wall clock, and whether it may do anything just now.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr};

use super::clock::{self, Skew};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MachineId(u8);

/// How a process is ended from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Kill,
    /// The drives also lose any of what was not synced.
    PowerCut,
}

struct Machine {
    name: String,
    skew: Skew,
    /// Its process has work that need not wait for a tick.
    is_woken: bool,
    /// Its process is as good as dead, and all that it still does has no effect.
    is_doomed: bool,
    /// It is doomed after this many more changes to its drives.
    fuse: Option<u32>,
}

thread_local! {
    static MACHINES: RefCell<Vec<Machine>> = const { RefCell::new(Vec::new()) };
    static CURRENT: Cell<Option<MachineId>> = const { Cell::new(None) };
}

/// The one whose code is running. The story runs on none.
pub fn current() -> Option<MachineId> {
    CURRENT.get()
}

pub fn is_current_doomed() -> bool {
    current().is_some_and(MachineId::is_doomed)
}

impl MachineId {
    pub fn add(name: String) -> Self {
        let machine =
            Machine { name, skew: Skew::default(), is_woken: false, is_doomed: false, fuse: None };
        MACHINES.with_borrow_mut(|machines| {
            machines.push(machine);
            Self(u8::try_from(machines.len()).expect("a site is small"))
        })
    }

    fn with<T>(self, work: impl FnOnce(&mut Machine) -> T) -> T {
        MACHINES.with_borrow_mut(|machines| work(&mut machines[usize::from(self.0) - 1]))
    }

    pub fn name(self) -> String {
        self.with(|machine| machine.name.clone())
    }

    pub fn ip(self) -> IpAddr {
        Ipv4Addr::new(10, 0, 0, self.0).into()
    }

    pub(super) fn with_ip(ip: IpAddr) -> Option<Self> {
        let count = MACHINES.with_borrow(Vec::len) as u8;
        (1..=count).map(Self).find(|machine| machine.ip() == ip)
    }

    pub fn set_skew(self, skew: Skew) {
        self.with(|machine| machine.skew = skew);
    }

    /// Runs `work` as this machine.
    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        assert_eq!(CURRENT.replace(Some(self)), None, "machines take turns");
        clock::set_skew(self.with(|machine| machine.skew));
        let outcome = work();
        clock::set_skew(Skew::default());
        CURRENT.set(None);
        outcome
    }

    pub(super) fn wake(self) {
        self.with(|machine| machine.is_woken = true);
    }

    pub(super) fn take_woken(self) -> bool {
        self.with(|machine| std::mem::take(&mut machine.is_woken))
    }

    pub(super) fn is_doomed(self) -> bool {
        self.with(|machine| machine.is_doomed)
    }

    pub(super) fn set_doomed(self, is_doomed: bool) {
        self.with(|machine| {
            machine.is_doomed = is_doomed;
            machine.fuse = None;
        });
    }

    pub(super) fn light_fuse(self, changes: u32) {
        self.with(|machine| machine.fuse = Some(changes));
    }

    pub fn put_out_fuse(self) {
        self.with(|machine| machine.fuse = None);
    }

    /// Comes before each change to a drive.
    pub(super) fn burn_fuse(self) {
        self.with(|machine| {
            machine.is_doomed |= machine.fuse == Some(0);
            machine.fuse = machine.fuse.and_then(|changes| changes.checked_sub(1));
        });
    }
}
