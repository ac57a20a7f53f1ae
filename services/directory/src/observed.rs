//! What the nodes have lately said of themselves. None of it is kept across a restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::ids::{NodeId, VolumeId};
use hayloft_common::store::{DiskReport, StoreReport, VolumeReport};

const DOWN_AFTER: Duration = Duration::from_secs(4);
/// A Cache has no state and takes a new id at each start, so one that has left is soon forgotten.
const CACHE_FORGOTTEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Heard<T> {
    pub said: T,
    /// Missing once a call to the node has failed.
    at: Option<Instant>,
}

impl<T> Heard<T> {
    fn now(said: T) -> Self {
        Self { said, at: Some(Instant::now()) }
    }

    fn is_within(&self, time: Duration) -> bool {
        self.at.is_some_and(|at| at.elapsed() < time)
    }

    pub fn is_up(&self) -> bool {
        self.is_within(DOWN_AFTER)
    }
}

#[derive(Clone, Default)]
pub struct Observed {
    pub stores: BTreeMap<NodeId, Heard<Arc<StoreReport>>>,
    /// Each with its URL.
    pub caches: BTreeMap<NodeId, Heard<String>>,
}

impl Observed {
    pub fn hear_store(&mut self, report: Arc<StoreReport>) {
        let is_overtaken = self.stores.get(&report.node).is_some_and(|known| {
            known.said.run == report.run && known.said.sequence > report.sequence
        });
        if !is_overtaken {
            self.stores.insert(report.node, Heard::now(report));
        }
    }

    pub fn miss_store(&mut self, node: NodeId) {
        if let Some(heard) = self.stores.get_mut(&node) {
            heard.at = None;
        }
    }

    pub fn hear_cache(&mut self, node: NodeId, url: String) {
        self.caches.retain(|_, heard| {
            heard.is_within(CACHE_FORGOTTEN_AFTER) && (heard.is_up() || heard.said != url)
        });
        self.caches.insert(node, Heard::now(url));
    }

    /// The latest report of a Store that is up.
    pub fn store(&self, node: NodeId) -> Option<&StoreReport> {
        self.stores.get(&node).filter(|heard| heard.is_up()).map(|heard| &*heard.said)
    }

    /// The latest word on a replica, even from a Store that has since gone down.
    pub fn last_seen(&self, node: NodeId, volume: VolumeId) -> Option<&VolumeReport> {
        self.stores.get(&node)?.said.volume(volume)
    }

    /// A replica on a Store that is up, and its disk.
    pub fn replica(&self, node: NodeId, volume: VolumeId) -> Option<(&VolumeReport, &DiskReport)> {
        let store = self.store(node)?;
        let replica = store.volume(volume)?;
        Some((replica, store.disks.iter().find(|disk| disk.id == replica.disk)?))
    }
}
