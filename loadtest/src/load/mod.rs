//! The load-test harness, for any Hayloft URL.

mod driver;
mod html;
mod pacing;
mod photos;
mod report;
mod workload;

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use hayloft_common::model::units::ByteSize;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::driver::{Driver, Target};
use self::pacing::{Step, drive};
use self::photos::{Acknowledged, Life};
pub use self::report::Report;
use self::workload::{Generator, Operation, Workload};

/// For work that is bounded by its count.
const TIME_MAX: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub struct Run {
    #[arg(default_value = "site")]
    workload: Workload,
    #[command(flatten)]
    target: Target,
    /// Stop after this long [default: 10, unless it is bounded by --requests or a trace]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: Option<u64>,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    requests: Option<usize>,
    /// Requests in flight at most
    #[arg(long, value_name = "N", default_value = "32", value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// Send this many a second, and count latency from when each was due [default: a closed loop]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// Photos to upload first, for a workload that reads
    #[arg(long, value_name = "N", default_value = "1000")]
    photos: usize,
    /// Of each photo
    #[arg(long, default_value = "64KiB")]
    size: ByteSize,
    /// Upload and read under keys that start with this [default: by address]
    #[arg(long, value_name = "TEXT")]
    key_prefix: Option<hayloft_common::model::key::Key>,
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Write the operations to a trace
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Take the operations, and their timetable, from a trace
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rate", "photos", "size", "seed"])]
    replay: Option<PathBuf>,
    /// Save what was acknowledged, for `verify` or --reuse
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Start with the photos that an earlier run saved
    #[arg(long, value_name = "FILE")]
    reuse: Option<PathBuf>,
    /// Delete its photos afterwards, those of --reuse too, without keeping them in the trash
    #[arg(long, conflicts_with = "save")]
    clean_up: bool,
    /// Write a report to look at
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
}

fn read_lines<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut items = Vec::new();
    for (at, line) in BufReader::new(file).lines().enumerate() {
        let parse = || {
            let line = line?;
            let line = line.trim_start_matches('\u{feff}').trim();
            anyhow::Ok((!line.is_empty()).then(|| serde_json::from_str(line)).transpose()?)
        };
        items.extend(
            parse()
                .with_context(|| format!("line {} of {} is malformed", at + 1, path.display()))?,
        );
    }
    Ok(items)
}

fn create(path: &Option<PathBuf>) -> Result<Option<BufWriter<File>>> {
    let create = |path: &PathBuf| {
        File::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    Ok(path.as_ref().map(create).transpose()?.map(BufWriter::new))
}

fn write_lines<T: Serialize>(file: Option<BufWriter<File>>, items: &[T]) -> Result<()> {
    let Some(mut file) = file else { return Ok(()) };
    items
        .iter()
        .try_for_each(|item| anyhow::Ok(writeln!(file, "{}", serde_json::to_string(item)?)?))?;
    Ok(file.flush()?)
}

async fn clean_up(driver: &Driver) -> Result<()> {
    let outcomes = futures_util::stream::iter(driver.photos.acknowledged())
        .map(|photo| driver.purge(photo))
        .buffer_unordered(32);
    let left = outcomes.filter(|is_gone| std::future::ready(!is_gone)).count().await;
    anyhow::ensure!(left == 0, "{left} photos could not be deleted");
    Ok(())
}

type Steps = Box<dyn Iterator<Item = Step> + Send>;

impl Run {
    /// The preload, and what is measured.
    fn steps(&self, known: &[Acknowledged]) -> Result<(Vec<Step>, Steps)> {
        if let Some(path) = &self.replay {
            let (preload, measured): (_, Vec<Step>) =
                read_lines(path)?.into_iter().partition(|step: &Step| step.preload);
            return Ok((preload, Box::new(measured.into_iter())));
        }
        let live = known.iter().filter(|photo| photo.life == Life::Stored).map(|photo| photo.id);
        let mut generator =
            Generator::new(self.workload, self.size.0 as usize, self.seed, live.collect());
        let preload = generator.preload(self.photos).into_iter().map(|operation| Step {
            at: None,
            preload: true,
            operation,
        });
        let rate = self.rate;
        let step = move |(operation, n): (Operation, u64)| Step {
            at: rate.map(|rate| n * 1_000_000 / rate),
            preload: false,
            operation,
        };
        Ok((preload.collect(), Box::new(generator.zip(0..).map(step))))
    }

    fn title(&self) -> String {
        let what = self.replay.as_ref().map_or_else(
            || format!("{:?} workload of {}", self.workload, self.size),
            |path| path.display().to_string(),
        );
        let pace = self.rate.map_or_else(String::new, |rate| format!(" at {rate} a second"));
        format!("{what}{pace}, {} connections to {}", self.connections, self.target.url)
    }

    pub async fn run(self) -> Result<()> {
        let prefix = self.key_prefix.as_ref().map(ToString::to_string);
        let driver = Arc::new(Driver::new(&self.target, self.target.token()?, prefix)?);
        let known: Vec<Acknowledged> =
            self.reuse.as_deref().map(read_lines).transpose()?.unwrap_or_default();
        let (preload, measured) = self.steps(&known)?;
        for photo in known {
            driver.photos.settle(photo.id, Some(photo));
        }
        let trace_file = create(&self.record)?;
        let saved_file = create(&self.save)?;
        let html_file = create(&self.html)?;

        let trace = Arc::new(Mutex::new(preload.clone()));
        let is_recording = self.record.is_some();
        let connections = self.connections.into();
        drive(&driver, preload.into_iter(), connections, TIME_MAX, "uploading")
            .await?
            .into_report(String::new())
            .verdict(true)?;
        let recorder = trace.clone();
        let measured = measured.take(self.requests.unwrap_or(usize::MAX));
        let measured =
            measured.inspect(move |step| recorder.lock().extend(is_recording.then_some(*step)));
        let usual_time = if self.requests.is_some() || self.replay.is_some() {
            TIME_MAX
        } else {
            Duration::from_secs(10)
        };
        let time_max = self.seconds.map_or(usual_time, Duration::from_secs);
        let report = drive(&driver, measured, connections, time_max, "measuring")
            .await?
            .into_report(self.title());

        write_lines(trace_file, &trace.lock())?;
        write_lines(saved_file, &driver.photos.acknowledged())?;
        html_file
            .map(|mut file| {
                file.write_all(html::page(&report).as_bytes()).and_then(|()| file.flush())
            })
            .transpose()?;
        say!("{}", if self.json { serde_json::to_string_pretty(&report)? } else { report.table() });
        if self.clean_up {
            clean_up(&driver).await?;
        }
        report.verdict(false)
    }
}

#[derive(clap::Args)]
pub struct Verify {
    /// From `run --save`
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

impl Verify {
    pub async fn run(self) -> Result<()> {
        let driver = Arc::new(Driver::new(&self.target, String::new(), None)?);
        let mut reads = Vec::new();
        for photo in read_lines::<Acknowledged>(&self.file)? {
            let operations = (0..photo.sizes).map(|size| Operation::Read {
                photo: photo.id,
                size,
                via_cdn: false,
            });
            reads.extend(operations.map(|operation| Step { at: None, preload: false, operation }));
            driver.photos.settle(photo.id, Some(photo));
        }
        anyhow::ensure!(!reads.is_empty(), "{} lists no photo", self.file.display());
        let tally = drive(&driver, reads.into_iter(), 32, TIME_MAX, "verifying").await?;
        let report = tally.into_report(format!("Verifying {}", self.file.display()));
        say!("{}", report.table());
        report.verdict(true)
    }
}
