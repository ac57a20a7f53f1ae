//! Marks idle volumes as durable, writes index files, and brings back volumes that have failed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::Error;

use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::hosting::registry::log_recovery;

pub const INTERVAL: Duration = Duration::from_millis(500);
const MARK_AFTER: Duration = Duration::from_millis(500);
const REOPEN_INTERVAL: Duration = Duration::from_secs(5);
/// Opening a file that is beyond recognition reads all of it.
const OPEN_INTERVAL: Duration = Duration::from_secs(60);

/// The largest write, which a reopen may have to save aside.
const TORN_TAIL_BYTES_MAX: u64 = 80 * MIB;

pub struct Upkeep {
    host: Arc<Host>,
    disk: Arc<HostDisk>,
    reopened: Instant,
    opened: Instant,
}

impl Upkeep {
    pub fn new(host: Arc<Host>, disk: Arc<HostDisk>) -> Self {
        Self { host, disk, reopened: Instant::now(), opened: Instant::now() }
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
        let host = self.host.clone();
        let disk = self.disk.clone();
        blocking(move || {
            let mut outcome = Ok(Step::Idle(INTERVAL));
            for hosted in host.volumes.on(&disk) {
                if let Err(error) = tend(&hosted, may_reopen) {
                    outcome = Err(fault(hosted.volume.id(), &error));
                }
            }
            if may_reopen {
                disk.parity.check_lengths();
            }
            if may_open {
                disk.parity.drop_idle_drafts();
                host.open_volumes(&disk)?;
            }
            outcome
        })
        .await?
    }
}

fn tend(
    Hosted { volume, disk, next_comparison, .. }: &Hosted,
    may_reopen: bool,
) -> Result<(), Error> {
    if may_reopen && let Err(Error::Stopped(cause)) = volume.check_running() {
        match *cause {
            Error::NoSpace => disk.reserve.make_room(TORN_TAIL_BYTES_MAX, Need::Reclaim),
            _ => disk.reserve.make_room(MIB, Need::Routine),
        }
        *next_comparison.lock() = None;
        log_recovery(volume.id(), &volume.reopen()?);
    }
    volume.check_running()?;
    volume.mark_durable(MARK_AFTER)?;
    // An index file only saves time, so it never takes from the reserve.
    if volume.is_checkpoint_due() && disk.reserve.spare_bytes() > 0 {
        volume.checkpoint()?;
    }
    Ok(())
}
