//! The Directories of a cluster, which share one database.

use std::sync::Arc;

use super::buckets::BucketsApi;
use super::directory::DirectoryApi;

#[derive(Clone)]
pub struct Directories {
    /// Fails over from one to the next.
    pub any: Arc<dyn DirectoryApi>,
    /// Heartbeats go to each, so that each can take over at once.
    pub each: Vec<Arc<dyn DirectoryApi>>,
    /// Fails over too, for the calls on buckets.
    pub buckets: Arc<dyn BucketsApi>,
}
