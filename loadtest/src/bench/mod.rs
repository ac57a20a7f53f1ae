//! Benchmarks that start their own servers. Linux only: they pin processes and read `/proc`.

mod compare;
mod hayloft;
mod hollow_disk;
mod index;
mod nginx;
mod server;
mod wrk;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use compare::Compare;
pub use index::Index;

#[derive(clap::Args)]
struct Bench {
    /// The hayloft binary. By default, the one beside this program
    #[arg(long, value_name = "FILE")]
    hayloft: Option<PathBuf>,
    /// Where to make the temporary folder, on the disk to measure
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    scratch: PathBuf,
}

impl Bench {
    fn binary(&self) -> Result<PathBuf> {
        let binary =
            self.hayloft.clone().unwrap_or(std::env::current_exe()?.with_file_name("hayloft"));
        ensure!(binary.is_file(), "there is no {}; run `cargo build --release`", binary.display());
        Ok(binary)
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
