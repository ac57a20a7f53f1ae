//! Whether answers may rest on the Directory's data. Every call on keys, and every Cache's word
//! that a volume does not exist, goes through this one rule.
//!
//! The data is trusted when it is not marked as stale, is not empty, and has been compared with
//! the Stores' reports since this Directory started.

use std::time::Duration;

use hayloft_common::fault::Fault;
use tokio::sync::OnceCell;

use crate::catalog::Catalog;
use crate::directory::Directory;

/// Another Directory may have found the data to be stale.
const MAP_AGE_MAX: Duration = Duration::from_millis(250);

/// Set once the Stores have had the chance to show that the data is an old copy.
pub type Compared = OnceCell<()>;

fn untrusted(why: &str) -> Fault {
    Fault::unavailable(format!(
        "the Directory's data cannot be trusted, since {why}; see `hayloft status`"
    ))
}

impl Directory {
    pub(crate) async fn check_trusted(&self) -> Result<(), Fault> {
        if !self.compared.initialized() {
            Box::pin(self.compared.get_or_try_init(|| self.compare_with_stores())).await?;
        }
        let cluster = self.topology.recent(MAP_AGE_MAX).await?;
        match &cluster.root.stale {
            Some(_) if cluster.root.is_rebuilding => Err(untrusted("it is being rebuilt")),
            Some(_) => Err(untrusted("it is out of date")),
            None if cluster.volumes.is_empty() => Err(untrusted("it is empty")),
            None => Ok(()),
        }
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
        self.poll(unheard).await;
        let is_heard = !self.observed.lock().stores.is_empty();
        is_heard.then_some(()).ok_or_else(|| untrusted("no Store has reported yet"))
    }

    /// The catalog, for an answer to rest on.
    pub(crate) async fn trusted_catalog(&self) -> Result<&Catalog, Fault> {
        // A new cluster is only waiting for its first volume.
        if self.topology.current().volumes.is_empty() {
            Box::pin(self.fresh_targets(&[])).await?;
        }
        self.check_trusted().await.map(|()| &self.catalog)
    }
}
