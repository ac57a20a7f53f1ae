//! Chooses which replica pulls from its peers next, and takes those that have caught up further.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Epoch, VolumeId};
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::units::ByteSize;
use hayloft_common::protocol::directory::{DirectoryApi, Replicas};
use hayloft_common::runtime::jobs::{Job, Step};

use super::heartbeat::Member;
use crate::hosting::disk::HostDisk;
use crate::hosting::freshness::Freshness;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::replication::peer_table::PeerTable;
use crate::replication::pull::Pull;

pub const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY_MIN: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(60);
/// After this long, a copy makes way for a replica that has not had a turn and may lack little.
const TURN_TIME: Duration = Duration::from_secs(2);

/// Each disk has one job of each, so that a long copy holds up no repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// New and returning replicas.
    CatchUp,
    /// Replicas in sync: their damage, and their comparison with their peers.
    Repair,
}

pub struct Replication {
    peers: Arc<PeerTable>,
    compare_interval: Duration,
    host: Arc<Host>,
    disk: Arc<HostDisk>,
    directory: Arc<dyn DirectoryApi>,
    mode: Mode,
    pull: Option<Pull>,
    /// Replicas whose last pull left something to do: when to try again, and the delay to that.
    resting: HashMap<VolumeId, (Instant, Duration)>,
    /// The epoch at which each replica that has work left last had a turn.
    turns: HashMap<VolumeId, Epoch>,
    turn_began: Instant,
}

impl Replication {
    pub fn new(
        member: &Member,
        disk: Arc<HostDisk>,
        directory: Arc<dyn DirectoryApi>,
        mode: Mode,
    ) -> Self {
        Self {
            host: member.host.clone(),
            peers: member.peers.clone(),
            compare_interval: member.config.compare_interval,
            disk,
            directory,
            mode,
            pull: Default::default(),
            resting: Default::default(),
            turns: Default::default(),
            turn_began: Instant::now(),
        }
    }

    fn is_due(&self, hosted: &Hosted) -> bool {
        let membership = hosted.volume.membership();
        let now = Instant::now();
        let is_rested =
            self.resting.get(&hosted.volume.id()).is_none_or(|&(until, _)| until <= now);
        let is_compared = |(epoch, next)| epoch == membership.epoch && now < next;
        let has_work = match membership.state_of(self.host.node()) {
            Some(ReplicaState::InSync) if self.mode == Mode::Repair => {
                membership.in_sync().count() > 1
                    && (!hosted.volume.usage().is_whole()
                        || !hosted.next_comparison.lock().is_some_and(is_compared))
            }
            Some(ReplicaState::Behind | ReplicaState::Joining) => self.mode == Mode::CatchUp,
            _ => false,
        };
        // A rebuilt map never hears of a Store that was lost with it.
        let knows_peers = || !self.peers.current().is_empty();
        has_work && is_rested && knows_peers() && hosted.volume.check_running().is_ok()
    }

    fn due(&self) -> impl Iterator<Item = Arc<Hosted>> {
        self.host.volumes.on(&self.disk).into_iter().filter(|hosted| self.is_due(hosted))
    }

    fn has_had_turn(&self, hosted: &Hosted) -> bool {
        self.turns.get(&hosted.volume.id()) == Some(&hosted.volume.epoch())
    }

    /// A pull can stop anywhere, and the next does only what is left.
    fn should_make_way(&mut self) -> bool {
        let is_over = self.mode == Mode::CatchUp && self.turn_began.elapsed() >= TURN_TIME;
        if is_over {
            self.turn_began = Instant::now();
        }
        is_over && self.due().any(|hosted| !self.has_had_turn(&hosted))
    }

    /// Damage goes first, and then what is likely to be quickest.
    fn choose(&mut self) -> Option<Pull> {
        let urgency = |hosted: &Arc<Hosted>| {
            let usage = hosted.volume.usage();
            (usage.is_whole(), self.has_had_turn(hosted), Reverse(usage.bytes))
        };
        let hosted = self.due().min_by_key(urgency)?;
        let peers = self.peers.current();
        self.turns.insert(hosted.volume.id(), hosted.volume.epoch());
        self.turn_began = Instant::now();
        Pull::new(hosted, self.host.node(), peers).filter(|_| self.disk.failure().is_none())
    }

    async fn conclude(&self, pull: &mut Pull) -> Result<(), Fault> {
        pull.conclude().await?;
        let volume = pull.route.volume;
        let epoch = pull.route.membership.epoch;
        if pull.state != ReplicaState::Behind {
            pull.hosted.note_freshness(Freshness::Verified, epoch);
        }
        if pull.state == ReplicaState::InSync {
            let next = Instant::now() + self.compare_interval;
            *pull.hosted.next_comparison.lock() = Some((epoch, next));
            return Ok(());
        }
        let me = self.host.node();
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
        let under_way = self.pull.take().filter(|pull| is_current(pull) && !self.should_make_way());
        let Some(mut pull) = under_way.or_else(|| self.choose()) else {
            return Ok(Step::Idle(INTERVAL));
        };
        let volume = pull.route.volume;
        let usage = pull.hosted.volume.usage();
        let doing = match self.mode {
            Mode::CatchUp => format!("copying volume {volume}, {} so far", ByteSize(usage.bytes)),
            Mode::Repair if usage.is_whole() => format!("comparing volume {volume} with its peers"),
            Mode::Repair => format!("repairing volume {volume}"),
        };
        if let Some(bytes) = pull.step().await {
            self.pull = Some(pull);
            return Ok(Step::Worked { bytes, doing });
        }
        let outcome = self.conclude(&mut pull).await;
        let is_unrepaired = self.mode == Mode::Repair && !pull.hosted.volume.usage().is_whole();
        if outcome.is_err() || is_unrepaired {
            self.rest(volume);
        } else {
            self.resting.remove(&volume);
            self.turns.remove(&volume);
        }
        match outcome {
            Err(fault) if fault.code != Code::StaleEpoch => Err(fault),
            _ => Ok(Step::Worked { bytes: 0, doing }),
        }
    }
}
