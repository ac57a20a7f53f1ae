//! What this node says of itself: to the Directory, and to Prometheus.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::usage::Usage;
use hayloft_common::protocol::store::{DiskReport, GivenFolder, StoreReport, VolumeReport};
use hayloft_common::protocol::stripes::{ParityReport, StripingReport};
use hayloft_common::runtime::jobs::{JobStatus, Runner};
use hayloft_common::runtime::metrics::Page;

use super::clock::Reading;
use super::disk::HostDisk;
use super::host::Host;
use crate::config::Config;
use crate::mounts;

pub struct Reports {
    host: Arc<Host>,
    runner: Runner,
    compact_at_percent: u64,
    given_folders: Vec<GivenFolder>,
    run: u64,
    sequence: AtomicU64,
}

impl Reports {
    pub fn new(host: Arc<Host>, runner: Runner, config: &Config) -> Self {
        let several = config.given_folders.iter().filter(|_| config.given_folders.len() > 1);
        let given_folders = several
            .map(|path| GivenFolder {
                path: path.display().to_string(),
                label: mounts::label(path),
            })
            .collect();
        Self {
            host,
            runner,
            compact_at_percent: config.compact_at_percent,
            given_folders,
            run: random_u64(),
            sequence: AtomicU64::new(0),
        }
    }

    pub async fn next(&self) -> StoreReport {
        let host = &self.host;
        let sequence = self.sequence.fetch_add(1, Ordering::SeqCst);
        let mut disks = join_all(host.disks.iter().map(HostDisk::report)).await;
        disks.extend(host.unusable.iter().cloned());
        // Before the files, so that work which has ended shows its result.
        let backlog = host.backlog.report();
        let mut parity: Vec<ParityReport> =
            host.working_disks().flat_map(|disk| disk.parity.report(disk.id)).collect();
        parity.sort_by_key(|file| (file.layout.stripe.id, file.row));
        StoreReport {
            node: host.node(),
            striping: StripingReport {
                parity: parity.into(),
                compact_at_percent: self.compact_at_percent,
                ..backlog
            },
            run: self.run,
            sequence,
            disks,
            volumes: host.volumes.report().into(),
            set_aside: host.working_disks().flat_map(|disk| disk.set_aside.volumes()).collect(),
            kept_files: host.working_disks().flat_map(|disk| disk.set_aside.kept()).collect(),
            readable_format: Format::LATEST,
            log: host.log.report(),
            revision: host.saved.revision(),
            clock: Some(host.saved.clock.lock().report(Reading::now())),
            jobs: self.runner.statuses(),
            given_folders: self.given_folders.clone(),
        }
    }

    /// For all the Stores of a process together.
    pub fn measure(all: &[Arc<Self>], page: &mut Page) {
        let hosts = || all.iter().map(|reports| &reports.host);
        let volumes: Vec<VolumeReport> = hosts().flat_map(|host| host.volumes.report()).collect();
        let disks: Vec<DiskReport> = hosts()
            .flat_map(|host| {
                host.disks
                    .iter()
                    .map(|disk| disk.last_report())
                    .chain(host.unusable.iter().cloned())
            })
            .collect();
        let parity: Vec<ParityReport> = hosts()
            .flat_map(|host| &host.disks)
            .flat_map(|disk| disk.parity.report(disk.id))
            .collect();
        let mut by_disk = |name: &'static str, help: &str, figure: fn(&DiskReport) -> u64| {
            page.gauge(name, help);
            for disk in &disks {
                let _ = page.sample(&[("disk", &disk.path)], figure(disk));
            }
        };
        by_disk("store_disk_size_bytes", "The size of each disk", |disk| disk.total_bytes);
        by_disk("store_disk_free_bytes", "Its free space", |disk| disk.free_bytes);
        by_disk("store_disk_failed", "Whether it has failed", |disk| disk.failure.is_some().into());
        let total = |figure: fn(&Usage) -> u64| {
            volumes
                .iter()
                .filter(|volume| !volume.is_witness())
                .map(|volume| figure(&volume.usage))
                .sum::<u64>()
        };
        page.gauge("store_volumes", "Replicas held")
            .sample(&[], volumes.iter().filter(|it| !it.is_witness()).count());
        page.gauge("store_needles", "Needles held").sample(&[], total(|usage| usage.needles));
        page.gauge("store_garbage_bytes", "What compaction would free")
            .sample(&[], total(|usage| usage.garbage_bytes));
        let damage = total(|usage| usage.damaged_needles + usage.unidentified_damage);
        page.gauge("store_damaged_needles", "Damage that is known and not yet repaired")
            .sample(&[], damage);
        page.gauge("store_parity_bytes", "The size of the parity files held")
            .sample(&[], parity.iter().map(|file| file.bytes).sum::<u64>());
        let sealed = volumes.iter().flat_map(|volume| &volume.sealed).map(|it| it.rotten_segments);
        page.gauge(
            "store_damaged_segments",
            "Damage in stripes that is known and not yet repaired",
        )
        .sample(&[], sealed.chain(parity.iter().map(|file| file.rotten_segments)).sum::<u64>());
        let jobs: Vec<JobStatus> =
            all.iter().flat_map(|reports| reports.runner.statuses()).collect();
        page.failing_jobs("store_failing_jobs", &jobs);
    }
}
