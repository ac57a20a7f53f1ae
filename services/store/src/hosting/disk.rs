//! One disk of this Store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::ids::DiskId;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::store::{DiskReport, FileSystemId};
use hayloft_common::runtime::disk::{Reserve, files};
use hayloft_common::runtime::jobs::blocking;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::parity::ParityFiles;
use crate::hosting::folder::Folder;
use crate::hosting::limits::WriteLimits;
use crate::hosting::reader::Reader;
use crate::hosting::set_aside::SetAside;
use crate::hosting::tasks::TaskQueue;

const RESERVE_BYTES_MAX: u64 = 256 * MIB;
/// Longer than the Directory passes over a Store that has failed to make a volume.
const FULL_AFTER_REFUSAL: Duration = Duration::from_secs(60);
const READS_MAX: usize = 32;
const MEASURING_PATIENCE: Duration = Duration::from_millis(500);

pub struct HostDisk {
    pub id: DiskId,
    pub folder: Folder,
    pub reserve: Reserve,
    pub parity: ParityFiles,
    pub write_limits: WriteLimits,
    /// Each disk has its own share of the blocking pool, so that a slow one starves no other.
    pub reads: Arc<Semaphore>,
    pub reader: Reader,
    pub to_compact: TaskQueue,
    pub to_scrub: TaskQueue,
    pub set_aside: SetAside,
    latest: Mutex<DiskReport>,
    /// When it last had no room for a new file, which it may lack with many bytes free.
    refused_file: Mutex<Option<Instant>>,
}

impl HostDisk {
    /// Blocks.
    pub fn new(id: DiskId, folder: Folder, is_warm: bool) -> Self {
        let disk = Self {
            id,
            reserve: Reserve::new(folder.root.clone(), RESERVE_BYTES_MAX),
            parity: ParityFiles::new(folder.volumes.clone()),
            write_limits: WriteLimits::default(),
            reads: Arc::new(Semaphore::new(READS_MAX)),
            reader: Reader::default(),
            to_compact: TaskQueue::default(),
            to_scrub: TaskQueue::default(),
            set_aside: SetAside::default(),
            latest: Mutex::new(DiskReport {
                is_warm,
                file_system: files().device_of(&folder.path).map(FileSystemId),
                ..DiskReport::of(id, &folder.path, None)
            }),
            refused_file: Mutex::default(),
            folder,
        };
        disk.measure();
        disk
    }

    /// Whether it takes uploads. Blocks.
    pub fn has_room(&self) -> bool {
        self.reserve.spare_bytes() >= MIB
    }

    /// As when it is out of inodes, or over a quota.
    pub fn note_refused_file(&self) {
        *self.refused_file.lock() = Some(Instant::now());
    }

    pub fn failure(&self) -> Option<String> {
        self.latest.lock().failure.clone()
    }

    pub fn has_failed(&self) -> bool {
        self.latest.lock().failure.is_some()
    }

    pub fn set_failure(&self, failure: Option<String>) {
        self.latest.lock().failure = failure;
    }

    fn measure(&self) {
        let has_refused =
            self.refused_file.lock().is_some_and(|at| at.elapsed() < FULL_AFTER_REFUSAL);
        let has_room = self.has_room() && !has_refused;
        // One that has gone is not full, and the health check will say so.
        let Ok(space) = self.folder.volumes.space() else { return };
        let latest = &mut *self.latest.lock();
        latest.total_bytes = space.total_bytes;
        latest.free_bytes = space.free_bytes;
        latest.has_room = has_room;
    }

    /// With the last figures if the disk is slow, so that it cannot make the Store look down.
    pub async fn report(self: &Arc<Self>) -> DiskReport {
        if self.failure().is_none() {
            let disk = self.clone();
            let _ =
                tokio::time::timeout(MEASURING_PATIENCE, blocking(move || disk.measure())).await;
        }
        self.last_report()
    }

    pub fn last_report(&self) -> DiskReport {
        self.latest.lock().clone()
    }
}
