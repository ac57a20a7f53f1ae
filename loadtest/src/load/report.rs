//! What a run measured.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::driver::Trouble;
use super::workload::Operation;

pub const PERCENTILES: [f64; 8] = [0.0, 50.0, 75.0, 90.0, 99.0, 99.9, 99.99, 100.0];
const MESSAGES_MAX: usize = 10;

struct Series {
    microseconds: Histogram<u64>,
    bytes: u64,
    by_second: Vec<u64>,
}

#[derive(Default)]
pub struct Tally {
    series: BTreeMap<&'static str, Series>,
    elapsed: Duration,
    failed: u64,
    wrong: u64,
    messages: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub title: String,
    pub seconds: f64,
    pub operations: BTreeMap<String, Figures>,
    pub failed: u64,
    pub wrong: u64,
    /// The first few different things that went wrong.
    pub messages: Vec<String>,
}

/// Of the requests that succeeded.
#[derive(Serialize, Deserialize)]
pub struct Figures {
    pub requests: u64,
    pub per_second: f64,
    pub mib_per_second: f64,
    /// By percentile, such as `p99.9`.
    pub milliseconds: BTreeMap<String, f64>,
    pub by_second: Vec<u64>,
}

impl Figures {
    pub fn at(&self, percentile: f64) -> f64 {
        self.milliseconds.get(&format!("p{percentile}")).copied().unwrap_or_default()
    }
}

impl Tally {
    pub fn record(
        &mut self,
        operation: Operation,
        now: Duration,
        latency: Duration,
        outcome: Result<usize, Trouble>,
    ) {
        self.elapsed = self.elapsed.max(now);
        let (count, message) = match outcome {
            Ok(bytes) => return self.record_success(operation, now, latency, bytes),
            Err(Trouble::Failed(message)) => (&mut self.failed, message),
            Err(Trouble::Wrong(message)) => (&mut self.wrong, message),
        };
        *count += 1;
        if self.messages.len() < MESSAGES_MAX && !self.messages.contains(&message) {
            self.messages.push(message);
        }
    }

    fn record_success(
        &mut self,
        operation: Operation,
        now: Duration,
        latency: Duration,
        bytes: usize,
    ) {
        let name = match operation {
            Operation::Write { .. } => "write",
            Operation::Read { .. } => "read",
            Operation::Delete { .. } => "delete",
        };
        let series = self.series.entry(name).or_insert_with(|| {
            let microseconds =
                Histogram::new_with_bounds(1, 86_400_000_000, 3).expect("the bounds are sound");
            Series { microseconds, bytes: 0, by_second: Vec::new() }
        });
        series.microseconds.saturating_record(latency.as_micros() as u64);
        series.bytes += bytes as u64;
        let second = now.as_secs() as usize;
        series.by_second.resize(series.by_second.len().max(second + 1), 0);
        series.by_second[second] += 1;
    }

    pub fn into_report(self, title: String) -> Report {
        let seconds = self.elapsed.as_secs_f64();
        let figures = |Series { microseconds, bytes, by_second }| Figures {
            requests: microseconds.len(),
            per_second: microseconds.len() as f64 / seconds,
            mib_per_second: bytes as f64 / f64::from(1 << 20) / seconds,
            milliseconds: PERCENTILES
                .map(|it| (format!("p{it}"), microseconds.value_at_percentile(it) as f64 / 1e3))
                .into(),
            by_second,
        };
        let operations = self
            .series
            .into_iter()
            .map(|(name, series)| (name.to_owned(), figures(series)))
            .collect();
        Report {
            title,
            seconds,
            operations,
            failed: self.failed,
            wrong: self.wrong,
            messages: self.messages,
        }
    }
}

impl Report {
    /// The header first.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let header = [
            "", "requests", "a second", "MiB/s", "p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms",
        ];
        let rows = self.operations.iter().map(|(name, it)| {
            let totals = [
                name.clone(),
                it.requests.to_string(),
                format!("{:.0}", it.per_second),
                format!("{:.1}", it.mib_per_second),
            ];
            totals
                .into_iter()
                .chain([50.0, 90.0, 99.0, 99.9, 100.0].map(|at| format!("{:.2}", it.at(at))))
                .collect()
        });
        [header.map(String::from).into()].into_iter().chain(rows).collect()
    }

    pub fn summary(&self) -> String {
        format!(
            "{:.1} s; {} requests failed; {} answers were wrong",
            self.seconds, self.failed, self.wrong
        )
    }

    pub fn table(&self) -> String {
        let rows = self
            .rows()
            .into_iter()
            .map(|row| row.iter().map(|cell| format!("{cell:>10}")).collect());
        let lines = [self.title.clone()].into_iter().chain(rows).chain([self.summary()]);
        lines
            .chain(self.messages.iter().map(|message| format!("  {}", message.escape_debug())))
            .collect::<Vec<_>>()
            .join("\n")
    }

    /// Failed requests are a result, unless nothing else happened or `all_must_succeed`.
    pub fn verdict(&self, all_must_succeed: bool) -> Result<()> {
        let first = self.messages.first().map_or("", |message| message);
        if self.wrong > 0 {
            bail!("{} answers were wrong", self.wrong);
        } else if self.failed > 0 && (all_must_succeed || self.operations.is_empty()) {
            bail!("{} requests failed, the first with: {first}", self.failed);
        }
        Ok(())
    }
}
