//! The long work on stripes and tiers that the Directory has ordered.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::ids::VolumeId;
use hayloft_common::protocol::stripes::{StripingReport, Work, WorkId};
use parking_lot::Mutex;
use tokio::sync::Notify;

const WAITING_MAX: usize = 64;
const REST_MIN: Duration = Duration::from_secs(5);
/// Work that fails rests this many times as long as it ran.
const REST_FACTOR: u32 = 4;

/// Each has a job of its own, so that no repair waits for a volume to be compacted or moved.
#[derive(Clone, Copy)]
pub enum Lane {
    Local,
    Coding,
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    wakes: [Arc<Notify>; 2],
}

#[derive(Default)]
struct State {
    waiting: [VecDeque<(VolumeId, Work)>; 2],
    /// Waiting or under way.
    busy: Vec<WorkId>,
    /// With the cause, and when it may be ordered again.
    failed: BTreeMap<WorkId, (String, Instant)>,
    /// Members whose damage their stripes could not mend at the last try.
    unmendable: BTreeSet<VolumeId>,
}

impl Backlog {
    pub fn wake(&self, lane: Lane) -> Arc<Notify> {
        self.wakes[lane as usize].clone()
    }

    /// What is not taken is missing from the next report, and so is ordered again.
    pub fn add(&self, volume: VolumeId, work: Work) {
        let id = work.id(volume);
        let mut state = self.state.lock();
        let lane = match work {
            Work::Pledge(_) | Work::Relocate(_) => Lane::Local,
            Work::Encode { .. } | Work::Fill { .. } => Lane::Coding,
        };
        if state.busy.contains(&id)
            || state.failed.contains_key(&id)
            || state.waiting[lane as usize].len() >= WAITING_MAX
        {
            return;
        }
        state.busy.push(id);
        match work {
            Work::Fill { .. } => state.waiting[lane as usize].push_front((volume, work)),
            _ => state.waiting[lane as usize].push_back((volume, work)),
        }
        self.wakes[lane as usize].notify_one();
    }

    pub fn take(&self, lane: Lane) -> Option<(VolumeId, Work)> {
        self.state.lock().waiting[lane as usize].pop_front()
    }

    pub fn finish(&self, id: WorkId, began: Instant, failure: Option<String>) {
        let mut state = self.state.lock();
        let until = Instant::now() + REST_MIN.max(began.elapsed() * REST_FACTOR);
        state.busy.retain(|&other| other != id);
        state.failed.extend(failure.map(|cause| (id, (cause, until))));
    }

    pub fn set_unmendable(&self, volume: VolumeId, is_unmendable: bool) {
        let unmendable = &mut self.state.lock().unmendable;
        if is_unmendable {
            unmendable.insert(volume);
        } else {
            unmendable.remove(&volume);
        }
    }

    /// With no parity files.
    pub fn report(&self) -> StripingReport {
        let mut state = self.state.lock();
        state.failed.retain(|_, (_, until)| *until > Instant::now());
        let failed = state.failed.iter().map(|(&id, (cause, _))| (id, cause.clone())).collect();
        let unmendable = state.unmendable.iter().copied().collect();
        StripingReport { busy: state.busy.clone(), failed, unmendable, ..StripingReport::default() }
    }
}
