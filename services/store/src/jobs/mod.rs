//! The Store's background jobs. Each disk has its own, so that a slow disk holds up no other.

pub mod heartbeat;
mod upkeep;

use std::sync::Arc;

use hayloft_common::directory::{DirectoryApi, HEARTBEAT_INTERVAL};
use hayloft_common::jobs::Schedule;

use crate::store::Store;

pub fn start(store: &Arc<Store>, directory: Arc<dyn DirectoryApi>) {
    let runner = &store.runner;
    let heartbeat = heartbeat::Heartbeat { store: store.clone(), directory };
    runner.spawn(Schedule::named("heartbeat").retrying_within(HEARTBEAT_INTERVAL), heartbeat);
    for disk in &store.disks {
        let named = |job: &str| Schedule::named(format!("{job} on {}", disk.folder.path.display()));
        let upkeep = upkeep::Upkeep::new(store.clone(), disk.clone());
        runner.spawn(named("upkeep").retrying_within(upkeep::INTERVAL), upkeep);
    }
}
