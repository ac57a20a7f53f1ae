//! An open volume, and the way to its blocking work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Epoch, VolumeId};
use hayloft_common::jobs::blocking;
use hayloft_common::units::Timestamp;
use hayloft_volumes::{Error, Volume};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::disk::HostDisk;
use crate::freshness::Freshness;
use crate::queue::Queue;

const PATIENCE: Duration = Duration::from_secs(5);

pub struct Hosted {
    pub volume: Volume,
    pub disk: Arc<HostDisk>,
    pub queue: Queue,
    /// When the Directory last agreed that this replica had missed no write, by the slower clock.
    pub known_current: Mutex<Timestamp>,
    /// When it is next compared with its peers, unless its epoch moves past this one first.
    pub next_comparison: Mutex<Option<(Epoch, Instant)>>,
    pub freshness: Mutex<Freshness>,
}

impl Hosted {
    pub fn new(volume: Volume, disk: Arc<HostDisk>, freshness: Freshness) -> Arc<Self> {
        let (queue, known_current, next_comparison) = Default::default();
        Arc::new(Self {
            volume,
            disk,
            queue,
            known_current,
            next_comparison,
            freshness: freshness.into(),
        })
    }

    pub fn freshness(&self) -> Freshness {
        *self.freshness.lock()
    }

    /// Whether, by its own membership, another replica has every write too.
    pub fn has_peers(&self) -> bool {
        self.volume.membership().in_sync().count() > 1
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
