//! Watches the clock, and saves the Store's state when that is due.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::units::format_duration;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::hosting::clock::Reading;
use crate::hosting::host::Host;

const INTERVAL: Duration = Duration::from_secs(1);

pub struct Bookkeeping {
    host: Arc<Host>,
    was_held: bool,
}

impl Bookkeeping {
    pub fn new(host: Arc<Host>) -> Self {
        Self { host, was_held: false }
    }
}

impl Job for Bookkeeping {
    async fn step(&mut self) -> Result<Step, Fault> {
        let jump = self.host.saved.clock.lock().report(Reading::now()).jump;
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
        if is_news || self.host.saved.is_due() {
            self.host.save_state().await;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
