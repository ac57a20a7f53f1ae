//! Reaching the replicas of a logical volume: any one for a read, all of them for a write.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout, timeout_at};

use crate::model::fault::{Code, Fault};
use crate::model::ids::{Epoch, NodeId, VolumeId};
use crate::model::membership::Membership;
use crate::model::needle::{Fate, Version};
use crate::model::units::Timestamp;
use crate::protocol::peers::Peers;
use crate::protocol::store::{At, StoreApi, StoreReport};
use crate::runtime::patience::{DISK_PATIENCE, LAG_MAX};

/// A read that has taken this long is sent to the next replica as well.
const HEDGE_AFTER: Duration = Duration::from_millis(300);
const SECOND_OPINION_TIME: Duration = Duration::from_secs(1);
/// A write waits for a replica twice as long as the others took, and this much more.
const STRAGGLER_TIME: Duration = LAG_MAX;
const SUSPECT_STRAGGLER_TIME: Duration = Duration::from_millis(250);

/// One call of [`StoreApi`], such as `|store, at| store.read(at)`.
pub type Call<What, Reply> =
    for<'a> fn(&'a dyn StoreApi, At<What>) -> BoxFuture<'a, Result<Reply, Fault>>;

pub enum Answer<Reply> {
    Sure(Reply),
    /// A "not here" from too few replicas. It holds only if this epoch is still the current one.
    Unconfirmed(Reply),
}

#[derive(Debug)]
pub struct Failure {
    pub fault: Fault,
    /// The replica that knows of a later epoch, or else all that failed.
    pub nodes: Vec<NodeId>,
    /// Some other replica has taken the write.
    pub is_partial: bool,
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        failure.fault
    }
}

impl Failure {
    fn at(node: NodeId, fault: Fault) -> Self {
        Self { fault, nodes: vec![node], is_partial: false }
    }

    /// Takes the fault that most decides what the caller should do next.
    fn of(mut faults: Vec<(NodeId, Fault)>) -> Option<Self> {
        faults.sort_by_key(|(_, fault)| match fault.code {
            Code::IdTaken => 0,
            Code::StaleEpoch => 1,
            Code::BadRequest | Code::ReadOnly | Code::VolumeFull | Code::NoSpace => 2,
            Code::Damaged => 4,
            _ => 3,
        });
        let fault = faults.first()?.1.clone();
        let blamed = if fault.code == Code::StaleEpoch { 1 } else { faults.len() };
        let nodes = faults[..blamed].iter().map(|&(node, _)| node).collect();
        Some(Self { fault, nodes, is_partial: false })
    }
}

/// One logical volume at one epoch.
#[derive(Clone)]
pub struct Route {
    pub volume: VolumeId,
    pub membership: Membership,
    peers: Peers,
}

impl Route {
    pub fn new(volume: VolumeId, membership: Membership, peers: Peers) -> Self {
        Self { volume, membership, peers }
    }

    pub fn with_membership(&self, membership: Membership) -> Self {
        Self::new(self.volume, membership, self.peers.clone())
    }

    fn at<What>(&self, node: NodeId, what: What) -> At<What> {
        let since = self.membership.replica(node).map_or(Epoch(0), |replica| replica.since);
        At {
            node,
            volume: self.volume,
            epoch: self.membership.epoch,
            since,
            follows_miss: false,
            what,
        }
    }

    /// Calls one replica.
    pub async fn on<What, Reply>(
        &self,
        node: NodeId,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<Reply, Fault> {
        self.send(self.at(node, what), call).await
    }

    async fn send<What, Reply>(
        &self,
        request: At<What>,
        call: Call<What, Reply>,
    ) -> Result<Reply, Fault> {
        match self.peers.get(&request.node) {
            Some(peer) => call(&*peer.api, request).await,
            None => Err(Fault::unavailable(format!("Store {} has no known address", request.node))),
        }
    }

    /// Asks one of its Stores about itself.
    pub async fn report(&self, node: NodeId) -> Result<StoreReport, Fault> {
        self.on(node, (), |store, _| store.report(())).await
    }

    /// Has a replica record this membership, after which it refuses older epochs.
    pub async fn assign(&self, node: NodeId) -> Result<(), Fault> {
        self.on(node, self.membership.clone(), |store, at| store.assign(at)).await
    }

    async fn write_on<What: Clone, Reply>(
        &self,
        node: NodeId,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<Reply, Fault> {
        match self.on(node, what.clone(), call).await {
            Err(fault) if fault.code == Code::UnknownEpoch => {
                Box::pin(self.assign(node)).await?;
                self.on(node, what, call).await
            }
            outcome => outcome,
        }
    }

    pub fn suspect(&self, node: NodeId) {
        if let Some(peer) = self.peers.get(&node) {
            peer.suspect();
        }
    }

    /// Whether it is a stripe's, or has several disks of this process. One replica in sync is then
    /// enough for a write, so none is dropped for being busy.
    pub fn is_patient(&self) -> bool {
        let is_local = |node: NodeId| self.peers.get(&node).is_some_and(|peer| peer.is_local);
        let is_known = |node: &NodeId| self.peers.contains_key(node);
        self.membership.witnesses().next().is_some()
            || self.membership.min_replicas == 1
                && self.membership.nodes().filter(is_known).all(is_local)
    }

    fn grace_for(&self, pending: &[NodeId]) -> Duration {
        let may_be_waking = |node: &NodeId| {
            self.peers.get(node).is_some_and(|peer| !peer.is_local && !peer.is_down())
        };
        // A stripe's files on other machines may be all that can record a delete.
        if self.membership.witnesses().next().is_some() && pending.iter().any(may_be_waking) {
            return DISK_PATIENCE;
        }
        let are_suspect = pending.iter().all(|&node| self.is_suspect(node));
        if are_suspect { SUSPECT_STRAGGLER_TIME } else { STRAGGLER_TIME }
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.peers.get(&node).is_none_or(|peer| peer.is_suspect())
    }

    /// The replicas in sync, likeliest first. One `spread` gives one order, so page caches add up.
    pub fn by_preference(&self, spread: u64) -> Vec<NodeId> {
        let mut nodes: Vec<NodeId> = self.membership.in_sync().collect();
        let turn = spread.checked_rem(nodes.len() as u64).unwrap_or(0);
        nodes.rotate_left(turn as usize);
        let is_remote = |node: &NodeId| self.peers.get(node).is_none_or(|peer| !peer.is_local);
        nodes.sort_by_key(|node| {
            (self.is_suspect(*node), self.membership.is_witness(*node), is_remote(node))
        });
        nodes
    }

    /// The first answer from a replica in sync.
    pub async fn any<What: Clone, Reply>(
        &self,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<Reply, Fault> {
        let (Answer::Sure(reply) | Answer::Unconfirmed(reply)) =
            self.search(0, what, call, |_| false).await?;
        Ok(reply)
    }

    /// Moves on after an error, damage, slowness or a miss: a replica that was dropped from the
    /// volume without hearing of it would miss every later photo.
    pub async fn search<What: Clone, Reply>(
        &self,
        spread: u64,
        what: What,
        call: Call<What, Reply>,
        is_miss: fn(&Reply) -> bool,
    ) -> Result<Answer<Reply>, Failure> {
        if let [only] = self.membership.replicas[..] {
            let outcome = self.on(only.node, what, call).await;
            return outcome.map(Answer::Sure).map_err(|fault| Failure::at(only.node, fault));
        }
        Box::pin(self.search_several(spread, what, call, is_miss)).await
    }

    async fn search_several<What: Clone, Reply>(
        &self,
        spread: u64,
        what: What,
        call: Call<What, Reply>,
        is_miss: fn(&Reply) -> bool,
    ) -> Result<Answer<Reply>, Failure> {
        let mut unasked = self.by_preference(spread).into_iter();
        let mut calls = FuturesUnordered::new();
        let mut misses = Vec::new();
        let mut faults = Vec::new();
        loop {
            let asked = unasked.next();
            let follows_miss = !misses.is_empty();
            let request = asked.map(|node| At { follows_miss, ..self.at(node, what.clone()) });
            calls.extend(
                request
                    .map(|request| async move { (request.node, self.send(request, call).await) }),
            );
            let answered = match (unasked.len(), misses.len()) {
                (0, 0) => Ok(calls.next().await),
                (0, _) => timeout(SECOND_OPINION_TIME, calls.next()).await,
                _ => timeout(HEDGE_AFTER, calls.next()).await,
            };
            match answered {
                Err(_) if unasked.len() > 0 => {
                    if let Some(node) = asked {
                        self.suspect(node);
                    }
                }
                Err(_) | Ok(None) => break,
                Ok(Some((_, Ok(reply))))
                    if is_miss(&reply) && misses.len() + 1 < self.membership.quorum() =>
                {
                    misses.push(reply);
                }
                Ok(Some((_, Ok(reply)))) => return Ok(Answer::Sure(reply)),
                Ok(Some((node, Err(fault)))) if fault.code == Code::StaleEpoch => {
                    return Err(Failure::at(node, fault));
                }
                Ok(Some((node, Err(fault)))) => {
                    if fault.code == Code::Unavailable {
                        self.suspect(node);
                    }
                    faults.push((node, fault));
                }
            }
        }
        misses
            .pop()
            .map(Answer::Unconfirmed)
            .ok_or_else(|| Failure::of(faults).unwrap_or_else(|| self.too_few()))
    }

    /// Writes to every replica that takes writes, at once, and succeeds only if all do. A replica
    /// that lags far behind the others has failed, if the volume can do without it.
    pub async fn all<What: Clone, Reply>(
        &self,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<Vec<Reply>, Failure> {
        if !self.membership.can_spare(&[]) {
            return Err(self.too_few());
        }
        if let [only] = self.membership.replicas[..] {
            let outcome = self.write_on(only.node, what, call).await;
            return outcome.map(|reply| vec![reply]).map_err(|fault| Failure::at(only.node, fault));
        }
        Box::pin(self.all_of_several(what, call)).await
    }

    async fn all_of_several<What: Clone, Reply>(
        &self,
        what: What,
        call: Call<What, Reply>,
    ) -> Result<Vec<Reply>, Failure> {
        let mut pending: Vec<NodeId> = self.membership.writers().collect();
        let calls = pending.iter().map(|&node| (node, what.clone()));
        let mut calls: FuturesUnordered<_> = calls
            .map(|(node, what)| async move { (node, self.write_on(node, what, call).await) })
            .collect();
        let began = Instant::now();
        let mut pace = None;
        let mut replies = Vec::new();
        let mut faults = Vec::<(NodeId, Fault)>::new();
        while !pending.is_empty() {
            let unfinished: Vec<NodeId> =
                faults.iter().map(|it| it.0).chain(pending.clone()).collect();
            let is_pointless = faults.iter().any(|(_, fault)| fault.code == Code::StaleEpoch);
            let grace =
                if is_pointless { SUSPECT_STRAGGLER_TIME } else { self.grace_for(&pending) };
            let answered =
                match pace.filter(|_| is_pointless || self.membership.can_spare(&unfinished)) {
                    Some(pace) => {
                        timeout_at(began + 2 * pace + grace, calls.next()).await.ok().flatten()
                    }
                    None => calls.next().await,
                };
            let Some((node, outcome)) = answered else { break };
            pending.retain(|&other| other != node);
            pace = Some(began.elapsed());
            match outcome {
                Ok(reply) => replies.push(reply),
                Err(fault) => faults.push((node, fault)),
            }
        }
        for node in pending {
            self.suspect(node);
            faults.push((node, Fault::unavailable(format!("Store {node} is too slow to answer"))));
        }
        let is_only_busy = |node: &NodeId| {
            faults.iter().any(|(it, fault)| it == node && fault.code == Code::Overloaded)
        };
        let Some(mut failure) = Failure::of(faults.clone()) else { return Ok(replies) };
        failure.nodes.retain(|node| !self.is_patient() || !is_only_busy(node));
        failure.is_partial = !replies.is_empty();
        Err(failure)
    }

    fn too_few(&self) -> Failure {
        let detail =
            format!("volume {} has too few replicas in sync; see `hayloft status`", self.volume);
        Failure { fault: Fault::unavailable(detail), nodes: Vec::new(), is_partial: false }
    }

    /// The fate that deletes a needle seen at `version`, and keeps it restorable for `trash_time`.
    pub fn deletion(&self, version: Version, trash_time: Duration) -> Fate {
        if trash_time.is_zero() {
            return Fate::Gone;
        }
        let until = Timestamp::now().plus(trash_time);
        Fate::Trashed { version: version.next(self.membership.epoch), until }
    }
}
