//! Feeds operations to a fixed number of connections: as fast as they go, or on a timetable.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::driver::Driver;
use super::report::Tally;
use super::workload::Operation;

/// An operation, and a line of a trace.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Step {
    /// When it is due, in microseconds from the start. Its latency counts from then, however late
    /// it is sent. Missing in a closed loop.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<u64>,
    /// Whether it comes before the measurement.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub preload: bool,
    #[serde(flatten)]
    pub operation: Operation,
}

pub async fn drive(
    driver: &Arc<Driver>,
    steps: impl Iterator<Item = Step> + Send + 'static,
    connections: usize,
    time_max: Duration,
    title: &str,
) -> anyhow::Result<Tally> {
    let (sender, receiver) = mpsc::channel::<Step>(connections);
    let receiver = Arc::new(tokio::sync::Mutex::new(receiver));
    let tally = Arc::new(Mutex::new(Tally::default()));
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{msg}: {human_pos} in {elapsed}, {per_sec}")?);
    bar.set_message(title.to_owned());
    let began = Instant::now();
    let due = move |step: &Step| step.at.map(|at| began + Duration::from_micros(at));

    // A thread of its own, since the runtime's timers are good only to a millisecond.
    let feeder = tokio::task::spawn_blocking(move || {
        let mut steps = steps;
        while began.elapsed() < time_max
            && let Some(step) = steps.next()
        {
            let due = due(&step).unwrap_or(began).min(began + time_max);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            if sender.blocking_send(step).is_err() {
                break;
            }
        }
    });
    let workers = (0..connections).map(|_| {
        let driver = driver.clone();
        let receiver = receiver.clone();
        let tally = tally.clone();
        let bar = bar.clone();
        tokio::spawn(async move {
            while let Some(step) = async { receiver.lock().await.recv().await }.await {
                let start = due(&step).unwrap_or_else(Instant::now);
                let outcome = driver.perform(step.operation).await;
                tally.lock().record(step.operation, began.elapsed(), start.elapsed(), outcome);
                bar.inc(1);
            }
        })
    });
    futures_util::future::try_join_all(workers.collect::<Vec<_>>()).await?;
    feeder.await?;
    bar.finish_and_clear();
    Ok(std::mem::take(&mut *tally.lock()))
}
