//! The Directory's background jobs.

mod chunks;
mod deletions;
pub mod growth;
mod healing;
pub mod presiding;
mod rebuild;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::jobs::{Pace, Schedule};

use crate::directory::Directory;

/// It uses the database every second, so it is the first to fail when that is away.
pub const LEASE_JOB: &str = "lease";

pub fn start(directory: &Arc<Directory>) {
    let runner = &directory.runner;
    let presiding = presiding::Presiding { directory: directory.clone(), owes_tick: false };
    runner.spawn(Schedule::named(LEASE_JOB).retrying_within(presiding::INTERVAL), presiding);
    let healing = Schedule::named("healing").limited_to(Pace::new(healing::ROUNDS_PER_SECOND));
    runner.spawn(healing.retrying_within(healing::INTERVAL), healing::Healing(directory.clone()));
    let growth = Schedule::named("growth")
        .retrying_within(Duration::from_secs(2))
        .woken_by(directory.wake_growth.clone());
    runner.spawn(growth, growth::Growth(directory.clone()));
    let deletions = Schedule::named("deletions").retrying_within(Duration::from_secs(5));
    runner.spawn(deletions, deletions::Deletions::new(directory.clone()));
    let chunks = chunks::Chunks::new(directory.clone());
    let schedule = Schedule::named("chunks").limited_to(Pace::new(chunks::CALLS_PER_SECOND));
    runner.spawn(schedule.retrying_within(Duration::from_secs(2)), chunks);
    let schedule = Schedule::named("rebuild").retrying_within(Duration::from_secs(5));
    runner.spawn(schedule, rebuild::Rebuild::new(directory.clone()));
    let sweep = Schedule::named("sweep").limited_to(Pace::new(sweep::ROWS_PER_SECOND));
    runner.spawn(sweep, sweep::Sweep::new(directory.clone()));
}
