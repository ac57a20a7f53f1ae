//! The time by which a Store ends photos for good.
//!
//! It follows the wall clock back, and forward by small steps. After a jump ahead it goes on at
//! the pace of the monotonic clock, until the wall clock returns or has earned trust.

use std::time::Duration;

use hayloft_common::model::units::{CLOCK_TOLERANCE, Timestamp};
use hayloft_common::protocol::store::{ClockJump, ClockReport};
use hayloft_common::runtime::uptime::uptime;

/// A jump is distrusted for as long as it is large, up to this.
const HOLD_MAX: Duration = Duration::from_secs(7 * 86_400);
/// A gap of up to this between two runs is likely to be real.
const DOWNTIME_MAX: Duration = Duration::from_secs(7 * 86_400);
/// Long enough for a machine that has just started to set its clock.
const DOWNTIME_HOLD: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Copy)]
pub struct Reading {
    wall: Timestamp,
    monotonic: Duration,
}

impl Reading {
    pub fn now() -> Self {
        Self { wall: Timestamp::now(), monotonic: uptime() }
    }
}

pub struct Clock {
    /// The latest reading that was trusted.
    anchor: Reading,
    /// The jump, and the monotonic time at which it was first seen.
    hold: Option<(ClockJump, Duration)>,
    /// How far the slowest of the other nodes is behind.
    others_behind: Duration,
}

impl Clock {
    /// `saved` is the trusted time of the run before.
    pub fn new(saved: Option<Timestamp>, now: Reading) -> Self {
        let anchor = Reading { wall: saved.unwrap_or(now.wall), ..now };
        let mut clock = Self { anchor, hold: None, others_behind: Duration::ZERO };
        clock.advance(now);
        if let Some((jump, _)) = clock.hold.as_mut().filter(|(jump, _)| jump.ahead <= DOWNTIME_MAX)
        {
            jump.held_for = DOWNTIME_HOLD.min(jump.held_for);
            jump.is_downtime = true;
        }
        clock
    }

    /// The time by this Store's own clocks.
    pub fn advance(&mut self, now: Reading) -> Timestamp {
        let steady = self.anchor.wall.plus(now.monotonic.saturating_sub(self.anchor.monotonic));
        let ahead = now.wall.since(steady);
        self.hold.take_if(|(jump, _)| ahead.abs_diff(jump.ahead) > CLOCK_TOLERANCE);
        let has_lasted =
            |(jump, seen): (ClockJump, Duration)| now.monotonic >= seen + jump.held_for;
        if ahead <= CLOCK_TOLERANCE || self.hold.is_some_and(has_lasted) {
            self.trust(now);
            return now.wall;
        }
        let jump = ClockJump { ahead, held_for: ahead.min(HOLD_MAX), is_downtime: false };
        self.hold.get_or_insert((jump, now.monotonic));
        steady
    }

    pub fn trust(&mut self, now: Reading) {
        self.anchor = now;
        self.hold = None;
    }

    /// A node whose clock is behind gives photos deadlines that have passed already.
    pub fn compare(&mut self, ours: Reading, slowest_other: Timestamp) {
        let behind = ours.wall.since(slowest_other);
        self.others_behind = if behind > CLOCK_TOLERANCE { behind } else { Duration::ZERO };
    }

    /// A time that has passed by every clock that it knows of.
    pub fn certain(&mut self, now: Reading) -> Timestamp {
        self.advance(now).min(now.wall.minus(self.others_behind))
    }

    pub fn report(&mut self, now: Reading) -> ClockReport {
        self.advance(now);
        let jump = self.hold.map(|(jump, seen)| ClockJump {
            held_for: (seen + jump.held_for).saturating_sub(now.monotonic),
            ..jump
        });
        ClockReport { now: now.wall, jump }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;

    fn at(wall_seconds: u64, monotonic_seconds: u64) -> Reading {
        Reading {
            wall: Timestamp(wall_seconds * 1000),
            monotonic: Duration::from_secs(monotonic_seconds),
        }
    }

    #[test]
    fn a_jump_ahead_is_held_until_it_is_undone_or_has_lasted() {
        let mut clock = Clock::new(None, at(1000, 0));
        assert_eq!(clock.certain(at(1040, 10)), Timestamp(1_040_000));
        assert_eq!(clock.certain(at(400 * DAY, 20)), Timestamp(1_050_000));
        assert_eq!(clock.certain(at(1060, 30)), Timestamp(1_060_000));
        assert_eq!(clock.report(at(1060, 30)).jump, None);
        assert_eq!(clock.certain(at(400 * DAY, 30)), Timestamp(1_060_000));
        assert_eq!(clock.certain(at(406 * DAY, 30 + 6 * DAY)).0, (1060 + 6 * DAY) * 1000);
        assert_eq!(clock.certain(at(407 * DAY, 30 + 7 * DAY)).0, 407 * DAY * 1000);
    }

    #[test]
    fn a_gap_between_runs_is_held_briefly_unless_it_is_long() {
        for (gap, is_accepted) in [(2 * DAY, true), (400 * DAY, false)] {
            let mut clock = Clock::new(Some(Timestamp(0)), at(gap, 0));
            assert_eq!(clock.certain(at(gap + 5, 5)), Timestamp(5000));
            assert_eq!(clock.certain(at(gap + 1000, 1000)).0 > gap * 1000, is_accepted);
        }
    }

    #[test]
    fn it_waits_for_a_node_that_is_behind() {
        let mut clock = Clock::new(None, at(DAY, 0));
        clock.compare(at(DAY, 0), Timestamp(7000));
        assert_eq!(clock.certain(at(DAY + 1, 1)), Timestamp(8000));
    }
}
