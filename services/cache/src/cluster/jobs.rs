//! The jobs that keep a Cache in touch with the Directory.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::directory::{CacheHeartbeat, DirectoryApi, HEARTBEAT_INTERVAL};
use hayloft_common::runtime::jobs::{Job, Step};

use super::ids::IdPool;
use super::map::VolumeMap;

/// Tells one Directory that this Cache is there.
pub struct Heartbeat<Report> {
    pub directory: Arc<dyn DirectoryApi>,
    pub report: Report,
}

impl<Report: Fn() -> CacheHeartbeat + Send + 'static> Job for Heartbeat<Report> {
    async fn step(&mut self) -> Result<Step, Fault> {
        let heartbeat = (self.report)();
        self.directory.cache_heartbeat(heartbeat).await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// Keeps the map fresh.
pub struct Refresh(pub Arc<VolumeMap>);

impl Job for Refresh {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.0.refresh().await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// Keeps ids in hand before they are needed.
pub struct Restock {
    pub map: Arc<VolumeMap>,
    pub ids: Arc<IdPool>,
}

impl Job for Restock {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.map.refresh().await?;
        self.ids.follow(&self.map.current().targets).await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}
