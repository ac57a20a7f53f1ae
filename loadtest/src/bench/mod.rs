//! Benchmarks that start their own servers. Linux only: they pin processes and read `/proc`.

mod background;
mod catalog;
mod cold;
mod disks;
mod fio;
mod hayloft;
mod hollow_disk;
mod index;
mod nginx;
mod origin;
mod race;
mod reads;
mod s3;
mod seaweedfs;
mod server;
mod stripes;
mod writes;
mod wrk;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tempfile::TempDir;

pub use self::index::Fill;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// Warm reads, from the page cache and the memory cache, by address and by key
    Warm,
    /// Warm reads through a separate Cache and Store
    Proxy,
    /// Reads from the disk
    Cold,
    /// Durable uploads
    Writes,
    /// Three replicas against one
    Replicas,
    /// Read latency during compaction and scrubbing
    Background,
    /// The hit rates of both admission policies
    Policies,
    /// The index's memory, and the time to restart
    Index,
    /// Rendering, a large blob and stalled clients
    Origin,
    /// Reads by key against reads by address, among a million keys
    Keys,
    /// Ten million keys against one million
    Catalog,
    /// Two data folders: uploads, memory, and the loss of a database
    Disks,
    /// An S3 object of 5 GiB
    S3Object,
    /// S3 listings of a million keys, and a key with 100,000 versions
    S3Buckets,
    /// The room that stripes take, their reads, and the speed of encoding and rebuilding
    Stripes,
}

#[derive(Clone, clap::Args)]
pub struct Compare {
    /// What to measure [default: all]
    rows: Vec<Row>,
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one round on one server
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// Use this percentage of the usual amounts of data
    #[arg(long, value_name = "PERCENT", default_value = "100")]
    scale: f64,
    /// The hayloft binary. By default, the one beside this program
    #[arg(long, value_name = "FILE")]
    hayloft: Option<PathBuf>,
    /// Another hayloft binary, such as an earlier release, to measure as well
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// SeaweedFS's Rust volume server, to measure as well
    #[arg(long, value_name = "FILE")]
    seaweedfs: Option<PathBuf>,
    /// Where to make the temporary folder, on the disk to measure
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    scratch: PathBuf,
}

impl Compare {
    pub async fn run(self) -> Result<()> {
        ensure!((0.001..=1000.0).contains(&self.scale), "--scale is from 0.001 to 1000");
        for row in if self.rows.is_empty() { Row::value_variants() } else { &self.rows } {
            match row {
                Row::Warm => reads::warm(&self).await,
                Row::Proxy => reads::proxied(&self).await,
                Row::Cold => cold::measure(&self).await,
                Row::Writes => writes::measure(&self).await,
                Row::Replicas => writes::replicated(&self).await,
                Row::Background => background::latency(&self).await,
                Row::Policies => background::hit_rates(&self).await,
                Row::Index => index::measure(&self).await,
                Row::Origin => origin::measure(&self).await,
                Row::Keys => catalog::keys(&self).await,
                Row::S3Object => s3::large_object(&self).await,
                Row::S3Buckets => s3::large_buckets(&self).await,
                Row::Stripes => stripes::measure(&self).await,
                Row::Disks => disks::measure(&self).await,
                Row::Catalog => catalog::measure(&self).await,
            }?;
        }
        Ok(())
    }

    fn scaled(&self, count: usize) -> usize {
        ((count as f64 * self.scale / 100.0) as usize).max(8)
    }

    fn binary(&self) -> Result<PathBuf> {
        let binary =
            self.hayloft.clone().unwrap_or(std::env::current_exe()?.with_file_name("hayloft"));
        ensure!(binary.is_file(), "there is no {}; run `cargo build --release`", binary.display());
        Ok(binary)
    }

    /// Each Hayloft to measure: its name, and these settings with its binary.
    fn builds(&self) -> Vec<(&'static str, Self)> {
        let baseline = self
            .baseline
            .clone()
            .map(|binary| ("Baseline", Self { hayloft: Some(binary), ..self.clone() }));
        [("Hayloft", self.clone())].into_iter().chain(baseline).collect()
    }

    fn folder(&self) -> Result<TempDir> {
        let mut folder = tempfile::Builder::new();
        let folder = folder.prefix("hayloft-bench-").permissions(PermissionsExt::from_mode(0o755));
        folder
            .tempdir_in(&self.scratch)
            .with_context(|| format!("cannot write in {}", self.scratch.display()))
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The same bytes for every server.
fn object(number: usize, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(number as u64).fill(&mut data);
    data
}
