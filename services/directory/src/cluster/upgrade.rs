//! Raising the cluster's format number, once every node that is known can read the new one.
//!
//! Waiting keeps the nodes in service, and safety does not rest on it. A node that was overlooked is
//! refused from then on, and an earlier Directory can no longer read the map.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use parking_lot::Mutex;

use super::map::{Cluster, StoreRow};
use super::observed::Observed;
use super::topology::Topology;

/// A node that has not said that it reads the latest format.
fn awaited_node(cluster: &Cluster, observed: &Observed) -> Option<String> {
    let has_reported = |store: &StoreRow| {
        let latest = observed.stores.get(&store.id);
        latest.is_some_and(|it| it.message.readable_format >= Format::LATEST)
    };
    if let Some(store) = outside_processes_of(cluster, has_reported) {
        return Some(format!("Store {} at {}", store.id, store.url));
    }
    let cache = observed.caches.values().find(|it| it.message.readable_format < Format::LATEST)?;
    Some(format!("the Cache at {}", cache.message.url))
}

/// A Store whose process has none of the chosen ones. Stores that share a URL are of one process,
/// so a data folder that is absent is spoken for by the others.
fn outside_processes_of(
    cluster: &Cluster,
    is_chosen: impl Fn(&StoreRow) -> bool,
) -> Option<&StoreRow> {
    let chosen = cluster.stores.values().filter(|it| is_chosen(it));
    let urls: BTreeSet<&str> = chosen.map(|it| &*it.url).collect();
    cluster.stores.values().find(|it| !urls.contains(&*it.url))
}

/// Like [`awaited_node`], for the other Directories of a shared database, which only Caches know of.
fn awaited_directory(observed: &Observed) -> Option<String> {
    let mut caches = observed.caches.values().filter(|it| it.is_recent()).peekable();
    if caches.peek().is_none() {
        return Some("a Cache".into());
    }
    let cache = caches.find(|it| it.message.directories_format < Format::LATEST)?;
    Some(format!("every Directory of the Cache at {}", cache.message.url))
}

pub struct Upgrade {
    pub(super) topology: Arc<Topology>,
    pub(super) observed: Arc<Mutex<Observed>>,
    pub(super) is_database_shared: bool,
}

impl Upgrade {
    /// What keeps the number from rising.
    pub fn awaited(&self, cluster: &Cluster) -> Option<String> {
        if cluster.root.format == Format::LATEST {
            return None;
        }
        let observed = self.observed.lock();
        let node = awaited_node(cluster, &observed);
        if node.is_none() && self.is_database_shared {
            return awaited_directory(&observed);
        }
        node
    }

    /// The map must be trusted, or it may lack a Store.
    pub async fn raise_if_all_can(&self) -> Result<(), Fault> {
        let known = self.topology.current();
        let has_heard = self.observed.lock().has_heard_caches();
        if !has_heard || self.awaited(&known).is_some() {
            return Ok(());
        }
        let raise = |cluster: &mut Cluster| match self.awaited(cluster) {
            Some(_) => Ok(()),
            None => cluster.raise_format(),
        };
        self.topology.edit(raise).await?;
        tracing::info!("the cluster has format {}", self.topology.current().root.format);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::ids::NodeId;

    use super::*;

    #[test]
    fn a_store_speaks_only_for_those_of_its_own_process() {
        let mut cluster = Cluster::empty();
        for (id, url) in [(NodeId(1), "one"), (NodeId(2), "one"), (NodeId(3), "other")] {
            cluster.stores_mut().insert(id, StoreRow { url: url.into(), ..StoreRow::new(id) });
        }
        let left_out = |chosen: &[u64]| {
            outside_processes_of(&cluster, |it| chosen.contains(&it.id.0)).map(|it| it.id)
        };
        assert_eq!(left_out(&[1]), Some(NodeId(3)));
        assert_eq!(left_out(&[2, 3]), None);
    }
}
