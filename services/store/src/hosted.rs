//! A disk of this Store, and an open volume on it.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{DiskId, VolumeId};
use hayloft_common::jobs::blocking;
use hayloft_common::store::DiskReport;
use hayloft_common::units::{MIB, Timestamp};
use hayloft_volumes::{Disk, Error, Reserve, Volume};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::folder::Folder;
use crate::jobs::Requests;
use crate::queue::{Queue, WriteLimits};

const RESERVE_BYTES_MAX: u64 = 256 * MIB;
const READS_MAX: usize = 32;
const PATIENCE: Duration = Duration::from_secs(5);

pub struct HostDisk {
    pub id: DiskId,
    pub folder: Folder,
    pub reserve: Reserve,
    pub write_limits: WriteLimits,
    pub to_compact: Requests,
    pub to_scrub: Requests,
    /// Each disk has its own share of the blocking pool, so that a slow one starves no other.
    reads: Arc<Semaphore>,
}

impl HostDisk {
    /// Blocks.
    pub fn new(id: DiskId, folder: Folder) -> Self {
        let reserve = Reserve::new(folder.root.clone(), RESERVE_BYTES_MAX);
        let reads = Arc::new(Semaphore::new(READS_MAX));
        let (write_limits, to_compact, to_scrub) = Default::default();
        Self { id, folder, reserve, write_limits, to_compact, to_scrub, reads }
    }

    /// Whether it takes uploads. Blocks.
    pub fn has_room(&self) -> bool {
        self.reserve.spare_bytes() >= MIB
    }

    /// Blocks.
    pub fn report(&self) -> DiskReport {
        let has_room = self.has_room();
        let space = self.folder.volumes.space();
        let failure = space.as_ref().err().map(ToString::to_string);
        let space = space.unwrap_or_default();
        DiskReport {
            id: self.id,
            path: self.folder.path.display().to_string(),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            has_room,
            failure,
        }
    }
}

pub struct Hosted {
    pub volume: Volume,
    pub disk: Arc<HostDisk>,
    pub queue: Queue,
    /// When the Directory last agreed that this replica had missed no write.
    pub known_current: Mutex<Timestamp>,
}

impl Hosted {
    pub fn new(volume: Volume, disk: Arc<HostDisk>) -> Arc<Self> {
        Arc::new(Self { volume, disk, queue: Queue::default(), known_current: Mutex::default() })
    }

    /// Runs blocking work on the volume.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Fault> {
        let hosted = self.clone();
        blocking(move || work(&hosted)).await?.map_err(|error| fault(self.volume.id(), &error))
    }

    /// Like [`Self::run`], for work that requests ask for, of which there can be any amount.
    pub async fn run_read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Volume) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Fault> {
        let turn = wait_for(&self.disk.reads, 1).await?;
        self.run(move |hosted| {
            let _turn = turn;
            work(&hosted.volume)
        })
        .await
    }
}

pub async fn wait_for(limit: &Arc<Semaphore>, permits: u32) -> Result<OwnedSemaphorePermit, Fault> {
    let acquired = tokio::time::timeout(PATIENCE, limit.clone().acquire_many_owned(permits)).await;
    let busy = || Fault::new(Code::Overloaded, "the disk has too much to do; try again shortly");
    acquired.ok().and_then(Result::ok).ok_or_else(busy)
}

pub fn fault(volume: VolumeId, error: &Error) -> Fault {
    let (code, cure) = match error {
        Error::NoSpace => (Code::NoSpace, "; purge photos or add a disk"),
        Error::Damaged(_) | Error::MaybeLost(_) => (Code::Damaged, "; see `hayloft status`"),
        Error::IdTaken(_) => (Code::IdTaken, ""),
        Error::BadUpload(_) => (Code::BadRequest, ""),
        Error::Full => (Code::VolumeFull, ""),
        Error::ReadOnly => (Code::ReadOnly, ""),
        Error::StaleEpoch(_) => (Code::StaleEpoch, ""),
        _ => (Code::Unavailable, ""),
    };
    Fault::new(code, format!("volume {volume}: {error}{cure}"))
}
