//! The jobs that keep a Cache in touch with the Directory.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::protocol::directory::{CacheHeartbeat, DirectoryApi, HEARTBEAT_INTERVAL};
use hayloft_common::runtime::jobs::{Job, Step};
use parking_lot::Mutex;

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

/// Asks the Directories which format they all read, for as long as the cluster's can rise.
pub struct FormatSurvey {
    pub map: Arc<VolumeMap>,
    pub directories: Vec<Arc<dyn DirectoryApi>>,
    pub lowest: Arc<Mutex<Format>>,
}

impl Job for FormatSurvey {
    async fn step(&mut self) -> Result<Step, Fault> {
        if self.map.current().format < Format::LATEST {
            let questions = self.directories.iter().map(|it| it.readable_format(()));
            let answers = futures_util::future::join_all(questions).await;
            // One that does not answer may be of a release that lacks the call.
            let formats = answers.into_iter().map(|it| it.unwrap_or(Format::UNNUMBERED));
            *self.lowest.lock() = formats.min().unwrap_or(Format::UNNUMBERED);
        }
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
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
