//! Whether answers may rest on the Directory's data. Every call on keys, and every Cache's word
//! that a volume does not exist, goes through this one rule.
//!
//! The data is trusted when it is not marked as stale, is not empty, and has been compared with
//! the Stores' reports since this Directory started.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::monitor::Monitor;
use super::observed::Observed;
use super::topology::Topology;

/// Another Directory may have found the data to be stale.
const MAP_AGE_MAX: Duration = Duration::from_millis(250);

fn untrusted(why: &str) -> Fault {
    Fault::unavailable(format!(
        "the Directory's data cannot be trusted, since {why}; see `hayloft status`"
    ))
}

pub struct Trust {
    topology: Arc<Topology>,
    observed: Arc<Mutex<Observed>>,
    monitor: Arc<Monitor>,
    /// Set once the Stores have had the chance to show that the data is an old copy.
    compared: OnceCell<()>,
}

impl Trust {
    pub fn new(
        topology: Arc<Topology>,
        observed: Arc<Mutex<Observed>>,
        monitor: Arc<Monitor>,
    ) -> Self {
        Self { topology, observed, monitor, compared: Default::default() }
    }

    pub async fn check(&self) -> Result<(), Fault> {
        if !self.compared.initialized() {
            Box::pin(self.compared.get_or_try_init(|| self.compare_with_stores())).await?;
        }
        let cluster = self.topology.recent(MAP_AGE_MAX).await?;
        match &cluster.root.stale {
            Some(_) if cluster.root.merging.is_some() => Err(untrusted("it is being merged")),
            Some(_) if cluster.root.is_recovering() => Err(untrusted("it is being rebuilt")),
            Some(_) => Err(untrusted("it is out of date")),
            None if cluster.volumes.is_empty() => Err(untrusted("it is empty")),
            None => Ok(()),
        }
    }

    /// For work that erases what no one has just asked it to.
    pub async fn is_sure(&self) -> bool {
        self.check().await.is_ok() && self.topology.current().root.doubt.is_none()
    }

    async fn compare_with_stores(&self) -> Result<(), Fault> {
        let mut unheard = self
            .topology
            .current()
            .stores
            .keys()
            .copied()
            .collect::<std::collections::BTreeSet<_>>();
        unheard.retain(|node| !self.observed.lock().stores.contains_key(node));
        self.monitor.poll(unheard).await;
        let is_heard = !self.observed.lock().stores.is_empty();
        is_heard.then_some(()).ok_or_else(|| untrusted("no Store has reported yet"))
    }
}
