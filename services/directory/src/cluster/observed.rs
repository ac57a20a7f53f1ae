//! What the nodes have lately said of themselves. None of it is kept across a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::units::{CLOCK_TOLERANCE, Timestamp};
use hayloft_common::protocol::directory::{CacheHeartbeat, HEARTBEAT_INTERVAL};
use hayloft_common::protocol::log::Generation;
use hayloft_common::protocol::store::{DiskReport, StoreReport, VolumeReport};
use hayloft_common::protocol::stripes::ParityReport;
use hayloft_common::protocol::stripes::StripingReport;

const DOWN_AFTER: Duration = Duration::from_secs(4);
const AWAITED_FOR: Duration = Duration::from_secs(60);
const AVOIDED_FOR: Duration = Duration::from_secs(30);
/// A Cache has no state and takes a new id at each start, so one that has left is soon forgotten.
const CACHE_FORGOTTEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Received<T> {
    pub message: T,
    at: Instant,
    /// False once a call to the node has failed, or a snapshot finds it silent.
    pub is_up: bool,
    /// By this Directory's wall clock.
    pub received: Timestamp,
}

impl<T> Received<T> {
    fn now(message: T) -> Self {
        Self { message, at: Instant::now(), is_up: true, received: Timestamp::now() }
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
    pub stores: BTreeMap<NodeId, Received<Arc<StoreReport>>>,
    pub caches: BTreeMap<NodeId, Received<Arc<CacheHeartbeat>>>,
    /// Stores that have called and are yet to be heard, with their cluster and when they last called.
    awaited: BTreeMap<NodeId, (ClusterId, Instant)>,
    /// Stores that failed to make a volume, and when.
    avoided: BTreeMap<NodeId, Instant>,
    began: Instant,
    /// When a Store was last heard for the first time.
    last_arrival: Instant,
}

impl Observed {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            stores: Default::default(),
            caches: Default::default(),
            awaited: Default::default(),
            avoided: Default::default(),
            began: now,
            last_arrival: now,
        }
    }

    /// A copy in which who is up is settled as of now, and cannot change halfway through a plan.
    pub fn snapshot(&self) -> Self {
        let mut snapshot = self.clone();
        snapshot.stores.values_mut().for_each(Received::age);
        snapshot.caches.values_mut().for_each(Received::age);
        snapshot
    }

    pub fn hear_store(&mut self, report: Arc<StoreReport>) {
        self.awaited.remove(&report.node);
        match self.stores.get(&report.node).map(|known| &known.message) {
            Some(known) if known.run == report.run && known.sequence > report.sequence => return,
            Some(_) => {}
            None => self.last_arrival = Instant::now(),
        }
        self.stores.insert(report.node, Received::now(report));
    }

    /// The whole of a report that lists only what has changed since the one numbered `base`.
    pub fn merged(
        &self,
        mut changes: StoreReport,
        base: u64,
        has_same_parity: bool,
    ) -> Option<StoreReport> {
        let known = &self.stores.get(&changes.node)?.message;
        if (known.run, known.sequence) != (changes.run, base) {
            return None;
        }
        if has_same_parity {
            changes.striping.parity = known.striping.parity.clone();
        }
        if changes.volumes.is_empty() {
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
        let caches = self.caches.values().filter(|latest| latest.is_recent());
        let times = caches.filter_map(|latest| Some(latest.message.now?.plus(latest.at.elapsed())));
        times.fold(Timestamp::now(), Timestamp::min)
    }

    /// A time that has passed by every clock that can be trusted, the Stores' included. Locks end by it.
    pub fn certain_time(&self) -> Timestamp {
        let trusted = self.stores.values().filter_map(|latest| {
            let clock = latest.message.clock?;
            Some(
                clock
                    .now
                    .minus(clock.jump.map_or(Duration::ZERO, |jump| jump.ahead))
                    .plus(latest.at.elapsed()),
            )
        });
        trusted.fold(self.slowest_time(), Timestamp::min)
    }

    /// Whether another Store, whose clock has not jumped, has the same time as this one.
    pub fn confirms_clock(&self, report: &StoreReport) -> bool {
        let Some(clock) = report.clock.filter(|clock| clock.jump.is_some()) else { return false };
        self.stores
            .values()
            .filter(|latest| latest.is_up && latest.message.node != report.node)
            .any(|latest| {
                let steady = latest.message.clock.filter(|theirs| theirs.jump.is_none());
                steady.is_some_and(|theirs| {
                    theirs.now.since(clock.now).max(clock.now.since(theirs.now)) <= CLOCK_TOLERANCE
                })
            })
    }

    pub fn miss_store(&mut self, node: NodeId) {
        if let Some(latest) = self.stores.get_mut(&node) {
            latest.is_up = false;
        }
    }

    /// Notes a Store that is turned away, or whose first report may take several calls to check.
    pub fn await_store(&mut self, node: NodeId, cluster: ClusterId) {
        self.awaited.retain(|_, (_, called)| called.elapsed() < AWAITED_FOR);
        self.awaited.insert(node, (cluster, Instant::now()));
    }

    /// It may have been turned away before this became its cluster.
    pub fn awaits_store_of(&self, cluster: ClusterId) -> bool {
        self.clusters_calling(AWAITED_FOR).any(|theirs| theirs == cluster)
    }

    /// Those whose Stores are being turned away, as all are after a Directory has lost its data.
    pub fn foreign_clusters(&self, own: ClusterId) -> BTreeSet<ClusterId> {
        self.clusters_calling(DOWN_AFTER).filter(|&theirs| theirs != own).collect()
    }

    fn clusters_calling(&self, within: Duration) -> impl Iterator<Item = ClusterId> {
        let recent = self.awaited.values().filter(move |(_, called)| called.elapsed() < within);
        recent.map(|&(cluster, _)| cluster)
    }

    /// Of the Stores' copies of the log.
    pub fn latest_generation(&self) -> Generation {
        let copies = self.stores.values().filter_map(|latest| latest.message.log);
        copies.map(|copy| copy.mark.generation).max().unwrap_or_default()
    }

    pub fn avoid(&mut self, node: NodeId) {
        self.avoided.insert(node, Instant::now());
    }

    pub fn is_avoided(&self, node: NodeId) -> bool {
        self.avoided.get(&node).is_some_and(|since| since.elapsed() < AVOIDED_FOR)
    }

    pub fn hear_cache(&mut self, cache: CacheHeartbeat) {
        self.caches.retain(|_, latest| {
            latest.at.elapsed() < CACHE_FORGOTTEN_AFTER
                && (latest.is_recent() || latest.message.url != cache.url)
        });
        self.caches.insert(cache.node, Received::now(cache.into()));
    }

    /// Gives every Store time to report again.
    pub fn unsettle(&mut self) {
        self.last_arrival = Instant::now();
    }

    /// Whether the Stores that were started together have had time to report.
    pub fn is_settled(&self) -> bool {
        self.last_arrival.elapsed() >= 2 * HEARTBEAT_INTERVAL
    }

    /// Whether every Cache that is running has had time to call this Directory. `serve` may answer
    /// none until its Stores have opened.
    pub fn has_heard_caches(&self) -> bool {
        self.last_arrival.elapsed() >= DOWN_AFTER
    }

    /// For how long a Store has been silent, as far as this Directory can know.
    pub fn silence_of(&self, node: NodeId) -> Duration {
        self.stores.get(&node).map_or(self.began, |latest| latest.at).elapsed()
    }

    /// The latest report of a Store that is up.
    pub fn store(&self, node: NodeId) -> Option<&StoreReport> {
        self.stores.get(&node).filter(|latest| latest.is_up).map(|latest| &*latest.message)
    }

    /// The latest word on a replica, even from a Store that has since gone down.
    pub fn last_seen(&self, node: NodeId, volume: VolumeId) -> Option<&VolumeReport> {
        self.stores.get(&node)?.message.volume(volume)
    }

    /// The files of that stripe on a Store that is up.
    pub fn parity(&self, node: NodeId, stripe: StripeId) -> &[ParityReport] {
        let files = self.striping(node).map_or(&[][..], |it| &it.parity);
        let files = &files[files.partition_point(|file| file.layout.stripe.id < stripe)..];
        &files[..files.iter().take_while(|file| file.layout.stripe.id == stripe).count()]
    }

    pub fn striping(&self, node: NodeId) -> Option<&StripingReport> {
        Some(&self.store(node)?.striping)
    }

    /// A replica on a Store that is up, and its disk.
    pub fn replica(&self, node: NodeId, volume: VolumeId) -> Option<(&VolumeReport, &DiskReport)> {
        let store = self.store(node)?;
        let replica = store.volume(volume)?;
        Some((replica, store.disks.iter().find(|disk| disk.id == replica.disk)?))
    }
}
