//! Memory that requests take while they hold bytes, and give back by dropping their room.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

pub type Room = OwnedSemaphorePermit;

pub struct Budget {
    pub total_bytes: u64,
    free: Arc<Semaphore>,
    shortage: Notify,
    /// What takes it, for errors.
    users: &'static str,
}

impl Budget {
    pub fn new(total_bytes: u64, users: &'static str) -> Self {
        let free = Arc::new(Semaphore::new(total_bytes as usize));
        Self { total_bytes, free, shortage: Notify::new(), users }
    }

    pub fn free_bytes(&self) -> u64 {
        self.free.available_permits() as u64
    }

    pub fn used_bytes(&self) -> u64 {
        self.total_bytes - self.free_bytes()
    }

    pub fn try_take(&self, bytes: u64) -> Option<Room> {
        self.free.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }

    /// Halfway through `patience` it tells of a shortage, so that room can still be made for it.
    pub async fn take(&self, bytes: u64, patience: Duration) -> Result<Room, Fault> {
        if let Some(room) = self.try_take(bytes) {
            return Ok(room);
        }
        let bytes = u32::try_from(bytes).map_err(|_| self.refusal())?;
        let mut waiting = Box::pin(self.free.clone().acquire_many_owned(bytes));
        let mut outcome = timeout(patience / 2, &mut waiting).await;
        if outcome.is_err() {
            self.shortage.notify_waiters();
            outcome = timeout(patience / 2, &mut waiting).await;
        }
        outcome.ok().and_then(Result::ok).ok_or_else(|| self.refusal())
    }

    /// Ends when someone is next kept waiting for room.
    pub async fn shortage(&self) {
        self.shortage.notified().await;
    }

    pub fn refusal(&self) -> Fault {
        let detail = format!("too many {} are under way; try again shortly", self.users);
        Fault::new(Code::Overloaded, detail)
    }
}
