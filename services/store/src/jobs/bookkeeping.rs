//! Watches the clock, and saves the Store's memo when that is due.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step};
use hayloft_common::units::format_duration;

use crate::clock::Reading;
use crate::store::Store;

const INTERVAL: Duration = Duration::from_secs(1);

pub struct Bookkeeping {
    store: Arc<Store>,
    was_held: bool,
}

impl Bookkeeping {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, was_held: false }
    }
}

impl Job for Bookkeeping {
    async fn step(&mut self) -> Result<Step, Fault> {
        let jump = self.store.memo.clock.lock().report(Reading::now()).jump;
        let is_news = std::mem::replace(&mut self.was_held, jump.is_some()) != jump.is_some();
        match jump {
            Some(jump) if is_news => tracing::warn!(
                "the clock is {} ahead of where it was; expiry and the trash go by the earlier time for {}",
                format_duration(jump.ahead),
                format_duration(jump.held_for)
            ),
            None if is_news => tracing::info!("the clock is trusted again"),
            _ => {}
        }
        if is_news || self.store.memo.is_due() {
            self.store.save_memo().await;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
