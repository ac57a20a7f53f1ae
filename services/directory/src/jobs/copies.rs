//! Reports what keeps the metadata engine from having all its copies. The engine itself mends that.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::metadata::Engine;

pub const INTERVAL: Duration = Duration::from_millis(500);

pub struct Copies(pub Arc<dyn Engine>);

impl Job for Copies {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.0
            .trouble()
            .map_or(Ok(Step::Idle(INTERVAL)), |trouble| Err(Fault::unavailable(trouble)))
    }
}
