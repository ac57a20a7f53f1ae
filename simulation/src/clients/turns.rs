//! Keeps each name to one side while drives take turns, since neither side can know what the other has done.
//! Once they are merged, every history must then be as if they had never parted.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use crate::oracle::ledger::NameId;
use crate::world::events;

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Side {
    #[default]
    First,
    Second,
}

#[derive(Default)]
pub struct Turns {
    side: Cell<Side>,
    is_paused: Cell<bool>,
    /// The side on which each name has been written in this episode.
    written: RefCell<BTreeMap<usize, Side>>,
    under_way: Cell<usize>,
}

/// A request that is under way.
pub struct Pass<'a>(&'a Turns);

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.0.under_way.update(|count| count - 1);
    }
}

impl Turns {
    pub fn admit(&self, name: NameId, is_write: bool) -> Option<Pass<'_>> {
        let mut written = self.written.borrow_mut();
        if self.is_paused.get() || written.get(&name.0).is_some_and(|it| *it != self.side.get()) {
            return None;
        }
        if is_write {
            written.insert(name.0, self.side.get());
        }
        self.under_way.update(|count| count + 1);
        Some(Pass(self))
    }

    /// While no process runs, so that no request reaches the wrong side.
    pub async fn pass_to(&self, side: Side) {
        self.is_paused.set(true);
        while self.under_way.get() > 0 {
            events::sleep(POLL).await;
        }
        self.side.set(side);
        self.is_paused.set(false);
    }

    /// Once the health is `ok`.
    pub fn end(&self) {
        self.written.take();
        self.side.take();
    }
}
