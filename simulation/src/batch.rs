//! Runs many seeds side by side, and sums them up.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::report::Report;
use crate::{child, rare_paths};

const TRACE_LINES_SHOWN: usize = 40;
/// So many seeds reach every rare path.
const LONG_RUN_SEEDS: u64 = 1000;

pub struct Batch {
    pub seeds: RangeInclusive<u64>,
    pub jobs: usize,
    pub runs_twice: bool,
    pub shows_trace: bool,
    /// What the runs are made of. With none, a long batch must reach every rare path.
    pub flags: Vec<String>,
}

#[derive(Default)]
struct Totals {
    seeds: u64,
    failed: Vec<u64>,
    simulated_seconds: f64,
    /// Of all the jobs together.
    spent: Duration,
    /// How many seeds have reached each rare path.
    reached: BTreeMap<String, u64>,
}

impl Batch {
    fn show_failure(&self, seed: u64, failure: &str, trace: &[String]) {
        let mut lines: Vec<&str> = trace.iter().map(String::as_str).collect();
        lines.retain(|line| !line.contains(" client    "));
        let tail = lines[lines.len().saturating_sub(TRACE_LINES_SHOWN)..].join("\n");
        println!("seed {seed} fails: {failure}\n{tail}");
        println!("Replay it: ops/simulate.sh {seed} --trace {}\n", self.flags.join(" "));
    }

    fn run_seed(&self, seed: u64) -> anyhow::Result<(Report, Duration)> {
        let began = Instant::now();
        let mut flags = self.flags.clone();
        flags.extend(self.shows_trace.then(|| "--trace".to_owned()));
        let mut report = child::run(seed, &flags)?;
        let spent = began.elapsed();
        if self.runs_twice && child::run(seed, &self.flags)?.digest != report.digest {
            report.failure.get_or_insert_with(|| "a second run has another trace".to_owned());
        }
        Ok((report, spent))
    }

    fn add(&self, seed: u64, totals: &Mutex<Totals>) {
        let outcome = self.run_seed(seed);
        let mut totals = totals.lock().expect("no job panics");
        totals.seeds += 1;
        let (report, spent) = match outcome {
            Ok(outcome) => outcome,
            Err(error) => {
                totals.failed.push(seed);
                return self.show_failure(seed, &format!("{error:#}"), &[]);
            }
        };
        if self.shows_trace {
            println!("{}", report.trace.join("\n"));
        }
        if let Some(failure) = &report.failure {
            totals.failed.push(seed);
            self.show_failure(seed, failure, if self.shows_trace { &[] } else { &report.trace });
        }
        totals.simulated_seconds += report.simulated_seconds;
        totals.spent += spent;
        for path in report.counts.into_keys() {
            *totals.reached.entry(path).or_default() += 1;
        }
    }

    /// Says whether all is well.
    pub fn run(&self) -> bool {
        let seeds = Mutex::new(self.seeds.clone());
        let next_seed = || seeds.lock().expect("no job panics").next();
        let totals = Mutex::default();
        std::thread::scope(|scope| {
            for _ in 0..self.jobs {
                scope.spawn(|| {
                    while let Some(seed) = next_seed() {
                        self.add(seed, &totals);
                    }
                });
            }
        });
        totals.into_inner().expect("no job panics").conclude(self.flags.is_empty())
    }
}

impl Totals {
    fn conclude(mut self, has_every_fault: bool) -> bool {
        let mut has_missed_a_path = false;
        if self.seeds > 1 && has_every_fault {
            println!("Seeds that reached each rare path:");
            for path in rare_paths::all() {
                let seeds = self.reached.get(path).copied().unwrap_or(0);
                has_missed_a_path |= seeds == 0 && self.seeds >= LONG_RUN_SEEDS;
                println!("{seeds:7}  {path}");
            }
        }
        let speed = self.simulated_seconds / self.spent.as_secs_f64();
        let hours = self.simulated_seconds / 3600.0;
        println!("Simulated {hours:.1} hours, at {speed:.0} times the clock on each core.");
        self.failed.sort_unstable();
        println!("{} of {} seeds fail: {:?}", self.failed.len(), self.seeds, self.failed);
        if has_missed_a_path {
            println!("A rare path was never reached.");
        }
        self.failed.is_empty() && !has_missed_a_path
    }
}
