//! Ends what has expired or left the trash, and erases the bytes of all that has ended.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::Error;

use crate::hosting::clock::Reading;
use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;

const INTERVAL_MIN: Duration = Duration::from_secs(1);
const INTERVAL_MAX: Duration = Duration::from_secs(30);
/// It rests this many times as long as it took to find nothing.
const REST_FACTOR: u32 = 50;
/// Longer than a restore can take to reach every replica, and than clocks may differ.
const RESTORE_MARGIN: Duration = Duration::from_secs(60);

pub struct Reclaim {
    pub host: Arc<Host>,
    pub disk: Arc<HostDisk>,
}

impl Job for Reclaim {
    async fn step(&mut self) -> Result<Step, Fault> {
        let volumes = self.host.volumes.on(&self.disk);
        let began = Instant::now();
        let now = self.host.saved.clock.lock().certain(Reading::now());
        let host = self.host.clone();
        let round = move || {
            let reclaim = |hosted: &Arc<Hosted>| {
                reclaim(hosted, now, &host).map_err(|error| fault(hosted.volume.id(), &error))
            };
            volumes.iter().map(reclaim).collect::<Vec<Result<bool, Fault>>>()
        };
        let outcomes = blocking(round).await?;
        if outcomes.contains(&Ok(true)) {
            return Ok(Step::Worked { bytes: 0, doing: "erasing deleted photos".to_owned() });
        }
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        Ok(Step::Idle((began.elapsed() * REST_FACTOR).clamp(INTERVAL_MIN, INTERVAL_MAX)))
    }
}

/// Says whether there is more to do.
fn reclaim(
    Hosted { volume, disk, known_current, .. }: &Hosted,
    now: Timestamp,
    host: &Host,
) -> Result<bool, Error> {
    if volume.check_running().is_err() {
        return Ok(false);
    }
    let make_room = || disk.reserve.make_room(0, Need::Reclaim);
    if volume.has_unerased() {
        make_room();
        volume.erase()?;
    }
    if volume.has_unerased() {
        return Ok(true);
    }
    // What one replica ends, all do, so it must not have missed a restore or have a wrong clock.
    let (now, trash_now) =
        match (volume.membership().replicas.len(), now.min(*known_current.lock())) {
            (1, _) => (now, now),
            (_, agreed) => (agreed, agreed.minus(RESTORE_MARGIN)),
        };
    // Read second, since a heartbeat sets it first.
    let held_up_to = *host.trash_held_up_to.lock();
    Ok(volume.purge_due(now, held_up_to..=trash_now, make_room)? > 0)
}
