//! Works off the deletion queue. A Cache deletes what it replaces, so this mostly just confirms.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::directory::PAGE_ROWS_MAX;
use hayloft_common::fault::Fault;
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::{Job, Step};
use hayloft_common::needle::{Fate, Standing};
use hayloft_common::store::StoreApi;

use crate::catalog::Doomed;
use crate::directory::Directory;

const INTERVAL: Duration = Duration::from_secs(2);

pub struct Deletions {
    directory: Arc<Directory>,
    /// Moves past a volume that is out of reach, so that it holds up no other.
    next: VolumeId,
}

impl Deletions {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self { directory, next: VolumeId(0) }
    }

    async fn delete(&self, volume: VolumeId, queued: &[Doomed]) -> Result<(), Fault> {
        let route = self.directory.route(volume)?;
        let ids = queued.iter().map(|doomed| doomed.needle).collect();
        let standings = route.any(ids, StoreApi::standings).await?;
        let fate_of = |(doomed, standing): (&Doomed, Standing)| {
            let fate = match standing {
                Standing::Live { version } if version > doomed.version => return None,
                Standing::Live { .. } | Standing::Absent => {
                    route.deletion(doomed.version, self.directory.config.trash_time)
                }
                // The delete may have reached only this replica.
                Standing::Trashed { version, until } => Fate::Trashed { version, until },
                Standing::Gone => Fate::Gone,
            };
            Some((doomed.needle, fate))
        };
        route
            .all(queued.iter().zip(standings).filter_map(fate_of).collect(), StoreApi::change)
            .await?;
        self.directory.catalog.dequeue(queued).await
    }
}

impl Job for Deletions {
    async fn step(&mut self) -> Result<Step, Fault> {
        let page = self.directory.catalog.queued(std::mem::take(&mut self.next)).await?;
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
