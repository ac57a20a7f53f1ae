//! Work that an operator has asked for.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::ids::VolumeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// The volumes that an operator has asked a job to do next.
#[derive(Default)]
pub struct TaskQueue {
    volumes: Mutex<BTreeSet<VolumeId>>,
    pub wake: Arc<Notify>,
}

impl TaskQueue {
    pub fn add(&self, volume: VolumeId) {
        self.volumes.lock().insert(volume);
        self.wake.notify_one();
    }

    pub fn take(&self) -> Option<VolumeId> {
        self.volumes.lock().pop_first()
    }
}
