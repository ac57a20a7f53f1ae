//! Chooses which replica pulls from its peers next, and takes those that have caught up further.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::directory::{DirectoryApi, Replicas};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::{Job, Step};
use hayloft_common::membership::ReplicaState;
use hayloft_common::units::ByteSize;

use crate::disk::HostDisk;
use crate::hosted::Hosted;
use crate::pull::Pull;
use crate::store::Store;

pub const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY_MIN: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(60);

/// Each disk has one job of each, so that a long copy holds up no repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// New and returning replicas.
    CatchUp,
    /// Replicas in sync: their damage, and their comparison with their peers.
    Repair,
}

pub struct Replication {
    store: Arc<Store>,
    disk: Arc<HostDisk>,
    directory: Arc<dyn DirectoryApi>,
    duty: Duty,
    pull: Option<Pull>,
    /// Replicas whose last pull left something to do: when to try again, and the delay to that.
    resting: HashMap<VolumeId, (Instant, Duration)>,
}

impl Replication {
    pub fn new(
        store: Arc<Store>,
        disk: Arc<HostDisk>,
        directory: Arc<dyn DirectoryApi>,
        duty: Duty,
    ) -> Self {
        Self { store, disk, directory, duty, pull: None, resting: HashMap::new() }
    }

    fn is_due(&self, hosted: &Hosted) -> bool {
        let (membership, now) = (hosted.volume.membership(), Instant::now());
        let is_rested =
            self.resting.get(&hosted.volume.id()).is_none_or(|&(until, _)| until <= now);
        let is_compared = |(epoch, next)| epoch == membership.epoch && now < next;
        let has_work = match membership.state_of(self.store.node()) {
            Some(ReplicaState::InSync) if self.duty == Duty::Repair => {
                membership.in_sync().count() > 1
                    && (!hosted.volume.usage().is_whole()
                        || !hosted.next_comparison.lock().is_some_and(is_compared))
            }
            Some(ReplicaState::Behind | ReplicaState::Joining) => self.duty == Duty::CatchUp,
            _ => false,
        };
        let knows_peers =
            || membership.in_sync().all(|node| self.store.peers.lock().1.contains_key(&node));
        has_work && is_rested && knows_peers() && hosted.volume.check_running().is_ok()
    }

    /// Damage goes first, and then what is likely to be quickest.
    fn choose(&self) -> Option<Pull> {
        let due =
            self.store.volumes.on(&self.disk).into_iter().filter(|hosted| self.is_due(hosted));
        let urgency = |hosted: &Arc<Hosted>| {
            let usage = hosted.volume.usage();
            (usage.is_whole(), Reverse(usage.bytes))
        };
        let (hosted, peers) = (due.min_by_key(urgency)?, self.store.peers.lock().1.clone());
        Pull::new(hosted, self.store.node(), peers).filter(|_| self.disk.failure().is_none())
    }

    async fn conclude(&self, pull: &mut Pull) -> Result<(), Fault> {
        pull.conclude().await?;
        let (volume, epoch) = (pull.route.volume, pull.route.membership.epoch);
        if pull.state == ReplicaState::InSync {
            let next = Instant::now() + self.store.config.compare_interval;
            *pull.hosted.next_comparison.lock() = Some((epoch, next));
            return Ok(());
        }
        let me = self.store.node();
        let membership =
            self.directory.advance(Replicas { volume, epoch, nodes: vec![me] }).await?;
        match membership.state_of(me) {
            None => {
                return Err(Fault::unavailable(format!(
                    "volume {volume} has dropped this replica"
                )));
            }
            Some(ReplicaState::InSync) => tracing::info!(%volume, "caught up"),
            Some(_) => {}
        }
        pull.hosted.assign(membership).await
    }

    fn rest(&mut self, volume: VolumeId) {
        let last = self.resting.get(&volume).map_or(Duration::ZERO, |&(_, delay)| delay);
        let delay = (last + last / 2).clamp(RETRY_DELAY_MIN, RETRY_DELAY_MAX);
        self.resting.insert(volume, (Instant::now() + delay, delay));
    }
}

impl Job for Replication {
    async fn step(&mut self) -> Result<Step, Fault> {
        let is_current = |pull: &Pull| pull.hosted.volume.epoch() == pull.route.membership.epoch;
        let Some(mut pull) = self.pull.take().filter(is_current).or_else(|| self.choose()) else {
            return Ok(Step::Idle(INTERVAL));
        };
        let (volume, usage) = (pull.route.volume, pull.hosted.volume.usage());
        let doing = match self.duty {
            Duty::CatchUp => format!("copying volume {volume}, {} so far", ByteSize(usage.bytes)),
            Duty::Repair if usage.is_whole() => format!("comparing volume {volume} with its peers"),
            Duty::Repair => format!("repairing volume {volume}"),
        };
        if let Some(bytes) = pull.step().await {
            self.pull = Some(pull);
            return Ok(Step::Worked { bytes, doing });
        }
        let outcome = self.conclude(&mut pull).await;
        let is_unrepaired = self.duty == Duty::Repair && !pull.hosted.volume.usage().is_whole();
        if outcome.is_err() || is_unrepaired {
            self.rest(volume);
        } else {
            self.resting.remove(&volume);
        }
        match outcome {
            Err(fault) if fault.code != Code::StaleEpoch => Err(fault),
            _ => Ok(Step::Worked { bytes: 0, doing }),
        }
    }
}
