//! An open volume, and the way to its blocking work.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Epoch, NeedleId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::needle::{Checksum, Fate, Standing};
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::{Error, Volume, Write, Written};
use parking_lot::Mutex;

use crate::hosting::decoders;
use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::freshness::{Freshness, catching_up};
use crate::hosting::limits::wait_for;
use crate::hosting::queue::Queue;

pub struct Hosted {
    pub volume: Arc<Volume>,
    pub disk: Arc<HostDisk>,
    queue: Arc<Queue>,
    /// When the Directory last agreed that this replica had missed no write, by the slower clock.
    pub known_current: Mutex<Timestamp>,
    /// When it is next compared with its peers, unless its epoch moves past this one first.
    pub next_comparison: Mutex<Option<(Epoch, Instant)>>,
    /// With the epoch of the membership that it was judged by.
    freshness: Mutex<(Freshness, Epoch)>,
    /// Its file has lost its name, and lasts only while it is open.
    pub is_unlinked: AtomicBool,
}

impl Hosted {
    pub fn new(volume: Volume, disk: Arc<HostDisk>, freshness: Freshness) -> Arc<Self> {
        Self::on(Arc::new(volume), disk, freshness)
    }

    pub fn moved_to(&self, disk: Arc<HostDisk>) -> Arc<Self> {
        Self::on(self.volume.clone(), disk, self.freshness())
    }

    fn on(volume: Arc<Volume>, disk: Arc<HostDisk>, freshness: Freshness) -> Arc<Self> {
        let queue = Queue::new(volume.clone(), disk.clone());
        Arc::new(Self {
            freshness: (freshness, volume.epoch()).into(),
            volume,
            disk,
            queue,
            known_current: Default::default(),
            next_comparison: Default::default(),
            is_unlinked: AtomicBool::new(false),
        })
    }

    pub fn freshness(&self) -> Freshness {
        let (freshness, judged_at) = *self.freshness.lock();
        if judged_at.era() < self.volume.epoch().era() { Freshness::Unverified } else { freshness }
    }

    pub fn note_freshness(&self, freshness: Freshness, judged_at: Epoch) {
        *self.freshness.lock() = (freshness, judged_at);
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
        let volume = self.volume.clone();
        let read = move || work(&volume).map_err(|error| fault(volume.id(), &error));
        if self.volume.is_witness() {
            return decoders::run(read).await?;
        }
        let turn = wait_for(&self.disk.reads, 1).await?;
        blocking(move || {
            let _turn = turn;
            read()
        })
        .await?
    }

    pub async fn assign(self: &Arc<Self>, membership: Membership) -> Result<(), Fault> {
        self.run(|hosted| {
            hosted.disk.reserve.make_room(0, Need::Reclaim);
            hosted.volume.assign(membership)
        })
        .await
    }

    pub async fn store(self: &Arc<Self>, write: Write) -> Result<Vec<Checksum>, Fault> {
        match self.queue.submit(write).await? {
            Written::Appended(checksums) => Ok(checksums),
            Written::Changed(_) => Err(mismatched_reply()),
        }
    }

    /// A replica that is known to lack needles must call none of them absent.
    pub fn check_not_lacking(&self, id: NeedleId) -> Result<(), Fault> {
        if self.freshness() == Freshness::Incomplete && self.volume.standing(id) == Standing::Absent
        {
            return Err(catching_up(self.volume.id()));
        }
        Ok(())
    }

    /// An id that is not found may have been under damage, and must not be called absent.
    pub fn known_standing(&self, id: NeedleId) -> Result<Standing, Fault> {
        match self.volume.standing(id) {
            Standing::Absent if self.volume.usage().unidentified_damage > 0 => {
                Err(fault(self.volume.id(), &Error::MaybeLost(id)))
            }
            standing => Ok(standing),
        }
    }

    pub async fn change(
        &self,
        epoch: Epoch,
        fates: Vec<(NeedleId, Fate)>,
    ) -> Result<Vec<Standing>, Fault> {
        match self.queue.submit(Write::Change(epoch, fates)).await? {
            Written::Changed(standings) => Ok(standings),
            Written::Appended(_) => Err(mismatched_reply()),
        }
    }
}

fn mismatched_reply() -> Fault {
    Fault::new(Code::Internal, "a commit answered for another kind of write")
}
