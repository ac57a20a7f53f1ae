//! The Store's background jobs. Each disk has its own, so that a slow disk holds up no other.

mod bookkeeping;
mod compaction;
pub mod heartbeat;
mod probe;
mod reclaim;
mod replication;
pub mod scrub;
mod upkeep;
mod verification;

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::auth::Gate;
use hayloft_common::directory::{Directories, HEARTBEAT_INTERVAL};
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::Schedule;
use hayloft_common::peers::Connector;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::replication::{Duty, Replication};
use crate::store::Store;

/// The volumes that an operator has asked a job to do next.
#[derive(Default)]
pub struct Requests {
    volumes: Mutex<BTreeSet<VolumeId>>,
    wake: Arc<Notify>,
}

impl Requests {
    pub fn add(&self, volume: VolumeId) {
        self.volumes.lock().insert(volume);
        self.wake.notify_one();
    }

    fn take(&self) -> Option<VolumeId> {
        self.volumes.lock().pop_first()
    }
}

pub fn start(store: &Arc<Store>, directories: &Directories, connector: &Connector, gate: &Gate) {
    let runner = &store.runner;
    for directory in directories.each.iter().cloned() {
        let heartbeat = heartbeat::Heartbeat {
            store: store.clone(),
            directory,
            connector: connector.clone(),
            gate: gate.clone(),
            reporter: heartbeat::Reporter::default(),
        };
        runner.spawn(Schedule::named("heartbeat").retrying_within(HEARTBEAT_INTERVAL), heartbeat);
    }
    runner.spawn(Schedule::named("bookkeeping"), bookkeeping::Bookkeeping::new(store.clone()));
    for disk in &store.disks {
        let named = |job: &str| Schedule::named(format!("{job} on {}", disk.folder.path.display()));
        let upkeep = upkeep::Upkeep::new(store.clone(), disk.clone());
        runner.spawn(named("upkeep").retrying_within(upkeep::INTERVAL), upkeep);
        runner
            .spawn(named("reclaim"), reclaim::Reclaim { store: store.clone(), disk: disk.clone() });
        let schedule = named("compaction").limited_to(store.paces.compact.clone());
        let compaction = compaction::Compactor::new(store.clone(), disk.clone());
        runner.spawn(schedule.woken_by(disk.to_compact.wake.clone()), compaction);
        let schedule = named("scrub").limited_to(store.paces.scrub.clone());
        let scrub = scrub::Scrubber::new(store.clone(), disk.clone());
        runner.spawn(schedule.woken_by(disk.to_scrub.wake.clone()), scrub);
        let probe = probe::Probe { store: store.clone(), disk: disk.clone(), round: 0 };
        runner.spawn(named("probe").retrying_within(probe::INTERVAL), probe);
        let verification = verification::Verification::new(store.clone(), disk.clone());
        runner.spawn(named("verification"), verification);
        for (name, duty) in [("catch-up", Duty::CatchUp), ("repair", Duty::Repair)] {
            let schedule = named(name).limited_to(store.paces.copy.clone());
            let job = Replication::new(store.clone(), disk.clone(), directories.any.clone(), duty);
            runner.spawn(schedule.retrying_within(replication::INTERVAL), job);
        }
    }
}
