//! The Store's background jobs.
//!
//! They use `hosting`, `replication` and `striping`. Each does one bounded step at a time, and each disk has its
//! own, so that a slow disk holds up no other.

mod bookkeeping;
mod clearing;
mod compaction;
pub mod heartbeat;
mod log_upkeep;
mod mending;
mod probe;
mod reclaim;
mod replication;
pub mod scrub;
mod striping;
mod upkeep;
mod verification;

use std::sync::Arc;

use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::HEARTBEAT_INTERVAL;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::runtime::jobs::{Runner, Schedule};

use self::heartbeat::{Heartbeat, HeartbeatJob, Member};
use self::replication::{Mode, Replication};

use crate::hosting::backlog::Lane;

pub fn start(
    runner: &Runner,
    member: &Arc<Member>,
    directories: &Directories,
    connector: &Connector,
    gate: &Gate,
) {
    let Member { host, paces, config, .. } = &**member;
    for directory in directories.each.iter().cloned() {
        let heartbeat = HeartbeatJob(
            Heartbeat::new(member.clone(), connector.clone(), gate.clone()),
            directory,
        );
        runner.spawn(Schedule::named("heartbeat").retrying_within(HEARTBEAT_INTERVAL), heartbeat);
    }
    runner.spawn(Schedule::named("bookkeeping"), bookkeeping::Bookkeeping::new(host.clone()));
    let schedule = Schedule::named("log").limited_to(paces.scrub.clone());
    let log_upkeep = log_upkeep::LogUpkeep::new(host.clone(), config.scrub_interval);
    runner.spawn(schedule.retrying_within(log_upkeep::INTERVAL), log_upkeep);
    for (name, lane) in [("sealing", Lane::Local), ("encoding", Lane::Coding)] {
        let schedule =
            Schedule::named(name).limited_to(paces.copy.clone()).woken_by(host.backlog.wake(lane));
        runner.spawn(schedule, striping::Striping::new(member, lane));
    }
    for disk in &host.disks {
        let named = |job: &str| Schedule::named(format!("{job} on {}", disk.folder.path.display()));
        let upkeep = upkeep::Upkeep::new(host.clone(), disk.clone());
        runner.spawn(named("upkeep").retrying_within(upkeep::INTERVAL), upkeep);
        runner.spawn(named("reclaim"), reclaim::Reclaim { host: host.clone(), disk: disk.clone() });
        let schedule = named("compaction").limited_to(paces.compact.clone());
        let compaction =
            compaction::Compactor::new(host.clone(), disk.clone(), config.compact_at_percent);
        runner.spawn(schedule.woken_by(disk.to_compact.wake.clone()), compaction);
        let schedule = named("scrub").limited_to(paces.scrub.clone());
        let scrub = scrub::Scrubber::new(host.clone(), disk.clone(), config.scrub_interval);
        runner.spawn(schedule.woken_by(disk.to_scrub.wake.clone()), scrub);
        let schedule = named("mending")
            .limited_to(paces.copy.clone())
            .retrying_within(mending::RETRY_DELAY_MAX);
        runner.spawn(
            schedule,
            mending::Mending {
                host: host.clone(),
                peers: member.peers.clone(),
                disk: disk.clone(),
            },
        );
        let schedule = named("clearing").limited_to(paces.copy.clone());
        let clearing = clearing::Clearing::new(host.node(), disk.clone(), member.peers.clone());
        runner.spawn(schedule.retrying_within(clearing::INTERVAL), clearing);
        let probe = probe::Probe { host: host.clone(), disk: disk.clone(), round: 0 };
        runner.spawn(named("probe").retrying_within(probe::INTERVAL), probe);
        let verification = verification::Verification::new(member, disk.clone());
        runner.spawn(named("verification"), verification);
        for (name, mode) in [("catch-up", Mode::CatchUp), ("repair", Mode::Repair)] {
            let schedule = named(name).limited_to(paces.copy.clone());
            let job = Replication::new(member, disk.clone(), directories.any.clone(), mode);
            runner.spawn(schedule.retrying_within(replication::INTERVAL), job);
        }
    }
}
