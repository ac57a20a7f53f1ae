//! Bounds on the work that may wait for one disk.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::MIB;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub const QUEUED_BYTES_MAX: u64 = 256 * MIB;
const COMMITS_MAX: usize = 8;
const PATIENCE: Duration = Duration::from_secs(5);

/// Shared by the volumes of one disk.
pub struct WriteLimits {
    pub queued_bytes: Arc<Semaphore>,
    pub commits: Semaphore,
}

impl Default for WriteLimits {
    fn default() -> Self {
        let queued_bytes = Arc::new(Semaphore::new(QUEUED_BYTES_MAX as usize));
        Self { queued_bytes, commits: Semaphore::new(COMMITS_MAX) }
    }
}

pub async fn wait_for(limit: &Arc<Semaphore>, permits: u32) -> Result<OwnedSemaphorePermit, Fault> {
    if let Ok(free) = limit.clone().try_acquire_many_owned(permits) {
        return Ok(free);
    }
    let acquired = tokio::time::timeout(PATIENCE, limit.clone().acquire_many_owned(permits)).await;
    let busy = || Fault::new(Code::Overloaded, "the disk has too much to do; try again shortly");
    acquired.ok().and_then(Result::ok).ok_or_else(busy)
}
