//! The virtual time, and the wall clock of whoever is running.

use std::cell::Cell;
use std::time::Duration;

/// What every wall clock shows at the start: 2027-01-15.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);

/// Since the start of the run.
pub type Moment = Duration;

/// How far a machine's wall clock is ahead of the truth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Skew {
    pub millis: i64,
}

thread_local! {
    static NOW: Cell<Moment> = const { Cell::new(Duration::ZERO) };
    static SKEW: Cell<Skew> = const { Cell::new(Skew { millis: 0 }) };
}

pub fn now() -> Moment {
    NOW.get()
}

/// Never back.
pub(super) fn advance_to(moment: Moment) {
    NOW.set(moment.max(now()));
}

pub(super) fn set_skew(skew: Skew) {
    SKEW.set(skew);
}

/// Since 1970.
pub fn wall() -> Duration {
    let skew = SKEW.get().millis;
    let size = Duration::from_millis(skew.unsigned_abs());
    if skew < 0 { EPOCH + now() - size } else { EPOCH + now() + size }
}
