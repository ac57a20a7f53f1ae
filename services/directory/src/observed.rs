//! What the nodes have lately said of themselves. None of it is kept across a restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::directory::{CacheHeartbeat, HEARTBEAT_INTERVAL, StoreHeartbeat};
use hayloft_common::ids::{NodeId, VolumeId};
use hayloft_common::store::{DiskReport, StoreReport, VolumeReport};
use hayloft_common::units::{CLOCK_TOLERANCE, Timestamp};

const DOWN_AFTER: Duration = Duration::from_secs(4);
const SHUNNED_FOR: Duration = Duration::from_secs(30);
/// A Cache has no state and takes a new id at each start, so one that has left is soon forgotten.
const CACHE_FORGOTTEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Heard<T> {
    pub said: T,
    at: Instant,
    /// False once a call to the node has failed, or a snapshot finds it silent.
    pub is_up: bool,
    /// By this Directory's wall clock.
    pub received: Timestamp,
}

impl<T> Heard<T> {
    fn now(said: T) -> Self {
        Self { said, at: Instant::now(), is_up: true, received: Timestamp::now() }
    }

    pub fn is_recent(&self) -> bool {
        self.at.elapsed() < DOWN_AFTER
    }

    fn age(&mut self) {
        self.is_up &= self.is_recent();
    }
}

#[derive(Clone)]
pub struct Observed {
    pub stores: BTreeMap<NodeId, Heard<Arc<StoreReport>>>,
    pub caches: BTreeMap<NodeId, Heard<Arc<CacheHeartbeat>>>,
    /// Stores of another cluster that hold volumes, as all do after a Directory has lost its data.
    pub strangers: BTreeMap<NodeId, Heard<Arc<StoreHeartbeat>>>,
    /// Stores that failed to make a volume, and when.
    shunned: BTreeMap<NodeId, Instant>,
    began: Instant,
    /// When a Store was last heard for the first time.
    last_arrival: Instant,
}

impl Observed {
    pub fn new() -> Self {
        let (stores, caches, strangers, shunned) = Default::default();
        Self {
            stores,
            caches,
            strangers,
            shunned,
            began: Instant::now(),
            last_arrival: Instant::now(),
        }
    }

    /// A copy in which who is up is settled as of now, and cannot change halfway through a plan.
    pub fn snapshot(&self) -> Self {
        let mut snapshot = self.clone();
        snapshot.stores.values_mut().for_each(Heard::age);
        snapshot.caches.values_mut().for_each(Heard::age);
        snapshot
    }

    pub fn hear_store(&mut self, report: Arc<StoreReport>) {
        match self.stores.get(&report.node).map(|known| &known.said) {
            Some(known) if known.run == report.run && known.sequence > report.sequence => return,
            Some(_) => {}
            None => self.last_arrival = Instant::now(),
        }
        self.stores.insert(report.node, Heard::now(report));
    }

    /// The whole of a report that lists only what has changed since the one numbered `base`.
    pub fn merged(&self, changes: StoreReport, base: u64) -> Option<StoreReport> {
        let known = &self.stores.get(&changes.node)?.said;
        if (known.run, known.sequence) != (changes.run, base) {
            return None;
        } else if changes.volumes.is_empty() {
            return Some(StoreReport { volumes: known.volumes.clone(), ..changes });
        }
        let mut volumes = known.volumes.to_vec();
        for volume in changes.volumes.iter().cloned() {
            match volumes.binary_search_by_key(&volume.id, |it| it.id) {
                Ok(at) => volumes[at] = volume,
                Err(at) => volumes.insert(at, volume),
            }
        }
        Some(StoreReport { volumes: volumes.into(), ..changes })
    }

    /// The time by the slowest clock that gives photos their deadlines.
    pub fn slowest_time(&self) -> Timestamp {
        let caches = self.caches.values().filter(|heard| heard.is_recent());
        let times = caches.filter_map(|heard| Some(heard.said.now?.plus(heard.at.elapsed())));
        times.fold(Timestamp::now(), Timestamp::min)
    }

    /// Whether another Store, whose clock has not jumped, has the same time as this one.
    pub fn confirms_clock(&self, report: &StoreReport) -> bool {
        let Some(clock) = report.clock.filter(|clock| clock.jump.is_some()) else { return false };
        self.stores.values().filter(|heard| heard.is_up && heard.said.node != report.node).any(
            |heard| {
                let steady = heard.said.clock.filter(|theirs| theirs.jump.is_none());
                steady.is_some_and(|theirs| {
                    theirs.now.since(clock.now).max(clock.now.since(theirs.now)) <= CLOCK_TOLERANCE
                })
            },
        )
    }

    pub fn miss_store(&mut self, node: NodeId) {
        if let Some(heard) = self.stores.get_mut(&node) {
            heard.is_up = false;
        }
    }

    pub fn hear_stranger(&mut self, store: StoreHeartbeat) {
        self.strangers.retain(|_, heard| heard.is_recent());
        if !store.report.volumes.is_empty() {
            self.strangers.insert(store.report.node, Heard::now(store.into()));
        }
    }

    pub fn shun(&mut self, node: NodeId) {
        self.shunned.insert(node, Instant::now());
    }

    pub fn is_shunned(&self, node: NodeId) -> bool {
        self.shunned.get(&node).is_some_and(|since| since.elapsed() < SHUNNED_FOR)
    }

    pub fn hear_cache(&mut self, cache: CacheHeartbeat) {
        self.caches.retain(|_, heard| {
            heard.at.elapsed() < CACHE_FORGOTTEN_AFTER
                && (heard.is_recent() || heard.said.url != cache.url)
        });
        self.caches.insert(cache.node, Heard::now(cache.into()));
    }

    /// Gives every Store time to report again.
    pub fn unsettle(&mut self) {
        self.last_arrival = Instant::now();
    }

    /// Whether the Stores that were started together have had time to report.
    pub fn is_settled(&self) -> bool {
        self.last_arrival.elapsed() >= 2 * HEARTBEAT_INTERVAL
    }

    /// For how long a Store has been silent, as far as this Directory can know.
    pub fn silence_of(&self, node: NodeId) -> Duration {
        self.stores.get(&node).map_or(self.began, |heard| heard.at).elapsed()
    }

    /// The latest report of a Store that is up.
    pub fn store(&self, node: NodeId) -> Option<&StoreReport> {
        self.stores.get(&node).filter(|heard| heard.is_up).map(|heard| &*heard.said)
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
