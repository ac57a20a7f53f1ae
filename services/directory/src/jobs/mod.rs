//! The Directory's background jobs: carrying out the plan, and keeping the catalog and the needles
//! in step.
//!
//! They use `catalog`, `cluster` and `plan`. Only the leader does more than contend for the lease, and
//! nothing is deleted on the word of data that cannot be trusted.

mod attendance;
mod bucket_needles;
mod chunks;
mod copies;
mod deletions;
pub mod growth;
mod healing;
mod leader;
mod lifecycle;
mod markers;
mod merge;
pub mod planner;
pub mod recovery;
mod shipping;
mod sweep;
pub mod usage;

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::runtime::jobs::{Pace, Runner, Schedule};

use self::attendance::Attendance;
use self::chunks::Chunks;
use self::copies::Copies;
use self::deletions::Deletions;
use self::growth::{Growth, GrowthJob};
use self::healing::Healing;
use self::leader::Leader;
use self::lifecycle::Lifecycle;
use self::markers::MarkerWriter;
use self::merge::Merge;
use self::planner::Planner;
use self::recovery::Rebuild;
use self::sweep::Sweep;
use self::usage::{Accounting, UsageByName};
use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::config::Config;
use crate::metadata::Engine;

/// That of `serve`, which looks after its data folders.
pub const FOLDERS_JOB: &str = "folders";
pub const COPIES_JOB: &str = "copies";
pub const HOLDERS_JOB: &str = "log-holders";
/// It uses the database every second, so it is the first to fail when that is away.
pub const LEASE_JOB: &str = "lease";

pub fn start(
    runner: &Runner,
    config: &Config,
    control: &Arc<ControlPlane>,
    catalog: &Arc<Catalog>,
    planner: &Arc<Planner>,
    growth: &Arc<Growth>,
) {
    let schedule = |name: &str, retry_seconds: u64| {
        Schedule::named(name).retrying_within(Duration::from_secs(retry_seconds))
    };
    let Config { replication, trash_time, sweep_interval, .. } = *config;
    runner.spawn(
        Schedule::named(LEASE_JOB).retrying_within(leader::INTERVAL),
        Leader {
            control: control.clone(),
            catalog: catalog.clone(),
            replication,
            owes_revision: false,
        },
    );
    runner.spawn(
        schedule("healing", 1).limited_to(Pace::new(healing::ROUNDS_PER_SECOND)),
        Healing { control: control.clone(), planner: planner.clone() },
    );
    runner.spawn(
        schedule("growth", 2).woken_by(control.monitor.news.clone()),
        GrowthJob(growth.clone()),
    );
    runner.spawn(
        schedule("deletions", 5),
        Deletions::new(control.clone(), catalog.clone(), trash_time),
    );
    runner.spawn(
        schedule("chunks", 2).limited_to(Pace::new(chunks::CALLS_PER_SECOND)),
        Chunks::new(control.clone(), catalog.clone(), planner.clone(), sweep_interval),
    );
    runner.spawn(schedule("shipping", 1), shipping::Sender::new(control.clone()));
    runner.spawn(
        schedule(HOLDERS_JOB, 1),
        shipping::Holders::new(control.clone(), planner.clone(), config.log_kept_for()),
    );
    if config.present_folders.is_some() {
        let attendance = Attendance { control: control.clone(), planner: planner.clone() };
        runner.spawn(schedule("attendance", 1), attendance);
    }
    runner.spawn(schedule("merge", 1), Merge::new(control.clone(), catalog.clone()));
    runner.spawn(schedule("rebuild", 2), Rebuild::new(control.clone(), catalog.clone()));
    runner.spawn(
        Schedule::named("sweep").limited_to(Pace::new(sweep::ROWS_PER_SECOND)),
        Sweep::new(control.clone(), catalog.clone(), sweep_interval),
    );
}

pub fn watch_copies(runner: &Runner, engine: Arc<dyn Engine>) {
    runner.spawn(Schedule::named(COPIES_JOB).retrying_within(copies::INTERVAL), Copies(engine));
}

pub fn start_for_buckets(
    runner: &Runner,
    config: &Config,
    control: &Arc<ControlPlane>,
    catalog: &Arc<Catalog>,
    growth: &Arc<Growth>,
    usage: &UsageByName,
) {
    runner.spawn(
        Schedule::named("usage"),
        Accounting {
            control: control.clone(),
            catalog: catalog.clone(),
            latest: usage.clone(),
            place: None,
            census: None,
        },
    );
    let [markers, writer] = [(); 2].map(|()| MarkerWriter::new(control.clone(), growth.clone()));
    runner.spawn(
        Schedule::named("bucket-needles"),
        bucket_needles::BucketNeedles {
            control: control.clone(),
            catalog: catalog.clone(),
            writer,
            seen: Default::default(),
        },
    );
    runner.spawn(
        Schedule::named("lifecycle").limited_to(Pace::new(lifecycle::ROWS_PER_SECOND)),
        Lifecycle::new(control.clone(), catalog.clone(), markers, config.sweep_interval),
    );
}
