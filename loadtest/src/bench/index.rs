//! The index's resident memory, as written by the engine and as loaded by a real Store.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use hayloft_common::model::ids::{Alternate, ClusterId, Cookie, Epoch, NeedleId, NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::needle::{Part, Upload};
use hayloft_common::model::units::{GIB, Timestamp};
use hayloft_common::runtime::disk::{Descriptors, OsDisk, create_folder};
use hayloft_volumes::{Owner, Volume, Write};

use super::hollow_disk::HollowDisk;
use super::server::{free_address, memory_bytes, output_of};
use super::{Compare, hayloft, median};

const CACHES: usize = 8;
const IDS_PER_LEASE: u64 = 4096;
const BATCH_NEEDLES: u64 = 64;
const VOLUME_BYTES: u64 = 32 * GIB;
const PHOTO_BYTES_MIN: f64 = 4096.0;
const PHOTO_BYTES_MAX: f64 = 262_144.0;
const STARTS: usize = 15;

/// Ids as they reach a volume from several Caches, each working through leases of its own.
struct Leases {
    held: [Range<u64>; CACHES],
    next: u64,
}

impl Leases {
    fn take(&mut self, cache: usize) -> NeedleId {
        if self.held[cache].is_empty() {
            self.held[cache] = self.next..self.next + IDS_PER_LEASE;
            self.next += IDS_PER_LEASE;
        }
        NeedleId(self.held[cache].next().unwrap_or_default())
    }
}

struct Start {
    seconds: f64,
    resident_bytes: f64,
    peak_bytes: f64,
    read_bytes: f64,
}

pub async fn measure(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let base = start_store(compare, &folder.path().join("empty")).await?;
    say!("Index, above a Store with no volume, which starts in {:.3} s", base.seconds);
    for needles in [10_000_000, 1_000_000].map(|needles| compare.scaled(needles)) {
        let data = folder.path().join(needles.to_string());
        let mut fill = Command::new(std::env::current_exe()?);
        let said = output_of(fill.arg("fill").arg(data.join("volumes")).arg(needles.to_string()))?;
        let (volumes, written_bytes): (usize, f64) = serde_json::from_str(&said)?;
        let loaded = start_store(compare, &data).await?;

        let [written, resident, peak, nanoseconds] = [
            written_bytes,
            loaded.resident_bytes - base.resident_bytes,
            loaded.peak_bytes - base.peak_bytes,
            (loaded.seconds - base.seconds) * 1e9,
        ]
        .map(|figure| figure / needles as f64);
        say!("  {needles} needles in {volumes} volumes");
        say!(
            "    bytes a needle: {written:.1} as written, {resident:.1} after a restart, {peak:.1} at its peak"
        );
        say!(
            "    restart: {:.3} s, or {nanoseconds:.1} ns a needle; it read {:.0} KiB besides index files",
            loaded.seconds,
            loaded.read_bytes / 1024.0
        );
    }
    Ok(())
}

/// Runs as a process of its own, where no memory that was freed before can hide what it takes.
#[derive(clap::Args)]
pub struct Fill {
    folder: PathBuf,
    needles: u64,
}

impl Fill {
    pub fn run(self) -> Result<()> {
        let resident = || memory_bytes(std::process::id(), "RssAnon");
        let before = resident()?;
        let volumes = write(&self.folder, self.needles)?;
        say!("[{}, {}]", volumes.len(), resident()? - before);
        Ok(volumes.iter().try_for_each(Volume::close)?)
    }
}

async fn start_store(compare: &Compare, data: &Path) -> Result<Start> {
    let mut starts = Vec::new();
    for _ in 0..STARTS {
        // Opening volumes needs no Directory.
        let nobody = format!("--directory=http://{}", free_address()?);
        let began = Instant::now();
        let store = hayloft::start(compare, &["store", &nobody], Some(data), "/healthz").await?;
        let seconds = began.elapsed().as_secs_f64();
        // Index files are mapped, so they do not count here.
        let io = std::fs::read_to_string(format!("/proc/{}/io", store.id()))?;
        let read_bytes = io.split_whitespace().nth(1).unwrap_or_default().parse()?;
        starts.push([
            seconds,
            memory_bytes(store.id(), "VmRSS")?,
            memory_bytes(store.id(), "VmHWM")?,
            read_bytes,
        ]);
    }
    let [seconds, resident_bytes, peak_bytes, read_bytes] =
        [0, 1, 2, 3].map(|at| median(starts.iter().map(|it| it[at]).collect()));
    Ok(Start { seconds, resident_bytes, peak_bytes, read_bytes })
}

/// Photo sizes are spread evenly on a logarithmic scale.
fn write(folder: &Path, needles: u64) -> Result<Vec<Volume>> {
    create_folder(folder)?;
    let disk = Arc::new(HollowDisk(OsDisk::new(folder, Descriptors::new(64))));
    let owner = Owner { cluster: ClusterId(1), node: NodeId(1) };
    let epoch = Epoch(1);
    let mut random = fastrand::Rng::with_seed(1);
    let filler = Bytes::from(vec![0; PHOTO_BYTES_MAX as usize]);
    let mut volumes = Vec::new();
    let mut left = needles;
    while left > 0 {
        let membership = Membership { epoch, capacity_bytes: u64::MAX, ..Membership::default() };
        let volume =
            Volume::create(disk.clone(), VolumeId(volumes.len() as u32 + 1), owner, membership)?;
        let mut leases = Leases { held: Default::default(), next: IDS_PER_LEASE };
        while left > 0 && volume.usage().bytes < VOLUME_BYTES {
            let upload = |_| {
                let bytes =
                    PHOTO_BYTES_MIN * (PHOTO_BYTES_MAX / PHOTO_BYTES_MIN).powf(random.f64());
                let data = filler.slice(..bytes as usize);
                let parts =
                    vec![Part { alternate: Alternate::ORIGINAL, metadata: Bytes::new(), data }];
                let id = leases.take(random.usize(..CACHES));
                let keyed = random.bool();
                Write::Append(
                    epoch,
                    vec![Upload {
                        id,
                        cookie: Cookie(1),
                        created: Timestamp(1),
                        expires: None,
                        keyed,
                        parts,
                    }],
                )
            };
            let batch: Vec<Write> = (0..left.min(BATCH_NEEDLES)).map(upload).collect();
            volume.commit(&batch).into_iter().try_for_each(|outcome| outcome.map(drop))?;
            left -= batch.len() as u64;
        }
        volumes.push(volume);
    }
    Ok(volumes)
}
