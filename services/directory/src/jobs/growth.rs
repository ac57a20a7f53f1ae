//! Makes volumes before they are needed.

use std::sync::Arc;

use hayloft_common::directory::HEARTBEAT_INTERVAL;
use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step};

use crate::directory::Directory;

pub struct Growth(pub Arc<Directory>);

impl Job for Growth {
    async fn step(&mut self) -> Result<Step, Fault> {
        Ok(if self.0.grow().await? {
            Step::Worked { bytes: 0, doing: "creating volumes".to_owned() }
        } else {
            Step::Idle(HEARTBEAT_INTERVAL)
        })
    }
}
