//! What becomes of a message on its way.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use crate::world::chance;
use crate::world::machine::MachineId;

/// Each in percent of all messages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub lost: u64,
    pub delayed: u64,
    /// Only calls between machines.
    pub repeated: u64,
    pub broken_off: u64,
}

pub enum Passage {
    Arrives(Duration),
    IsLost,
}

thread_local! {
    static WEATHER: Cell<Weather> = Cell::default();
    /// Each from one machine to another.
    static CUTS: RefCell<BTreeSet<(MachineId, MachineId)>> = RefCell::default();
}

pub fn set_weather(weather: Weather) {
    WEATHER.set(weather);
}

/// In that direction alone.
pub fn cut(from: MachineId, to: MachineId) {
    CUTS.with_borrow_mut(|cuts| cuts.insert((from, to)));
}

/// In both directions.
pub fn part(one: MachineId, other: MachineId) {
    cut(one, other);
    cut(other, one);
}

pub fn mend_all() {
    CUTS.take();
}

pub fn mend(from: MachineId, to: MachineId) {
    CUTS.with_borrow_mut(|cuts| cuts.remove(&(from, to)));
}

fn delay() -> Duration {
    match chance::percent(WEATHER.get().delayed) {
        true if chance::percent(10) => chance::seconds(2..=20),
        true => chance::millis(10..=2000),
        false => chance::millis(0..=2),
    }
}

/// The story is on no machine, and is never cut off.
pub fn passage(from: Option<MachineId>, to: Option<MachineId>) -> Passage {
    let is_cut = from.zip(to).is_some_and(|link| CUTS.with_borrow(|cuts| cuts.contains(&link)));
    if is_cut || chance::percent(WEATHER.get().lost) {
        return Passage::IsLost;
    }
    Passage::Arrives(delay())
}

/// How long after its answer a call arrives again, if it does.
pub fn repeat(from: Option<MachineId>) -> Option<Duration> {
    (from.is_some() && chance::percent(WEATHER.get().repeated)).then(delay)
}

pub fn breaks_off() -> bool {
    chance::percent(WEATHER.get().broken_off)
}
