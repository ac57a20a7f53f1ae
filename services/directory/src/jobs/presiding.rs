//! Contends for the planner's lease, and moves the tick on while it holds it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step};

use crate::cluster::Cluster;
use crate::directory::Directory;

pub const INTERVAL: Duration = Duration::from_secs(1);
const TICK_INTERVAL_MAX: Duration = Duration::from_secs(60);

pub struct Presiding {
    pub directory: Arc<Directory>,
    pub ticked: Instant,
}

impl Job for Presiding {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Directory { leadership, topology, engine, config, .. } = &*self.directory;
        if engine.is_shared() {
            leadership.contend().await?;
        }
        // A token may have been revoked.
        topology.fresh().await?;
        self.directory.peers();
        if leadership.holds()
            && self.ticked.elapsed() >= config.sweep_interval.min(TICK_INTERVAL_MAX)
        {
            self.ticked = Instant::now();
            let tick = |cluster: &mut Cluster| {
                cluster.root.tick.0 += 1;
                Ok(())
            };
            topology.edit_if(leadership.lease(), tick).await?;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
