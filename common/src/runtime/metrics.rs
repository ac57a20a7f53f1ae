//! Prometheus's text format, and counters cheap enough for every request.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::runtime::jobs::JobStatus;

const BOUNDS_MICROSECONDS: [u64; 16] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000, 30_000_000,
];
const KINDS: [&str; 4] = ["read", "write", "delete", "other"];

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// A page of metrics. Samples follow the family that they belong to.
#[derive(Default)]
pub struct Page {
    pub text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        let _ = writeln!(self.text, "# HELP hayloft_{name} {help}.\n# TYPE hayloft_{name} {kind}");
        self.family = name;
        self
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "gauge", help)
    }

    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "counter", help)
    }

    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl std::fmt::Display) -> &mut Self {
        self.suffixed("", labels, value)
    }

    fn suffixed(
        &mut self,
        suffix: &str,
        labels: &[(&str, &str)],
        value: impl std::fmt::Display,
    ) -> &mut Self {
        let escape =
            |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<String> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "hayloft_{}{suffix}{labels} {value}", self.family);
        self
    }

    pub fn failing_jobs(&mut self, name: &'static str, jobs: &[JobStatus]) {
        let failing = jobs.iter().filter(|job| job.error.is_some()).count();
        self.gauge(name, "Background jobs whose last step failed").sample(&[], failing);
    }

    pub fn requests(&mut self, listeners: &[(&str, &Requests)]) {
        let each = || {
            listeners
                .iter()
                .flat_map(|(name, it)| KINDS.iter().zip(&it.0).map(|(kind, it)| (*name, *kind, it)))
        };
        self.counter("http_requests_total", "Requests answered");
        for (listener, kind, of_kind) in each() {
            for (class, count) in ["2xx", "3xx", "4xx", "5xx"].iter().zip(&of_kind.by_class) {
                self.sample(
                    &[("listener", listener), ("kind", kind), ("status", class)],
                    count.get(),
                );
            }
        }
        self.family("http_request_duration_seconds", "histogram", "Time until the answer began");
        for (listener, kind, of_kind) in each() {
            let labels = [("listener", listener), ("kind", kind)];
            let mut count = 0;
            let bounds = BOUNDS_MICROSECONDS.iter().map(|&bound| (bound as f64 / 1e6).to_string());
            for (bound, bucket) in bounds.chain(["+Inf".to_owned()]).zip(&of_kind.by_duration) {
                count += bucket.get();
                self.suffixed("_bucket", &[labels[0], labels[1], ("le", &bound)], count);
            }
            self.suffixed("_sum", &labels, of_kind.microseconds.get() as f64 / 1e6)
                .suffixed("_count", &labels, count);
        }
    }
}

/// What a Cache has done since it started.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Traffic {
    /// For each bound in seconds, how many reads took longer than the one before and no longer.
    pub read_seconds: Vec<(f64, u64)>,
    pub reads: u64,
    pub writes: u64,
    pub errors: u64,
    pub hits: u64,
    pub misses: u64,
}

#[derive(Default)]
struct OfKind {
    by_class: [Counter; 4],
    by_duration: [Counter; BOUNDS_MICROSECONDS.len() + 1],
    microseconds: Counter,
}

/// The requests that one listener has answered.
#[derive(Default)]
pub struct Requests([OfKind; KINDS.len()]);

/// An index into a listener's counters.
#[derive(Clone, Copy)]
pub struct Kind(usize);

impl Kind {
    /// Health checks and scrapes are neither reads nor writes.
    pub fn of(method: &Method, path: &str) -> Self {
        Self(match *method {
            Method::GET | Method::HEAD if !matches!(path, "/healthz" | "/readyz" | "/metrics") => 0,
            Method::PUT | Method::POST => 1,
            Method::DELETE => 2,
            _ => 3,
        })
    }
}

impl Requests {
    pub fn record(&self, kind: Kind, status: u16, duration: Duration) {
        let of_kind = &self.0[kind.0];
        let microseconds = duration.as_micros() as u64;
        of_kind.by_class[usize::from(status / 100).clamp(2, 5) - 2].add(1);
        of_kind.by_duration
            [BOUNDS_MICROSECONDS.iter().take_while(|&&bound| bound < microseconds).count()]
        .add(1);
        of_kind.microseconds.add(microseconds);
    }

    pub fn summary(&self, hits: u64, misses: u64) -> Traffic {
        let [reads, writes, deletes, _] =
            self.0.each_ref().map(|it| it.by_class.iter().map(Counter::get).sum::<u64>());
        let buckets = BOUNDS_MICROSECONDS.iter().zip(&self.0[0].by_duration);
        let read_seconds =
            buckets.map(|(&bound, count)| (bound as f64 / 1e6, count.get())).collect();
        let errors = self.0[..3].iter().map(|of_kind| of_kind.by_class[3].get()).sum();
        Traffic { read_seconds, reads, writes: writes + deletes, errors, hits, misses }
    }
}
