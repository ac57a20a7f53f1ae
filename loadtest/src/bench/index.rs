//! The index's resident memory, as written by the engine and as loaded by a real Store.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use hayloft_common::ids::{Alternate, ClusterId, Cookie, Epoch, NeedleId, NodeId, VolumeId};
use hayloft_common::membership::Membership;
use hayloft_common::needle::{Part, Upload};
use hayloft_common::units::{GIB, Timestamp};
use hayloft_volumes::{Descriptors, OsDisk, Owner, Volume, Write, create_folder};

use super::hollow_disk::HollowDisk;
use super::server::{Server, free_address, memory_bytes};
use super::{Bench, hayloft, median};

const CACHES: usize = 8;
const IDS_PER_LEASE: u64 = 4096;
const BATCH_NEEDLES: u64 = 64;
const VOLUME_BYTES: u64 = 32 * GIB;
const PHOTO_BYTES_MIN: f64 = 4096.0;
const PHOTO_BYTES_MAX: f64 = 262_144.0;
const STARTS: usize = 5;

#[derive(clap::Args)]
pub struct Index {
    #[arg(long, default_value = "10000000", value_parser = clap::value_parser!(u64).range(1000..=1_000_000_000))]
    needles: u64,
    #[command(flatten)]
    bench: Bench,
}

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
}

impl Index {
    pub async fn run(self) -> Result<()> {
        let folder = self.bench.folder()?;
        let (empty, full) = (folder.path().join("empty"), folder.path().join("full"));
        let resident = || memory_bytes(std::process::id(), "RssAnon");
        let before = resident()?;
        let volumes = write(&full.join("volumes"), self.needles)?;
        let per_needle = |bytes: f64| bytes / self.needles as f64;
        println!("Index of {} needles in {} volumes", self.needles, volumes.len());
        println!("  as written          {:6.1} bytes a needle", per_needle(resident()? - before));
        volumes.iter().try_for_each(Volume::close)?;

        let (base, loaded) = (self.start_store(&empty).await?, self.start_store(&full).await?);
        println!(
            "  after a restart     {:6.1} bytes a needle",
            per_needle(loaded.resident_bytes - base.resident_bytes)
        );
        println!(
            "  at the start's peak {:6.1} bytes a needle",
            per_needle(loaded.peak_bytes - base.peak_bytes)
        );
        println!(
            "  start to serving    {:6.3} s, against {:.3} s when empty",
            loaded.seconds, base.seconds
        );
        Ok(())
    }

    async fn start_store(&self, data: &Path) -> Result<Start> {
        let mut starts = Vec::new();
        for _ in 0..STARTS {
            // It is its own Directory, which refuses it: opening volumes needs none.
            let address = free_address()?;
            let mut command = hayloft::command(&self.bench.binary()?, "store");
            command.args([format!("--listen={address}"), format!("--directory=http://{address}")]);
            let began = Instant::now();
            let store = Server::start(command.arg("--data").arg(data), address, "/healthz").await?;
            let seconds = began.elapsed().as_secs_f64();
            starts.push([
                seconds,
                memory_bytes(store.id(), "VmRSS")?,
                memory_bytes(store.id(), "VmHWM")?,
            ]);
        }
        let [seconds, resident_bytes, peak_bytes] =
            [0, 1, 2].map(|at| median(starts.iter().map(|it| it[at]).collect()));
        Ok(Start { seconds, resident_bytes, peak_bytes })
    }
}

/// Photo sizes are spread evenly on a logarithmic scale.
fn write(folder: &Path, needles: u64) -> Result<Vec<Volume>> {
    create_folder(folder)?;
    let disk = Arc::new(HollowDisk(OsDisk::new(folder, Descriptors::new(64))));
    let (owner, epoch) = (Owner { cluster: ClusterId(1), node: NodeId(1) }, Epoch(1));
    let (mut random, filler) =
        (fastrand::Rng::with_seed(1), Bytes::from(vec![0; PHOTO_BYTES_MAX as usize]));
    let (mut volumes, mut left) = (Vec::new(), needles);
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
                let (id, keyed) = (leases.take(random.usize(..CACHES)), random.bool());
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
