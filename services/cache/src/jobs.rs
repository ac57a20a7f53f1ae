//! The Cache's background jobs.

use std::sync::Arc;

use hayloft_common::directory::{CacheHeartbeat, DirectoryApi, HEARTBEAT_INTERVAL};
use hayloft_common::fault::Fault;
use hayloft_common::ids::NodeId;
use hayloft_common::jobs::{Job, Step};
use hayloft_common::units::Timestamp;

use crate::cache::Cache;

/// Tells one Directory that this Cache is there.
pub struct Heartbeat {
    pub cache: Arc<Cache>,
    pub directory: Arc<dyn DirectoryApi>,
    pub node: NodeId,
}

impl Job for Heartbeat {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Cache { config, receiving, requests, hits, misses, .. } = &*self.cache;
        let (url, is_linkable) = (config.url.clone(), !config.links_follow_host);
        let receiving = receiving.lock().iter().copied().collect();
        self.directory
            .cache_heartbeat(CacheHeartbeat {
                node: self.node,
                url,
                is_linkable,
                receiving,
                traffic: requests.summary(hits.get(), misses.get()),
                now: Some(Timestamp::now()),
            })
            .await?;
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// Keeps the map fresh.
pub struct Refresh(pub Arc<Cache>);

impl Job for Refresh {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.0.map.refresh().await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// Keeps ids in hand before they are needed.
pub struct Restock(pub Arc<Cache>);

impl Job for Restock {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Cache { map, ids, .. } = &*self.0;
        map.refresh().await?;
        ids.follow(&map.current().targets).await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}
