//! The time since the machine started, its sleep included.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::seam::Seam;

pub static UPTIME: Seam<dyn Fn() -> Duration + Send + Sync> = Seam::new();

/// Linux's plain monotonic clock stands still while the machine sleeps.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn uptime() -> Duration {
    match UPTIME.stand_in() {
        Some(uptime) => uptime(),
        None => clock_gettime(CLOCK).try_into().unwrap_or_default(),
    }
}
