//! Contends for the planner's lease, and moves the tick on when keys have changed.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step};

use crate::cluster::Cluster;
use crate::directory::Directory;

pub const INTERVAL: Duration = Duration::from_secs(1);

pub struct Presiding {
    pub directory: Arc<Directory>,
    pub owes_tick: bool,
}

impl Job for Presiding {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Directory { leadership, topology, engine, catalog, .. } = &*self.directory;
        if engine.is_shared() {
            leadership.contend().await?;
        }
        // A token may have been revoked.
        let cluster = topology.fresh().await?;
        self.directory.peers();
        self.owes_tick |= catalog.take_changed();
        if self.owes_tick {
            let tick = |cluster: &mut Cluster| {
                cluster.root.tick.0 += 1;
                Ok(())
            };
            topology.edit(tick).await?;
            self.owes_tick = false;
        }
        if cluster.root.replication.is_none() && self.directory.check_trusted().await.is_ok() {
            self.directory.record_replication().await?;
        }
        Ok(Step::Idle(INTERVAL))
    }
}
