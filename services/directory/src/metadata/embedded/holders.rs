//! The folders whose log is in step, and so takes every entry.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::{Index, Position};
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::patience::LAG_MAX;
use hayloft_log::{Entry, LogError, LogFolder};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::signal::Signal;
use super::stragglers;
use crate::metadata::{EngineError, on_log};

pub const PAGE_BYTES: usize = 4 * MIB as usize;
/// Longer than a busy disk takes to read a segment.
const READ_PATIENCE: Duration = Duration::from_secs(5);

/// Why a log has left step.
#[derive(Clone, Debug)]
pub enum Lapse {
    /// Its disk may only be waking.
    Slow,
    Failed(String),
}

impl Lapse {
    pub fn reason(&self) -> &str {
        match self {
            Self::Slow => "its disk is slow to answer",
            Self::Failed(reason) => reason,
        }
    }
}

pub enum Appended {
    Everywhere,
    /// The others have been dropped.
    InPart,
    /// No log has it, and all are still in step.
    Refused,
    /// Any may have it, and none is in step.
    Unknown(EngineError),
}

#[derive(Default)]
struct State {
    logs: Vec<Arc<LogFolder>>,
    /// By the logs' paths, until they join again.
    lapses: BTreeMap<PathBuf, Lapse>,
    has_lost_one: bool,
}

pub struct Holders {
    state: Mutex<State>,
    signal: Arc<Signal>,
}

impl Holders {
    pub fn new(signal: Arc<Signal>) -> Self {
        Self { state: Mutex::default(), signal }
    }

    pub fn logs(&self) -> Vec<Arc<LogFolder>> {
        self.state.lock().logs.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().logs.is_empty()
    }

    pub fn has(&self, log: &Arc<LogFolder>) -> bool {
        self.state.lock().logs.iter().any(|other| Arc::ptr_eq(other, log))
    }

    pub fn lapse_of(&self, path: &Path) -> Option<Lapse> {
        self.state.lock().lapses.get(path).cloned()
    }

    /// Whether any has left since this was last asked.
    pub fn take_lost_one(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_lost_one)
    }

    /// For one that has the last entry, while no other is being appended.
    pub fn add(&self, log: Arc<LogFolder>) {
        let mut state = self.state.lock();
        if state.lapses.remove(log.path()).is_some() {
            tracing::info!("the log in {:?} has caught up", log.path());
        }
        state.logs.push(log);
        self.signal.give();
    }

    /// With no lapse, it is no longer wanted.
    pub fn remove(&self, log: &Arc<LogFolder>, lapse: Option<Lapse>) {
        let mut state = self.state.lock();
        let Some(place) = state.logs.iter().position(|it| Arc::ptr_eq(it, log)) else { return };
        state.logs.remove(place);
        state.has_lost_one = true;
        if let Some(lapse) = lapse {
            let path = log.path();
            tracing::error!("cannot keep the Directory's data in {path:?}: {}", lapse.reason());
            state.lapses.insert(path.to_owned(), lapse);
        }
        self.signal.give();
    }

    pub async fn append(&self, cluster: ClusterId, entry: &Entry) -> Appended {
        let logs = self.logs();
        let append = |log: &Arc<LogFolder>| {
            let entries = [entry.clone()];
            on_log(log, move |log| log.append(cluster, &entries))
        };
        let appends = Vec::from_iter(logs.iter().map(append));
        let outcomes = stragglers::outcomes(appends, |_| LAG_MAX).await;
        if outcomes.iter().all(|it| matches!(it, Some(Err(LogError::Full(_))))) {
            return Appended::Refused;
        }
        let successes = outcomes.iter().filter(|it| matches!(it, Some(Ok(())))).count();
        let mut appended = Appended::Everywhere;
        for (log, outcome) in logs.iter().zip(outcomes) {
            let (lapse, error) = match outcome {
                Some(Ok(())) => continue,
                Some(Err(error)) => (Lapse::Failed(error.to_string()), Some(error)),
                None => (Lapse::Slow, None),
            };
            self.remove(log, Some(lapse));
            appended = match error.filter(|_| successes == 0) {
                Some(error) => Appended::Unknown(error.into()),
                None => Appended::InPart,
            };
        }
        appended
    }

    /// From the first log that has any.
    pub async fn entries_after(&self, after: Position, until: Index) -> Vec<Entry> {
        let logs = self.logs();
        for log in logs.iter().filter(|_| after.index < until) {
            let patience = if logs.len() > 1 { READ_PATIENCE } else { Duration::MAX };
            let read = on_log(log, move |log| log.entries_after(after, until, PAGE_BYTES));
            match timeout(patience, read).await {
                Ok(Ok(entries)) if entries.is_empty() => {}
                Ok(Ok(entries)) => return entries,
                Ok(Err(error)) => tracing::warn!("cannot read the log: {error}"),
                Err(_) => self.remove(log, Some(Lapse::Slow)),
            }
        }
        Vec::new()
    }
}
