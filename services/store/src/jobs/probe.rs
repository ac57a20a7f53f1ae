//! Tries the disk with real reads and writes, since a live socket says nothing of a dead disk.
//!
//! It does so only just after something else has used the disk, so that an idle one can sleep.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::random_u64;
use hayloft_common::runtime::disk::Disk;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::Extent;

use crate::hosting::disk::HostDisk;
use crate::hosting::host::Host;

pub const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
const ROUNDS_PER_WRITE: u64 = 10;
/// One error is a bad sector. This many in a row, in different places, are a bad disk.
const TRIES_MAX: usize = 3;
const FILE_NAME: &str = "probe";

pub struct Probe {
    pub host: Arc<Host>,
    pub disk: Arc<HostDisk>,
    /// Counts from the last round that wrote.
    pub round: u64,
}

impl Job for Probe {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.round += 1;
        let has_failed = self.disk.failure().is_some();
        let is_awake = self.disk.folder.volumes.take_was_used() || has_failed;
        let writes = has_failed || is_awake && self.round >= ROUNDS_PER_WRITE;
        if writes {
            self.round = 0;
        }
        let host = self.host.clone();
        let disk = self.disk.clone();
        let mut probing = std::pin::pin!(blocking(move || {
            let probe = || {
                // The kernel answers these from memory.
                disk.folder.volumes.check_writable()?;
                disk.folder.volumes.space()?;
                host.volumes.find_unlinked(&disk)?;
                if is_awake { probe(&host, &disk, writes) } else { Ok(()) }
            };
            (1..TRIES_MAX).fold(probe(), |outcome, _| outcome.or_else(|_| probe()))
        }));
        let outcome = match tokio::time::timeout(PATIENCE, &mut probing).await {
            Ok(outcome) => outcome?,
            Err(_) => {
                self.disk.set_failure(Some(format!("it has not answered for {PATIENCE:?}")));
                probing.await?
            }
        };
        self.disk.set_failure(outcome.as_ref().err().map(ToString::to_string));
        outcome.map_err(|error| Fault::unavailable(format!("the disk has failed: {error}")))?;
        Ok(Step::Idle(INTERVAL))
    }
}

fn probe(host: &Host, disk: &HostDisk, writes: bool) -> io::Result<()> {
    let volumes = host.volumes.on(disk);
    if let Some(at) = random_u64().checked_rem(volumes.len() as u64) {
        volumes[at as usize].volume.probe(random_u64())?;
    }
    match if writes { write_and_read_back(&*disk.folder.root) } else { Ok(()) } {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
            ) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

fn write_and_read_back(disk: &dyn Disk) -> io::Result<()> {
    let file = disk.open(FILE_NAME).or_else(|_| disk.create(FILE_NAME))?;
    let written = random_u64().to_le_bytes().to_vec();
    file.write(0, &[written.clone().into()])?;
    file.sync()?;
    let is_kept = file.read_direct(Extent::between(0, 8))? == written;
    is_kept.then_some(()).ok_or_else(|| io::Error::other("it does not give back what was written"))
}
