//! Background work. Every job does one bounded step and reports; the runner owns pacing, errors
//! and shutdown, and can list the jobs for the operator.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::model::fault::Fault;
use crate::runtime::request_id::{CURRENT, RequestId};
pub use crate::runtime::threads::blocking;

const RETRY_DELAY_MIN: Duration = Duration::from_millis(100);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(30);

const PAUSE_PART: Duration = Duration::from_millis(250);

pub trait Job: Send + 'static {
    fn step(&mut self) -> impl Future<Output = Result<Step, Fault>> + Send;
}

pub enum Step {
    /// There is more to do, once `bytes` of I/O have been paid for.
    Worked { bytes: u64, doing: String },
    /// There is nothing to do for this long, unless the job is woken.
    Idle(Duration),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct JobStatus {
    pub name: String,
    /// Missing while it is idle.
    pub doing: Option<String>,
    /// Why its latest step failed, if it did.
    pub error: Option<String>,
}

/// How one job is run.
#[derive(Clone)]
pub struct Schedule {
    name: String,
    pace: Option<Pace>,
    retry_delay_max: Duration,
    wake: Arc<Notify>,
}

impl Schedule {
    pub fn named(name: impl Into<String>) -> Self {
        let name = name.into();
        let wake = Arc::default();
        Self { name, pace: None, retry_delay_max: RETRY_DELAY_MAX, wake }
    }

    pub fn limited_to(self, pace: Pace) -> Self {
        Self { pace: Some(pace), ..self }
    }

    pub fn retrying_within(self, retry_delay_max: Duration) -> Self {
        Self { retry_delay_max, ..self }
    }

    pub fn woken_by(self, wake: Arc<Notify>) -> Self {
        Self { wake, ..self }
    }

    /// Waits in parts, so that a new pace takes hold at once.
    async fn pay_for(&self, bytes: u64, started: Instant) {
        let owed = |pace: &Pace| {
            Duration::from_secs_f64(bytes as f64 / pace.0.load(Ordering::Relaxed).max(1) as f64)
        };
        loop {
            let left =
                self.pace.as_ref().map(owed).unwrap_or_default().saturating_sub(started.elapsed());
            tokio::time::sleep(left.min(PAUSE_PART)).await;
            if left <= PAUSE_PART {
                return;
            }
        }
    }
}

/// Bytes a second. Clones share one value, which can change while a job runs.
#[derive(Clone)]
pub struct Pace(Arc<AtomicU64>);

impl Pace {
    pub fn new(bytes_per_second: u64) -> Self {
        Self(Arc::new(bytes_per_second.into()))
    }

    pub fn set(&self, bytes_per_second: u64) {
        self.0.store(bytes_per_second, Ordering::Relaxed);
    }
}

#[derive(Clone, Default)]
pub struct Runner {
    statuses: Arc<Mutex<Vec<JobStatus>>>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Runner {
    pub fn spawn(&self, schedule: Schedule, job: impl Job) {
        let mut statuses = self.statuses.lock();
        statuses.push(JobStatus { name: schedule.name.clone(), ..JobStatus::default() });
        self.tasks.spawn(self.clone().drive(statuses.len() - 1, schedule, job));
    }

    /// One that stops on its own, and whose jobs are listed with this one's.
    pub fn sibling(&self) -> Self {
        Self { statuses: self.statuses.clone(), ..Self::default() }
    }

    pub fn statuses(&self) -> Vec<JobStatus> {
        self.statuses.lock().clone()
    }

    /// Cancels every job. Blocking work that a step has started still runs to its end.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    async fn drive(self, slot: usize, schedule: Schedule, mut job: impl Job) {
        let mut retry_delay = RETRY_DELAY_MIN;
        let run = async {
            loop {
                let started = Instant::now();
                let outcome = job.step().await;
                self.record(slot, &outcome);
                let idle = match outcome {
                    Ok(Step::Worked { bytes, .. }) => {
                        retry_delay = RETRY_DELAY_MIN;
                        schedule.pay_for(bytes, started).await;
                        continue;
                    }
                    Ok(Step::Idle(idle)) => {
                        retry_delay = RETRY_DELAY_MIN;
                        idle
                    }
                    Err(_) => {
                        retry_delay = (retry_delay * 2).min(schedule.retry_delay_max);
                        retry_delay
                    }
                };
                let _ = tokio::time::timeout(idle, schedule.wake.notified()).await;
            }
        };
        self.stop.run_until_cancelled::<_>(run).await;
    }

    /// Logs an error when it starts and ends, not on every retry.
    fn record(&self, slot: usize, outcome: &Result<Step, Fault>) {
        let status = &mut self.statuses.lock()[slot];
        let error = outcome.as_ref().err().map(|fault| fault.detail.clone());
        match &error {
            _ if error == status.error => {}
            Some(error) => tracing::warn!(job = status.name, "{error}"),
            None => tracing::info!(job = status.name, "working again"),
        }
        status.error = error;
        status.doing = match outcome {
            Ok(Step::Worked { doing, .. }) => Some(doing.clone()),
            _ => None,
        };
    }
}

/// Runs `work` to its end even if the caller goes away, as a client that disconnects does.
pub async fn to_completion<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let mut unfinished = Unfinished(Some(Box::pin(work)));
    let outcome = unfinished.0.as_mut().expect("it is taken only below").await;
    unfinished.0 = None;
    outcome
}

/// Work that gets a task of its own only if its caller is dropped, which is rare.
struct Unfinished<Work: Future<Output: Send + 'static> + Send + 'static>(Option<Pin<Box<Work>>>);

impl<Work: Future<Output: Send + 'static> + Send + 'static> Drop for Unfinished<Work> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(CURRENT.scope(CURRENT.try_get().unwrap_or(RequestId::Own(0)), work));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn work_goes_on_when_its_caller_is_dropped() {
        let (go, wait) = tokio::sync::oneshot::channel();
        let (done, finished) = tokio::sync::oneshot::channel();
        let caller = to_completion(async move { done.send(wait.await) });
        assert!(futures_util::FutureExt::now_or_never(caller).is_none());
        go.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
