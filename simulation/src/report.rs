//! Runs one seed in this process, and says how it went.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::{Deserialize, Serialize};

use crate::logs;
use crate::world::{self, clock, trace};

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub failure: Option<String>,
    pub digest: u64,
    pub simulated_seconds: f64,
    pub counts: BTreeMap<String, u64>,
    /// All of it if it was asked for or the run has failed.
    pub trace: Vec<String>,
}

/// The process can do nothing else afterwards.
pub fn run_seed(seed: u64, run: impl Future<Output = ()>, keeps_trace: bool) -> Report {
    world::install(seed);
    logs::capture();
    // The hook has put any panic into the trace.
    let _ = catch_unwind(AssertUnwindSafe(|| world::run(run)));
    let trace = trace::take();
    Report {
        trace: if keeps_trace || trace.failure.is_some() { trace.lines } else { Vec::new() },
        failure: trace.failure,
        digest: trace.digest,
        simulated_seconds: clock::now().as_secs_f64(),
        counts: trace.counts.into_iter().map(|(event, count)| (event.to_owned(), count)).collect(),
    }
}
