//! Reclaims the chunks of large blobs that have ended or were never finished.
//!
//! Invariant: a chunk goes only once its manifest is gone on every replica, which also bars that
//! manifest from arriving late. An upload that no Cache is receiving has its manifest's address
//! put in the trash, so the Stores end it by the same rules as any other, unless it arrives first.
//! A multipart upload counts as being received for as long as the catalog has it. Once it is complete,
//! the chunks that its manifest does not list go too.
//!
//! A volume is looked over again only once its file, or that of one of its manifests, has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Alternate, NeedleId, VolumeId};
use hayloft_common::model::manifest;
use hayloft_common::model::metadata::Parent;
use hayloft_common::model::needle::{Fate, Standing, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::model::usage::FilePosition;
use hayloft_common::protocol::store::Wanted;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::jobs::planner::Planner;
use crate::plan::State;

/// Each call counts as one byte of the job's pace.
pub const CALLS_PER_SECOND: u64 = 200;
const INTERVAL_MAX: Duration = Duration::from_secs(20);
/// Several heartbeats, in which a Cache can say that it is still receiving.
const PATIENCE_MIN: Duration = Duration::from_secs(5);
const PAGE_CHUNKS_MAX: usize = 4096;

/// Where each of some volumes' replicas in sync stood.
type Positions = BTreeMap<VolumeId, Vec<Option<FilePosition>>>;

pub struct Chunks {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    planner: Arc<Planner>,
    sweep_interval: Duration,
    /// The pass goes on after this needle.
    place: (VolumeId, NeedleId),
    /// What the look at the current volume rests on. Missing if it has found an upload under way.
    basis: Option<Positions>,
    /// Volumes whose chunks all belonged to stored blobs, as of those positions.
    settled: BTreeMap<VolumeId, Positions>,
}

fn positions(state: &State<'_>, volume: VolumeId) -> Vec<Option<FilePosition>> {
    let nodes =
        state.cluster.volumes.get(&volume).into_iter().flat_map(|row| row.membership.in_sync());
    nodes.map(|node| state.observed.last_seen(node, volume)?.position).collect()
}

impl Chunks {
    pub fn new(
        control: Arc<ControlPlane>,
        catalog: Arc<Catalog>,
        planner: Arc<Planner>,
        sweep_interval: Duration,
    ) -> Self {
        let (place, basis, settled) = Default::default();
        Self { control, catalog, planner, sweep_interval, place, basis, settled }
    }

    fn next_to_look_over(&self, first: VolumeId) -> Option<VolumeId> {
        self.planner.with_state(|state| {
            let has_chunks =
                |id, node| state.observed.last_seen(node, id).is_some_and(|it| it.usage.chunks > 0);
            // A Store of release 0.1.0 reports no position.
            let is_unchanged =
                |(&id, then): (_, &Vec<_>)| !then.contains(&None) && *then == positions(state, id);
            let is_settled =
                |id| self.settled.get(&id).is_some_and(|basis| basis.iter().all(is_unchanged));
            let mut rows = state.cluster.volumes.range(first..);
            rows.find(|row| {
                state.sources(row).any(|node| has_chunks(row.id, node)) && !is_settled(row.id)
            })
            .map(|row| row.id)
        })
    }

    /// Called before the volume is asked anything, so that a later change is sure to show.
    fn rest_on(&mut self, volume: VolumeId) {
        if let Some(basis) = &mut self.basis {
            basis
                .entry(volume)
                .or_insert_with(|| self.planner.with_state(|state| positions(state, volume)));
        }
    }

    async fn under_way(
        &self,
        volume: VolumeId,
        manifests: Vec<NeedleId>,
    ) -> Result<BTreeSet<NeedleId>, Fault> {
        let mut under_way = BTreeSet::new();
        for needle in manifests {
            under_way.extend(
                self.catalog.buckets.uploads.is_under_way(volume, needle).await?.then_some(needle),
            );
        }
        Ok(under_way)
    }

    /// Those of a volume's `chunks` that belong to a completed upload, and are not in its manifest. A Cache
    /// that dies in the middle of a part leaves such chunks.
    async fn strays(
        &self,
        volume: VolumeId,
        chunks: &[(NeedleId, Parent)],
    ) -> Result<BTreeSet<NeedleId>, Fault> {
        let (mut strays, parents) =
            (BTreeSet::new(), BTreeSet::from_iter(chunks.iter().map(|it| it.1)));
        for of_manifests in BTreeSet::from_iter(parents.iter().map(|parent| parent.volume)) {
            for address in self.catalog.buckets.uploads.completed_on(of_manifests).await? {
                let (parent, route) = (
                    Parent { volume: address.volume, needle: address.needle },
                    self.control.stores.route(address.volume)?,
                );
                if !parents.contains(&parent) || route.membership.is_written_off() {
                    continue;
                }
                let wanted = Wanted { address, alternate: Alternate::ORIGINAL, range: None };
                let Some(stored) = route.any(wanted, |store, at| store.read(at)).await? else {
                    continue;
                };
                let listed: BTreeSet<_> = manifest::chunks(stored.data)
                    .map(|it| (it.address.volume, it.address.needle))
                    .collect();
                strays.extend(
                    chunks
                        .iter()
                        .filter(|(id, of)| *of == parent && !listed.contains(&(volume, *id)))
                        .map(|it| it.0),
                );
            }
        }
        Ok(strays)
    }

    /// Returns those of the manifests, all on one volume, that are gone.
    async fn judge(
        &mut self,
        volume: VolumeId,
        manifests: Vec<NeedleId>,
    ) -> Result<Vec<NeedleId>, Fault> {
        self.rest_on(volume);
        let route = self.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            let under_way = self.under_way(volume, manifests.clone()).await?;
            self.basis.take_if(|_| !under_way.is_empty());
            return Ok(manifests
                .into_iter()
                .filter(|needle| !under_way.contains(needle))
                .collect());
        }
        let standings = route.any(manifests.clone(), |store, at| store.standings(at)).await?;
        let is_unstored = |it: &Standing| {
            matches!(it, Standing::Absent | Standing::Trashed { version: Version::ABANDONED, .. })
        };
        let unstored: Vec<NeedleId> = manifests
            .iter()
            .zip(&standings)
            .filter(|(_, it)| is_unstored(it))
            .map(|(&id, _)| id)
            .collect();
        self.basis.take_if(|_| !unstored.is_empty());
        let under_way = self.under_way(volume, unstored).await?;
        let caches = self.control.observed.lock().caches.clone();
        let is_received = |needle| {
            under_way.contains(&needle)
                || caches.values().any(|it| {
                    it.is_recent() && it.message.receiving.contains(&Parent { volume, needle })
                })
        };
        let until = Timestamp::now().plus(self.sweep_interval.max(PATIENCE_MIN));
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
        self.control.memberships.record_fates(&route, fates.clone()).await?;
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
        let may_work = self.control.leadership.holds() && self.control.trust.check().await.is_ok();
        let Some(volume) = self.next_to_look_over(first).filter(|_| may_work) else {
            return Ok(Step::Idle(self.sweep_interval.min(INTERVAL_MAX)));
        };
        self.place = (VolumeId(volume.0.saturating_add(1)), NeedleId(0));
        let (route, after) =
            (self.control.stores.route(volume)?, if volume == first { after } else { NeedleId(0) });
        if after == NeedleId(0) {
            self.basis = Some(Positions::new());
            self.rest_on(volume);
        }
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
                Err(fault) => (outcome, self.basis) = (Err(fault), None),
            }
        }
        let strays = self.strays(volume, &chunks).await.unwrap_or_else(|fault| {
            (outcome, self.basis) = (Err(fault), None);
            BTreeSet::new()
        });
        let ended =
            chunks.iter().filter(|(id, parent)| gone.contains(parent) || strays.contains(id));
        self.basis.take_if(|_| !gone.is_empty());
        self.control
            .memberships
            .record_fates(&route, ended.map(|&(id, _)| (id, Fate::Gone)).collect())
            .await?;
        if let Some(basis) = self.basis.take_if(|_| chunks.len() < PAGE_CHUNKS_MAX) {
            self.settled.insert(volume, basis);
        }
        outcome.map(|()| Step::Worked {
            bytes: calls,
            doing: format!("looking over the chunks on volume {volume}"),
        })
    }
}
