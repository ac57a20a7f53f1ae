//! Background work. Every job does one bounded step and reports; the runner owns pacing, errors
//! and shutdown, and can list the jobs for the operator.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::fault::{Code, Fault};

const RETRY_DELAY_MIN: Duration = Duration::from_millis(100);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(30);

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
    bytes_per_second: Option<u64>,
    retry_delay_max: Duration,
    wake: Arc<Notify>,
}

impl Schedule {
    pub fn named(name: impl Into<String>) -> Self {
        let (name, wake) = (name.into(), Arc::default());
        Self { name, bytes_per_second: None, retry_delay_max: RETRY_DELAY_MAX, wake }
    }

    pub fn limited_to(self, bytes_per_second: u64) -> Self {
        Self { bytes_per_second: Some(bytes_per_second.max(1)), ..self }
    }

    pub fn retrying_within(self, retry_delay_max: Duration) -> Self {
        Self { retry_delay_max, ..self }
    }

    pub fn woken_by(self, wake: Arc<Notify>) -> Self {
        Self { wake, ..self }
    }

    fn pause_after(&self, bytes: u64, spent: Duration) -> Duration {
        let owed = |rate: u64| Duration::from_secs_f64(bytes as f64 / rate as f64);
        self.bytes_per_second.map(owed).unwrap_or_default().saturating_sub(spent)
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
                        tokio::time::sleep(schedule.pause_after(bytes, started.elapsed())).await;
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

/// Runs file work off the event loop.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work).await.map_err(task_failed)
}

/// Runs `work` to its end even if the caller goes away, as a client that disconnects does.
pub async fn to_completion<T: Send + 'static>(
    work: impl Future<Output = Result<T, Fault>> + Send + 'static,
) -> Result<T, Fault> {
    tokio::spawn(work).await.map_err(task_failed)?
}

fn task_failed(error: tokio::task::JoinError) -> Fault {
    Fault::new(Code::Internal, format!("a task failed: {error}"))
}
