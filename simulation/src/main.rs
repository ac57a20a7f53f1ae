//! Whole clusters of Hayloft in one thread, under faults that a seed draws.
//!
//! `world`, `site`, `oracle`, `clients`, `owner`, `faults` and `stage` each use only those before them.
//! `story` and `scenarios` play on the stage, and the other files run those and report.

mod batch;
mod child;
mod clients;
mod faults;
mod logs;
mod oracle;
mod owner;
mod rare_paths;
mod report;
mod scenarios;
mod site;
mod stage;
mod story;
mod world;

use std::ops::RangeInclusive;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::batch::Batch;
use crate::faults::Fault;
use crate::scenarios::Scenario;

/// Runs whole clusters of Hayloft on a virtual clock, network and disk
#[derive(Parser)]
struct Arguments {
    /// One seed, or FIRST..LAST with both included
    #[arg(value_parser = seeds)]
    seeds: RangeInclusive<u64>,
    /// Print all that happens
    #[arg(long)]
    trace: bool,
    /// Run each seed twice, and fail if the two runs differ
    #[arg(long)]
    twice: bool,
    /// Draw only from these faults, such as Crash,Rot
    #[arg(long, value_name = "FAULT", value_delimiter = ',', value_parser = fault)]
    only: Vec<Fault>,
    /// Play this script in place of drawn faults
    #[arg(long, value_name = "NAME", value_parser = scenario, conflicts_with = "only")]
    scenario: Option<Scenario>,
    /// How many seeds run at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    jobs: Option<u8>,
    #[arg(long, hide = true)]
    in_this_process: bool,
}

fn seeds(text: &str) -> Result<RangeInclusive<u64>> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let seeds = first.parse()?..=last.parse()?;
    ensure!(!seeds.is_empty(), "the last seed is before the first");
    Ok(seeds)
}

fn fault(name: &str) -> Result<Fault> {
    let found = Fault::ALL.into_iter().find(|fault| format!("{fault:?}") == name);
    found.with_context(|| format!("the faults are {:?}", Fault::ALL))
}

fn scenario(name: &str) -> Result<Scenario> {
    let found = scenarios::ALL.iter().find(|scenario| scenario.name == name);
    found.copied().context("src/scenarios/list.rs has the names")
}

fn main() -> ExitCode {
    let Arguments { seeds, trace, twice, only, scenario, jobs, in_this_process } =
        Arguments::parse();
    if in_this_process {
        let allowed = if only.is_empty() { &Fault::ALL[..] } else { &only };
        let run = scenario.map_or_else(|| Box::pin(story::tell(allowed)) as _, |it| (it.play)());
        let report = report::run_seed(*seeds.start(), run, trace);
        eprint!("{}", serde_json::to_string(&report).expect("a report is plain data"));
        exit_at_once();
    }
    let mut flags: Vec<String> = only.iter().map(|fault| format!("--only={fault:?}")).collect();
    flags.extend(scenario.map(|scenario| format!("--scenario={}", scenario.name)));
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = jobs.map_or_else(cores, usize::from);
    let batch = Batch { seeds, jobs, runs_twice: twice, shows_trace: trace, flags };
    if batch.run() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// An ordinary exit would drop the simulated processes, which then use a world that is half gone.
#[allow(unsafe_code)]
fn exit_at_once() -> ! {
    // SAFETY: It takes no pointer, and never returns.
    unsafe { libc::_exit(0) }
}
