//! Keeps the map fresh, and ids in hand before they are needed.

use std::sync::Arc;

use hayloft_common::directory::HEARTBEAT_INTERVAL;
use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step};

use crate::cache::Cache;

pub struct Heartbeat(pub Arc<Cache>);

impl Job for Heartbeat {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Cache { map, ids, .. } = &*self.0;
        map.refresh().await?;
        ids.follow(&map.current().targets).await?;
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
    }
}
