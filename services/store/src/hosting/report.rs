//! What this node says of itself: to the Directory, and to Prometheus.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::usage::Usage;
use hayloft_common::protocol::store::{DiskReport, StoreReport};
use hayloft_common::runtime::jobs::Runner;
use hayloft_common::runtime::metrics::Page;

use super::clock::Reading;
use super::disk::HostDisk;
use super::host::Host;

pub struct Reports {
    host: Arc<Host>,
    runner: Runner,
    run: u64,
    sequence: AtomicU64,
}

impl Reports {
    pub fn new(host: Arc<Host>, runner: Runner) -> Self {
        Self { host, runner, run: random_u64(), sequence: AtomicU64::new(0) }
    }

    pub async fn next(&self) -> StoreReport {
        let (host, sequence) = (&self.host, self.sequence.fetch_add(1, Ordering::SeqCst));
        let mut disks = join_all(host.disks.iter().map(HostDisk::report)).await;
        disks.extend(host.unusable.iter().cloned());
        StoreReport {
            node: host.node(),
            run: self.run,
            sequence,
            disks,
            volumes: host.volumes.report().into(),
            set_aside: host
                .working_disks()
                .flat_map(|disk| disk.set_aside.lock().clone())
                .collect(),
            revision: host.saved.revision(),
            clock: Some(host.saved.clock.lock().report(Reading::now())),
            jobs: self.runner.statuses(),
        }
    }

    pub fn measure(&self, page: &mut Page) {
        let (disks, volumes) =
            (self.host.disks.iter().map(|disk| disk.last_report()), self.host.volumes.report());
        let disks: Vec<DiskReport> = disks.chain(self.host.unusable.iter().cloned()).collect();
        let mut by_disk = |name: &'static str, help: &str, figure: fn(&DiskReport) -> u64| {
            page.gauge(name, help);
            disks.iter().for_each(|disk| _ = page.sample(&[("disk", &disk.path)], figure(disk)));
        };
        by_disk("store_disk_size_bytes", "The size of each disk", |disk| disk.total_bytes);
        by_disk("store_disk_free_bytes", "Its free space", |disk| disk.free_bytes);
        by_disk("store_disk_failed", "Whether it has failed", |disk| disk.failure.is_some().into());
        let total = |figure: fn(&Usage) -> u64| {
            volumes.iter().map(|volume| figure(&volume.usage)).sum::<u64>()
        };
        page.gauge("store_volumes", "Replicas held").sample(&[], volumes.len());
        page.gauge("store_needles", "Needles held").sample(&[], total(|usage| usage.needles));
        page.gauge("store_garbage_bytes", "What compaction would free")
            .sample(&[], total(|usage| usage.garbage_bytes));
        let damage = total(|usage| usage.damaged_needles + usage.unidentified_damage);
        page.gauge("store_damaged_needles", "Damage that is known and not yet repaired")
            .sample(&[], damage);
        page.failing_jobs("store_failing_jobs", &self.runner.statuses());
    }
}
