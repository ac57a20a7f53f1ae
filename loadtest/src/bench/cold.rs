//! Reads that must go to the disk.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use rustix::fs::{Advice, major, minor};

use super::race::{Entrant, race};
use super::server::Server;
use super::wrk::Load;
use super::{Compare, fio, hayloft};

const BYTES: usize = 64 << 10;
const OBJECTS: usize = 50_000;

pub fn evict(file: &Path) -> Result<()> {
    Ok(rustix::fs::fadvise(File::open(file)?, 0, None, Advice::DontNeed)?)
}

/// The reads and the KiB that the device under `file` has done so far.
pub fn device_reads(file: &Path) -> Result<[f64; 2]> {
    let device = file.metadata()?.dev();
    let stats =
        std::fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(device), minor(device)));
    let stats = stats.context("--scratch is not on a block device")?;
    let fields: Vec<f64> =
        stats.split_whitespace().take(3).map(str::parse).collect::<Result<_, _>>()?;
    Ok([fields[0], fields[2] / 2.0])
}

/// Fills a server, and reports what one read costs the disk. Also returns its volume's file.
async fn prepare(name: &str, compare: &Compare, folder: &Path) -> Result<(Server, Load, PathBuf)> {
    let count = compare.scaled(OBJECTS);
    let (server, _) = hayloft::serve(compare, &folder.join(name), &["--cache-size=0"]).await?;
    let mut addresses = hayloft::addresses(&hayloft::fill(&server, count, BYTES).await?);
    fastrand::Rng::with_seed(1).shuffle(&mut addresses);
    let file = folder.join(name).join("volumes/1.hay");

    let sample = &addresses[..count.div_ceil(50)];
    let missing: Vec<String> =
        (0..sample.len()).map(|at| format!("/blobs/1/{:x}/1", 1 << 40 | at)).collect();
    say!("Cold GET of 64 KiB, for a random 2% of {count} objects in {name}");
    for (name, paths, status) in [("a photo", sample, 200), ("a missing photo", &missing, 404)] {
        evict(&file)?;
        let before = device_reads(&file)?;
        for path in paths {
            let response = hayloft::request(Method::GET, server.url() + path).send().await?;
            ensure!(response.status() == status && response.bytes().await.is_ok(), "a read failed");
        }
        let after = device_reads(&file)?;
        let [reads, kib] = [0, 1].map(|at| (after[at] - before[at]) / paths.len() as f64);
        say!("  {name:40}{reads:8.3} disk reads {kib:6.1} KiB");
    }

    Ok((server, Load::reads_in_order(folder, &addresses)?, file))
}

pub async fn measure(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let count = compare.scaled(OBJECTS);
    let mut builds = Vec::new();
    for (name, build) in compare.builds() {
        builds.push((name, prepare(name, &build, folder.path()).await?));
    }
    // A round is one second, so that it ends before any photo comes round again.
    let cold = |(server, load, file): &(Server, Load, PathBuf)| {
        let round = evict(file).and_then(|()| load.run(&[server], 1))?;
        ensure!(
            round.per_second < count as f64 || compare.scale < 100.0,
            "photos were read twice; raise --scale"
        );
        Ok(round)
    };
    let options =
        "--readonly --rw=randread --bs=64k --direct=1 --ioengine=libaio --iodepth=32 --time_based";
    let mut entrants: Vec<_> =
        builds.iter().map(|(name, build)| Entrant::new(*name, move || cold(build))).collect();
    entrants.push(Entrant::yardstick("fio", || fio::run(&builds[0].1.2, options, BYTES, 1)));
    race(compare, "Cold GET of 64 KiB, 32 at a time", entrants)
}
