//! Seals idle volumes, writes index files, and brings back volumes that have failed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step, blocking};
use hayloft_common::units::MIB;
use hayloft_volumes::{Error, Need};

use crate::hosted::{HostDisk, Hosted, fault};
use crate::store::{Store, log_recovery};

pub const INTERVAL: Duration = Duration::from_millis(500);
const SEAL_AFTER: Duration = Duration::from_millis(500);
const REOPEN_INTERVAL: Duration = Duration::from_secs(5);
/// Opening a file that is beyond recognition reads all of it.
const OPEN_INTERVAL: Duration = Duration::from_secs(60);

pub struct Upkeep {
    store: Arc<Store>,
    disk: Arc<HostDisk>,
    reopened: Instant,
    opened: Instant,
}

impl Upkeep {
    pub fn new(store: Arc<Store>, disk: Arc<HostDisk>) -> Self {
        Self { store, disk, reopened: Instant::now(), opened: Instant::now() }
    }
}

fn is_due(last: &mut Instant, interval: Duration) -> bool {
    let is_due = last.elapsed() >= interval;
    if is_due {
        *last = Instant::now();
    }
    is_due
}

impl Job for Upkeep {
    async fn step(&mut self) -> Result<Step, Fault> {
        let may_reopen = is_due(&mut self.reopened, REOPEN_INTERVAL);
        let may_open = is_due(&mut self.opened, OPEN_INTERVAL);
        let (store, disk) = (self.store.clone(), self.disk.clone());
        blocking(move || {
            let mut outcome = Ok(Step::Idle(INTERVAL));
            for hosted in store.volumes_on(&disk) {
                if let Err(error) = tend(&hosted, may_reopen) {
                    outcome = Err(fault(hosted.volume.id(), &error));
                }
            }
            if may_open {
                store.open_volumes(&disk).map_err(|error| Fault::unavailable(error.to_string()))?;
            }
            outcome
        })
        .await?
    }
}

fn tend(Hosted { volume, disk, .. }: &Hosted, may_reopen: bool) -> Result<(), Error> {
    if may_reopen && volume.check_running().is_err() {
        disk.reserve.make_room(MIB, Need::Routine);
        log_recovery(volume.id(), &volume.reopen()?);
    }
    volume.check_running()?;
    volume.seal(SEAL_AFTER)?;
    // An index file only saves time, so it never takes from the reserve.
    if volume.is_checkpoint_due() && disk.reserve.spare_bytes() > 0 {
        volume.checkpoint()?;
    }
    Ok(())
}
