//! Reclaims the chunks of large blobs that have ended or were never finished.
//!
//! Invariant: a chunk goes only once its manifest is gone on every replica, which also bars that
//! manifest from arriving late. An upload that no Cache is receiving has its manifest's address
//! put in the trash, so the Stores end it by the same rules as any other, unless it arrives first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::fault::Fault;
use hayloft_common::ids::{NeedleId, VolumeId};
use hayloft_common::jobs::{Job, Step};
use hayloft_common::metadata::Parent;
use hayloft_common::needle::{Fate, Standing, Version};
use hayloft_common::units::Timestamp;

use crate::directory::Directory;

/// Each call counts as one byte of the job's pace.
pub const CALLS_PER_SECOND: u64 = 200;
const INTERVAL_MAX: Duration = Duration::from_secs(20);
/// Several heartbeats, in which a Cache can say that it is still receiving.
const PATIENCE_MIN: Duration = Duration::from_secs(5);
const PAGE_CHUNKS_MAX: usize = 4096;

pub struct Chunks {
    pub directory: Arc<Directory>,
    /// The pass goes on after this needle.
    pub place: (VolumeId, NeedleId),
}

impl Chunks {
    fn next_with_chunks(&self, first: VolumeId) -> Option<VolumeId> {
        self.directory.with_state(|state| {
            let mut rows = state.cluster.volumes.range(first..).map(|(_, row)| row);
            let has_chunks =
                |id, node| state.observed.last_seen(node, id).is_some_and(|it| it.usage.chunks > 0);
            rows.find(|row| state.sources(row).any(|node| has_chunks(row.id, node)))
                .map(|row| row.id)
        })
    }

    /// Returns those of the manifests, all on one volume, that are gone.
    async fn judge(
        &self,
        volume: VolumeId,
        manifests: Vec<NeedleId>,
    ) -> Result<Vec<NeedleId>, Fault> {
        let route = self.directory.route(volume)?;
        let standings = route.any(manifests.clone(), |store, at| store.standings(at)).await?;
        let caches = self.directory.observed.lock().caches.clone();
        let is_received = |needle| {
            caches
                .values()
                .any(|it| it.is_recent() && it.said.receiving.contains(&Parent { volume, needle }))
        };
        let until = Timestamp::now().plus(self.directory.config.sweep_interval.max(PATIENCE_MIN));
        let abandoned = Fate::Trashed { version: Version::ABANDONED, until };
        let fate_of = |(needle, standing)| match standing {
            Standing::Gone => Some((needle, Fate::Gone)),
            Standing::Absent if !is_received(needle) => Some((needle, abandoned)),
            Standing::Trashed { version: Version::ABANDONED, .. } if is_received(needle) => {
                Some((needle, abandoned))
            }
            _ => None,
        };
        let fates: Vec<(NeedleId, Fate)> =
            manifests.into_iter().zip(standings).filter_map(fate_of).collect();
        self.directory.change(&route, fates.clone()).await?;
        Ok(fates
            .into_iter()
            .filter(|&(_, fate)| fate == Fate::Gone)
            .map(|(needle, _)| needle)
            .collect())
    }
}

impl Job for Chunks {
    async fn step(&mut self) -> Result<Step, Fault> {
        let (first, after) = std::mem::take(&mut self.place);
        let may_work = self.directory.leadership.holds()
            && self.directory.topology.current().root.stale.is_none();
        let Some(volume) = self.next_with_chunks(first).filter(|_| may_work) else {
            return Ok(Step::Idle(self.directory.config.sweep_interval.min(INTERVAL_MAX)));
        };
        self.place = (VolumeId(volume.0.saturating_add(1)), NeedleId(0));
        let (route, after) =
            (self.directory.route(volume)?, if volume == first { after } else { NeedleId(0) });
        let chunks = route.any((after, PAGE_CHUNKS_MAX), |store, at| store.chunks(at)).await?;
        if let Some(&(last, _)) = chunks.get(PAGE_CHUNKS_MAX - 1) {
            self.place = (volume, last);
        }

        let mut manifests: BTreeMap<VolumeId, BTreeSet<NeedleId>> = BTreeMap::new();
        for (_, parent) in &chunks {
            manifests.entry(parent.volume).or_default().insert(parent.needle);
        }
        let (calls, mut gone, mut outcome) = (1 + manifests.len() as u64, BTreeSet::new(), Ok(()));
        for (volume, needles) in manifests {
            match self.judge(volume, needles.into_iter().collect()).await {
                Ok(needles) => {
                    gone.extend(needles.into_iter().map(|needle| Parent { volume, needle }))
                }
                Err(fault) => outcome = Err(fault),
            }
        }
        let doomed = chunks.iter().filter(|(_, parent)| gone.contains(parent));
        self.directory.change(&route, doomed.map(|&(id, _)| (id, Fate::Gone)).collect()).await?;
        outcome.map(|()| Step::Worked {
            bytes: calls,
            doing: format!("looking over the chunks on volume {volume}"),
        })
    }
}
