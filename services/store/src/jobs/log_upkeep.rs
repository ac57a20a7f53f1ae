//! Keeps this Store's copy of the Directory's log open, scrubs it, and keeps room for its next snapshot.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_log::{FIRST_SCRUB_DELAY_MAX, Scrub};

use crate::hosting::host::Host;

pub const INTERVAL: Duration = Duration::from_secs(2);

pub struct LogUpkeep {
    host: Arc<Host>,
    scrub_interval: Duration,
    scrub_at: Instant,
    scrub: Option<Scrub>,
}

impl LogUpkeep {
    pub fn new(host: Arc<Host>, scrub_interval: Duration) -> Self {
        let scrub_at = Instant::now() + scrub_interval.min(FIRST_SCRUB_DELAY_MAX);
        Self { host, scrub_interval, scrub_at, scrub: None }
    }
}

impl Job for LogUpkeep {
    async fn step(&mut self) -> Result<Step, Fault> {
        // It keeps its log open, which would stand in the way of opening that again.
        let under_way = self.scrub.take();
        let host = self.host.clone();
        let look = move || {
            if let Some(gone) = host.log.held().filter(|held| !held.log.is_in_place()) {
                host.log.close(&gone);
            }
            host.find_log()
        };
        blocking(look).await??;
        let Some(held) = self.host.log.held() else { return Ok(Step::Idle(INTERVAL)) };
        held.disk.reserve.keep_for_snapshot(held.log.outline().next_snapshot_bytes);
        let is_due = self.scrub_at <= Instant::now();
        let Some(mut scrub) = under_way.or_else(|| is_due.then(|| Scrub::of(&held.log))) else {
            return Ok(Step::Idle(INTERVAL));
        };
        let Some((bytes, scrub)) = blocking(move || scrub.step().map(|it| (it, scrub))).await?
        else {
            self.scrub_at = Instant::now() + self.scrub_interval;
            return Ok(Step::Idle(INTERVAL));
        };
        self.scrub = Some(scrub);
        Ok(Step::Worked { bytes, doing: "scrubbing the Directory's log".to_owned() })
    }
}
