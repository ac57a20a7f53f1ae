//! The Directory's background jobs.

mod deletions;
mod growth;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::jobs::Schedule;

use crate::directory::Directory;

pub fn start(directory: &Arc<Directory>) {
    let runner = &directory.runner;
    let growth = Schedule::named("growth").woken_by(directory.wake_growth.clone());
    runner.spawn(growth, growth::Growth(directory.clone()));
    let deletions = Schedule::named("deletions").retrying_within(Duration::from_secs(5));
    runner.spawn(deletions, deletions::Deletions::new(directory.clone()));
    let sweep = Schedule::named("sweep").limited_to(sweep::ROWS_PER_SECOND);
    runner.spawn(sweep, sweep::Sweep::new(directory.clone()));
}
