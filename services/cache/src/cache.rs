//! The Cache's state. None of it outlives the process.

use std::sync::Arc;

use hayloft_common::directory::{DirectoryApi, HEARTBEAT_INTERVAL, Row};
use hayloft_common::fault::Fault;
use hayloft_common::ids::Address;
use hayloft_common::jobs::{Runner, Schedule};
use hayloft_common::key::Key;
use hayloft_common::needle::Needle;
use hayloft_common::replicas::Connector;
use hayloft_common::units::MIB;

use crate::heartbeat::Heartbeat;
use crate::ids::IdPool;
use crate::map::VolumeMap;
use crate::memory::Memory;

/// Rows are small, and they keep reads by key going while the Directory is down.
const ROW_MEMORY_BYTES_MIN: u64 = 16 * MIB;

#[derive(Clone, Debug)]
pub struct Config {
    /// Where clients reach this Cache.
    pub url: String,
    /// Whether links use the `Host` of each request, because `url` names no one address.
    pub links_follow_host: bool,
    pub memory_bytes: u64,
    pub upload_bytes_max: u64,
}

pub struct Cache {
    pub(crate) config: Config,
    pub(crate) directory: Arc<dyn DirectoryApi>,
    pub(crate) map: VolumeMap,
    pub(crate) ids: IdPool,
    pub(crate) needles: Memory<Address, Needle>,
    pub(crate) rows: Memory<Key, Row>,
    runner: Runner,
}

impl Cache {
    pub fn new(
        config: Config,
        directory: Arc<dyn DirectoryApi>,
        connector: Connector,
    ) -> Arc<Self> {
        Arc::new(Self {
            map: VolumeMap::new(directory.clone(), connector, config.url.clone()),
            ids: IdPool::new(directory.clone()),
            needles: Memory::new(config.memory_bytes),
            rows: Memory::new((config.memory_bytes / 16).max(ROW_MEMORY_BYTES_MIN)),
            runner: Runner::default(),
            directory,
            config,
        })
    }

    /// Starts the heartbeat.
    pub fn start(self: &Arc<Self>) {
        let schedule = Schedule::named("heartbeat").retrying_within(HEARTBEAT_INTERVAL);
        self.runner.spawn(schedule, Heartbeat(self.clone()));
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        if self.map.current().routes.is_empty() {
            self.map.refresh().await?;
        }
        if self.map.current().routes.is_empty() {
            return Err(Fault::unavailable("the cluster has no volume yet; see `hayloft status`"));
        }
        Ok(())
    }

    pub async fn close(&self) {
        self.runner.stop().await;
    }
}
