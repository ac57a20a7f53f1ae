//! Works off the deletion queue. A Cache deletes what it replaces, so this mostly just confirms.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::needle::{Fate, Standing};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::catalog::Catalog;
use crate::catalog::{Deletion, QueuedDeletion};
use crate::cluster::ControlPlane;

const INTERVAL: Duration = Duration::from_secs(2);
/// No one asked for an orphan to go, and it may be the catalog that is wrong.
const ORPHAN_TRASH_TIME_MIN: Duration = Duration::from_secs(24 * 3600);

pub struct Deletions {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    trash_time: Duration,
    /// Moves past a volume that is out of reach, so that it holds up no other.
    next: VolumeId,
}

impl Deletions {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>, trash_time: Duration) -> Self {
        Self { control, catalog, trash_time, next: VolumeId(0) }
    }

    async fn delete(&self, volume: VolumeId, queued: &[QueuedDeletion]) -> Result<(), Fault> {
        let route = self.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            return self.catalog.dequeue(queued).await;
        }
        let ids = queued.iter().map(|entry| entry.needle).collect();
        let standings = route.any(ids, |store, at| store.standings(at)).await?;
        let fate_of = |(entry, standing): (&QueuedDeletion, Standing)| {
            let Deletion { version: deleted_at, is_orphan, is_purge } = entry.deletion;
            let floor = if is_orphan { ORPHAN_TRASH_TIME_MIN } else { Duration::ZERO };
            let fate = match standing {
                Standing::Live { version } if version > deleted_at => return None,
                _ if is_purge => Fate::Gone,
                Standing::Live { .. } | Standing::Absent => {
                    route.deletion(deleted_at, self.trash_time.max(floor))
                }
                // The delete may have reached only this replica.
                Standing::Trashed { version, until } => Fate::Trashed { version, until },
                Standing::Gone => Fate::Gone,
            };
            Some((entry.needle, fate))
        };
        let fates = queued.iter().zip(standings).filter_map(fate_of).collect();
        self.control.memberships.record_fates(&route, fates).await?;
        self.catalog.dequeue(queued).await
    }
}

impl Job for Deletions {
    async fn step(&mut self) -> Result<Step, Fault> {
        if !self.control.leadership.holds() || self.control.trust.check().await.is_err() {
            return Ok(Step::Idle(INTERVAL));
        }
        let page = self.catalog.queued(std::mem::take(&mut self.next)).await?;
        let Some(queued) = page.chunk_by(|one, other| one.volume == other.volume).next() else {
            return Ok(Step::Idle(INTERVAL));
        };
        let volume = queued[0].volume;
        self.next = VolumeId(volume.0.wrapping_add(1));
        self.delete(volume, queued).await?;
        if queued.len() == PAGE_ROWS_MAX {
            self.next = volume;
        }
        Ok(Step::Worked { bytes: 0, doing: format!("deleting replaced photos on volume {volume}") })
    }
}
