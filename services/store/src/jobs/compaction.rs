//! Chooses which volume to compact, and frees space in place where there is no room to.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::units::MIB;
use hayloft_common::model::usage::Usage;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::{Compaction, Error, REWRITE_STEP_BYTES};

use crate::hosting::disk::HostDisk;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;

const INTERVAL: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(600);
/// Less than this is not worth a new file, unless it is much of a small volume.
const GARBAGE_BYTES_MIN: u64 = 16 * MIB;
/// For the facts at the end of the new file, and the uploads that arrive meanwhile.
const MARGIN_BYTES: u64 = 8 * MIB;
const FREE_AGAIN_AFTER_BYTES: u64 = MIB;
/// A rewrite costs as much as a compaction, so it waits until new holes are this share of a volume.
const REWRITE_AT_PERCENT: u64 = 2;

pub struct Compactor {
    compact_at_percent: u64,
    host: Arc<Host>,
    disk: Arc<HostDisk>,
    under_way: Option<(Arc<Hosted>, Compaction)>,
    /// So that one volume that keeps failing holds up no other.
    failed: HashMap<VolumeId, Instant>,
    /// Each volume's garbage when its gaps were last looked at.
    freed_at: HashMap<VolumeId, u64>,
    /// A volume that is being rewritten in place, and how far that has come.
    rewriting: Option<(Arc<Hosted>, u64)>,
    /// Each volume's holes when its last rewrite began.
    rewritten_at: HashMap<VolumeId, u64>,
}

impl Compactor {
    pub fn new(host: Arc<Host>, disk: Arc<HostDisk>, compact_at_percent: u64) -> Self {
        Self {
            compact_at_percent,
            host,
            disk,
            under_way: Default::default(),
            failed: Default::default(),
            freed_at: Default::default(),
            rewriting: Default::default(),
            rewritten_at: Default::default(),
        }
    }

    fn is_due(&self, hosted: &Hosted, usage: Usage) -> bool {
        let floor_bytes = GARBAGE_BYTES_MIN.min(hosted.volume.membership().capacity_bytes / 8);
        usage.garbage_bytes >= floor_bytes
            && usage.garbage_bytes * 100 >= usage.bytes * self.compact_at_percent
    }

    async fn choose(&mut self) -> Result<Step, Fault> {
        let disk = self.disk.clone();
        let (spare_bytes, has_room) =
            blocking(move || (disk.reserve.spare_bytes(), disk.has_room())).await?;
        let fits = |usage: Usage| usage.bytes - usage.garbage_bytes + MARGIN_BYTES <= spare_bytes;
        if let Some(id) = self.disk.to_compact.take() {
            let hosted = self.host.volumes.get(id)?;
            let fits = fits(hosted.volume.usage()) && !hosted.volume.is_sealed();
            return if fits { self.begin(hosted).await } else { self.free_gaps(hosted).await };
        }

        self.failed.retain(|_, at| at.elapsed() < RETRY_AFTER);
        let mut volumes = self.host.volumes.on(&self.disk);
        volumes.retain(|it| {
            it.volume.check_running().is_ok()
                && !it.volume.is_drafting()
                && !it.volume.is_witness()
                && !self.failed.contains_key(&it.volume.id())
        });
        volumes.sort_by_cached_key(|hosted| std::cmp::Reverse(hosted.volume.usage().garbage_bytes));
        for hosted in volumes {
            let usage = hosted.volume.usage();
            // Only a new encoding of its stripe frees a sealed volume's bytes.
            let is_due = self.is_due(&hosted, usage) && !hosted.volume.is_sealed();
            if is_due && fits(usage) {
                return self.begin(hosted).await;
            }
            let freed_at = self.freed_at.get(&hosted.volume.id()).copied().unwrap_or(0);
            let has_grown = usage.garbage_bytes >= freed_at + FREE_AGAIN_AFTER_BYTES;
            if (is_due || !has_room) && has_grown {
                return self.free_gaps(hosted).await;
            }
            if !has_room && self.is_rewrite_due(&hosted, usage).await? {
                return self.rewrite(hosted, 0).await;
            }
        }
        Ok(Step::Idle(INTERVAL))
    }

    async fn is_rewrite_due(&mut self, hosted: &Arc<Hosted>, usage: Usage) -> Result<bool, Fault> {
        let id = hosted.volume.id();
        let pinned_bytes = hosted.run(|hosted| hosted.volume.pinned_bytes_max()).await;
        let pinned_bytes = self.note(id, pinned_bytes)?;
        let rewritten_at = self.rewritten_at.entry(id).or_default();
        let worth_bytes = (usage.bytes - usage.garbage_bytes) * REWRITE_AT_PERCENT / 100;
        let is_due = pinned_bytes >= *rewritten_at + worth_bytes.max(FREE_AGAIN_AFTER_BYTES);
        if is_due {
            *rewritten_at = pinned_bytes;
        }
        Ok(is_due)
    }

    async fn rewrite(&mut self, hosted: Arc<Hosted>, offset: u64) -> Result<Step, Fault> {
        let step = move |Hosted { volume, disk, .. }: &Hosted| {
            disk.reserve.make_room(REWRITE_STEP_BYTES, Need::Reclaim);
            let next = volume.rewrite(offset)?;
            if next.is_none() {
                disk.folder.volumes.settle_space()?;
            }
            Ok(next)
        };
        let id = hosted.volume.id();
        let outcome = hosted.run(step).await;
        if outcome.is_err() {
            self.rewritten_at.remove(&id);
        }
        let Some((offset, progress)) = self.note(id, outcome)? else {
            return Ok(Step::Worked { bytes: 0, doing: format!("rewrote volume {id}") });
        };
        self.rewriting = Some((hosted, offset));
        let doing = format!("rewriting volume {id} to free space, {}% done", progress.percent);
        Ok(Step::Worked { bytes: progress.step_bytes, doing })
    }

    async fn begin(&mut self, hosted: Arc<Hosted>) -> Result<Step, Fault> {
        let id = hosted.volume.id();
        let begun = hosted.run(|hosted| hosted.volume.start_compaction()).await;
        self.under_way = Some((hosted, self.note(id, begun)?));
        self.freed_at.remove(&id);
        self.rewritten_at.remove(&id);
        Ok(Step::Worked { bytes: 0, doing: format!("compacting volume {id}") })
    }

    async fn free_gaps(&mut self, hosted: Arc<Hosted>) -> Result<Step, Fault> {
        let id = hosted.volume.id();
        let usage = hosted.volume.usage();
        self.freed_at.insert(id, usage.garbage_bytes);
        let free = |Hosted { volume, disk, .. }: &Hosted| {
            volume.free_gaps(|bytes| disk.reserve.make_room(bytes, Need::Reclaim))
        };
        hosted.run(free).await?;
        // Finding the gaps costs time for each needle, which is paid for as if it were I/O.
        let doing = format!("freeing space in volume {id}, with no room to compact it");
        Ok(Step::Worked { bytes: usage.needles * 256, doing })
    }

    fn note<T>(&mut self, id: VolumeId, outcome: Result<T, Fault>) -> Result<T, Fault> {
        outcome.inspect_err(|_| _ = self.failed.insert(id, Instant::now()))
    }
}

impl Job for Compactor {
    async fn step(&mut self) -> Result<Step, Fault> {
        if let Some((hosted, offset)) = self.rewriting.take() {
            return self.rewrite(hosted, offset).await;
        }
        let Some((hosted, compaction)) = self.under_way.take() else { return self.choose().await };
        let step = move |Hosted { volume, disk, .. }: &Hosted| {
            if !disk.has_room() {
                volume.abandon(compaction);
                return Err(Error::NoSpace);
            }
            let next = volume.compact(compaction)?;
            if next.is_none() {
                tracing::info!(volume = %volume.id(), "compacted");
                volume.checkpoint()?;
            }
            Ok(next)
        };
        let id = hosted.volume.id();
        let outcome = hosted.run(step).await;
        if hosted.volume.is_sealed() {
            return Ok(Step::Worked {
                bytes: 0,
                doing: format!("leaving volume {id}, which is sealed"),
            });
        } else if outcome.as_ref().is_err_and(|fault| fault.code == Code::NoSpace) {
            return self.free_gaps(hosted).await;
        }
        let Some((compaction, progress)) = self.note(id, outcome)? else {
            return Ok(Step::Worked { bytes: 0, doing: format!("compacted volume {id}") });
        };
        self.under_way = Some((hosted, compaction));
        let doing = format!("compacting volume {id}, {}% done", progress.percent);
        Ok(Step::Worked { bytes: progress.step_bytes, doing })
    }
}
