//! Stripes: the room that they take, their reads, and what making and rebuilding them costs.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::units::ByteSize;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::api::{Nodes, Photo, StripeInfo, Stripes};
use reqwest::Method;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::cold::{device_reads, evict};
use super::hayloft::{self, load_test, request, send};
use super::race::{Entrant, race};
use super::server::{Server, memory_bytes};
use super::wrk::Load;
use super::{Compare, median};

const BYTES: usize = 64 << 10;
const PHOTOS_PER_VOLUME: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(600);

/// A `serve` with a folder for each file of a stripe, and photos that fill one stripe.
struct Rig {
    folder: TempDir,
    flags: Vec<String>,
    server: Server,
    admin: String,
    photos: Vec<Photo>,
}

impl Rig {
    async fn fill(
        compare: &Compare,
        members: usize,
        rows: usize,
        per_volume: usize,
    ) -> Result<Self> {
        let folder = compare.folder()?;
        let per_volume = compare.scaled(per_volume).max(16);
        let mut flags = vec![
            "--cache-size=0".to_owned(),
            "--replicas=1".into(),
            format!("--erasure={members}+{rows}"),
            format!("--volume-size={}", per_volume * BYTES),
        ];
        flags.extend(
            (1..members + rows)
                .map(|disk| format!("--data={}", folder.path().join(disk.to_string()).display())),
        );
        let (server, admin) = Self::serve(compare, &folder, &flags, &[]).await?;
        // Every folder takes uploads, and a volume shares its last ones with the next. This many fill at least a stripe's worth.
        let photos =
            hayloft::fill(&server, (members + rows) * per_volume * 7 / 5 + 64, BYTES).await?;
        Ok(Self { folder, flags, server, admin, photos })
    }

    async fn serve(
        compare: &Compare,
        folder: &TempDir,
        flags: &[String],
        more: &[&str],
    ) -> Result<(Server, String)> {
        let flags: Vec<&str> =
            flags.iter().map(String::as_str).chain(more.iter().copied()).collect();
        hayloft::serve(compare, &folder.path().join("0"), &flags).await
    }

    async fn restart(self, compare: &Compare, more: &[&str]) -> Result<Self> {
        drop(self.server);
        let (server, admin) = Self::serve(compare, &self.folder, &self.flags, more).await?;
        Ok(Self { server, admin, ..self })
    }

    async fn ask<T: DeserializeOwned>(&self, what: &str) -> Result<T> {
        Ok(serde_json::from_slice(
            &send(request(Method::GET, format!("{}/admin/{what}", self.admin))).await?,
        )?)
    }

    async fn wait_until<T: DeserializeOwned>(
        &self,
        what: &str,
        holds: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let began = Instant::now();
        loop {
            let found = self.ask(what).await?;
            if holds(&found) {
                return Ok(found);
            }
            ensure!(began.elapsed() < PATIENCE, "the stripe never became as it should");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn wait_for_stripe(&self, losses_left: usize) -> Result<StripeInfo> {
        let is_it = |stripe: &StripeInfo| stripe.losses_left == losses_left as i32;
        Ok(self
            .wait_until("stripes", |it: &Stripes| it.stripes.first().is_some_and(is_it))
            .await?
            .stripes
            .remove(0))
    }

    async fn is_doing(&self, doing: &str) -> Result<bool> {
        Ok(self.ask::<serde_json::Value>("status").await?["jobs"].to_string().contains(doing))
    }

    fn files(&self) -> Vec<PathBuf> {
        let folders = std::fs::read_dir(self.folder.path()).into_iter().flatten().flatten();
        folders
            .flat_map(|it| std::fs::read_dir(it.path().join("volumes")))
            .flatten()
            .flatten()
            .map(|it| it.path())
            .collect()
    }

    /// Takes away the folder of the stripe's first member.
    async fn lose_a_member(&self, stripe: &StripeInfo) -> Result<PathBuf> {
        let nodes: Nodes = self.ask("nodes").await?;
        let folder = nodes
            .nodes
            .into_iter()
            .find(|node| Some(node.id) == stripe.holders[0])
            .and_then(|node| node.folder)
            .context("it has no folder")?;
        let gone = self.folder.path().join("gone");
        std::fs::rename(&folder, &gone)?;
        self.wait_for_stripe(stripe.parity.len() - 1).await?;
        std::fs::remove_dir_all(gone)?;
        Ok(folder.into())
    }

    fn addresses(&self, is_wanted: impl Fn(VolumeId) -> bool) -> Vec<String> {
        self.photos
            .iter()
            .filter(|photo| is_wanted(photo.volume))
            .map(|photo| photo.address.clone())
            .collect()
    }

    /// One read at a time, from the disk. The disk's figures need a block device.
    async fn report_cold_reads(&self, name: &str, addresses: &[String]) -> Result<()> {
        for file in &self.files() {
            _ = evict(file);
        }
        let sample: Vec<&String> = addresses.iter().step_by(7).collect();
        let before = device_reads(self.folder.path());
        let began = Instant::now();
        for path in &sample {
            send(request(Method::GET, self.server.url() + path)).await?;
        }
        let each = |total: f64| total / sample.len() as f64;
        let disk = before.and_then(|before| {
            device_reads(self.folder.path()).map(|after| {
                format!(
                    " {:6.2} disk reads {:6.1} KiB",
                    each(after[0] - before[0]),
                    each(after[1] - before[1])
                )
            })
        });
        say!(
            "  {name:40}{:8.3} ms{}",
            each(began.elapsed().as_secs_f64() * 1e3),
            disk.unwrap_or_default()
        );
        Ok(())
    }

    fn report_work(&self, name: &str, bytes: u64, cpu_before: Duration) -> Result<()> {
        let seconds = (self.server.cpu_time()? - cpu_before).as_secs_f64().max(0.01);
        let peak = memory_bytes(self.server.id(), "VmHWM")?;
        say!(
            "  {name:40}{:8.0} MB for each second of CPU, at most {:.0} MiB resident",
            bytes as f64 / 1e6 / seconds,
            peak / MIB as f64
        );
        Ok(())
    }
}

pub async fn measure(compare: &Compare) -> Result<()> {
    costs(compare, 4, 2, PHOTOS_PER_VOLUME).await?;
    costs(compare, 10, 4, PHOTOS_PER_VOLUME / 4).await?;
    latency(compare).await
}

async fn costs(compare: &Compare, members: usize, rows: usize, per_volume: usize) -> Result<()> {
    let rig = Rig::fill(compare, members, rows, per_volume).await?;
    // An index that is being written may be gone by now.
    for mut file in rig.files().into_iter().flat_map(std::fs::File::open) {
        std::io::copy(&mut file, &mut std::io::sink())?;
    }
    let rig = rig.restart(compare, &["--warm-after=0s", "--copy-rate=100GiB"]).await?;
    let cpu_before = rig.server.cpu_time()?;
    let stripe = rig.wait_for_stripe(rows).await?;
    say!("A stripe of {members}+{rows}, with {} of 64 KiB photos", ByteSize(stripe.bytes));
    rig.report_work("sealing, verifying and encoding", stripe.bytes, cpu_before)?;

    tokio::time::sleep(Duration::from_secs(3)).await;
    let first = stripe.volumes[0];
    let is_member = |id: VolumeId| stripe.volumes.contains(&id);
    let is_its = |file: &PathBuf| {
        file.file_name().and_then(|it| it.to_str()).is_some_and(|name| {
            name.starts_with(&stripe.id.to_string())
                || name.split('.').next().and_then(|id| id.parse().ok()).is_some_and(is_member)
        })
    };
    let stored: u64 = rig
        .files()
        .into_iter()
        .filter(is_its)
        .flat_map(|file| file.metadata())
        .map(|it| it.blocks() * 512)
        .sum();
    say!(
        "  {:40}{:8.3}",
        "bytes on disk for each byte of photos",
        stored as f64 / (rig.addresses(is_member).len() * BYTES) as f64
    );

    let lost = rig.addresses(|id| id == first);
    let kept = rig.addresses(|id| id == stripe.volumes[1]);
    rig.report_cold_reads("a cold read", &lost).await?;
    let folder = rig.lose_a_member(&stripe).await?;
    rig.report_cold_reads("a cold read, degraded", &lost).await?;
    if members == 4 {
        // With a folder away, no stripe can take these.
        let plain = hayloft::fill_after(&rig.server, rig.photos.len(), kept.len(), BYTES).await?;
        let plain = hayloft::addresses(&plain);
        let [plain, kept, lost] =
            [plain, kept, lost].map(|paths| Load::reads(rig.folder.path(), &paths));
        let loads = [plain?, kept?, lost?];
        let run = |load: &Load| load.run(&[&rig.server], compare.seconds);
        let entrants = vec![
            Entrant::yardstick("not striped", || run(&loads[0])),
            Entrant::new("striped", || run(&loads[1])),
            Entrant::new("degraded", || run(&loads[2])),
        ];
        race(compare, "Warm GET of 64 KiB, 4+2", entrants)?;
    }
    let cpu_before = rig.server.cpu_time()?;
    std::fs::create_dir(folder)?;
    rig.wait_for_stripe(rows).await?;
    rig.report_work("rebuilding, by the bytes that it reads", stripe.bytes, cpu_before)
}

async fn latency(compare: &Compare) -> Result<()> {
    let rig = Rig::fill(compare, 4, 2, PHOTOS_PER_VOLUME * 2).await?;
    let saved = rig.folder.path().join("photos").display().to_string();
    let photos = format!("--photos={}", compare.scaled(2000));
    let seconds = format!("--seconds={}", compare.seconds);
    let peak =
        load_test(&rig.server, &["read", &photos, &seconds, "--save", &saved])?.operations["read"]
            .per_second;
    let rate = format!("--rate={:.0}", peak / 2.0);
    let p99 = |rig: &Rig| {
        anyhow::Ok(
            load_test(&rig.server, &["read", &photos, &seconds, &rate, "--reuse", &saved])?
                .operations["read"]
                .at(99.0),
        )
    };
    let quiet = median((0..compare.rounds).map(|_| p99(&rig)).collect::<Result<_>>()?);
    say!(
        "Read p99 of 64 KiB on six folders, in an open loop at half of the harness's peak of {peak:.0} a second"
    );
    say!("  {:40}{quiet:8.2} ms", "no background work");
    let during = async |rig: &Rig, doing: &str| {
        // At a small scale the work is over before it can be seen.
        if compare.scale >= 100.0 {
            rig.wait_until("status", |it: &serde_json::Value| {
                it["jobs"].to_string().contains(doing)
            })
            .await?;
        }
        let mut slowest = vec![p99(rig)?];
        while let next = p99(rig)?
            && rig.is_doing(doing).await?
        {
            slowest.push(next);
        }
        let slowest = median(slowest);
        say!("  {doing:40}{slowest:8.2} ms {:6.2}×", slowest / quiet);
        anyhow::Ok(())
    };
    let rig = rig.restart(compare, &["--warm-after=0s"]).await?;
    p99(&rig)?;
    during(&rig, "encoding stripe").await?;
    let stripe = rig.wait_for_stripe(2).await?;
    // The reads' own photos have one copy, so a member's file is taken and its folder left.
    let is_member = |file: &PathBuf| {
        file.ends_with(format!("{}.hay", stripe.volumes[0]))
            && file.metadata().is_ok_and(|it| it.len() > stripe.bytes / 8)
    };
    rig.files().into_iter().filter(is_member).try_for_each(std::fs::remove_file)?;
    during(&rig.restart(compare, &["--warm-after=0s"]).await?, "rebuilding volume").await
}
