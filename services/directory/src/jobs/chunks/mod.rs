//! Reclaims the chunks of large blobs that have ended or were never finished.
//!
//! Invariant: a chunk goes only once its manifest is gone on every replica, which also bars that
//! manifest from arriving late. An upload that no Cache is receiving has its manifest's address
//! put in the trash, so the Stores end it by the same rules as any other, unless it arrives first.
//! A multipart upload counts as being received for as long as the catalog has it. Once it is complete,
//! the chunks that its manifest does not list go too.
//!
//! A volume is looked over again only once its file, or that of one of its manifests, has changed.
//! An upload that is ended leaves a tombstone, which is such a change.

mod strays;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NeedleId, VolumeId};
use hayloft_common::model::metadata::Parent;
use hayloft_common::model::needle::{Fate, Standing, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::model::usage::FilePosition;
use hayloft_common::runtime::jobs::{Job, Step};

use self::strays::Strays;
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

/// What a look at a volume rests on.
#[derive(Default)]
struct Basis {
    positions: Positions,
    /// When it must be repeated even if no file has changed.
    expires: Option<Instant>,
}

pub struct Chunks {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    planner: Arc<Planner>,
    strays: Strays,
    sweep_interval: Duration,
    /// The pass goes on after this needle.
    place: (VolumeId, NeedleId),
    /// Of the current volume. Missing if the next pass must look at it again.
    basis: Option<Basis>,
    /// Volumes whose chunks all belonged to stored blobs, or to uploads that the catalog has.
    settled: BTreeMap<VolumeId, Basis>,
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
        Self {
            strays: Strays::new(control.clone(), catalog.clone()),
            control,
            catalog,
            planner,
            sweep_interval,
            place: Default::default(),
            basis: None,
            settled: BTreeMap::new(),
        }
    }

    fn next_to_look_over(&self, first: VolumeId) -> Option<VolumeId> {
        self.planner.with_state(|state| {
            let has_chunks =
                |id, node| state.observed.last_seen(node, id).is_some_and(|it| it.usage.chunks > 0);
            // A replica that is not open has no position.
            let is_unchanged = |(&id, then): (&VolumeId, &Vec<Option<FilePosition>>)| {
                !then.contains(&None) && *then == positions(state, id)
            };
            let stands = |basis: &Basis| {
                basis.expires.is_none_or(|at| Instant::now() < at)
                    && basis.positions.iter().all(is_unchanged)
            };
            let is_settled = |id| self.settled.get(&id).is_some_and(stands);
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
                .positions
                .entry(volume)
                .or_insert_with(|| self.planner.with_state(|state| positions(state, volume)));
        }
    }

    /// Those of the manifests whose uploads the catalog has, or an absent data folder may have.
    async fn under_way(
        &mut self,
        volume: VolumeId,
        manifests: Vec<NeedleId>,
    ) -> Result<BTreeSet<NeedleId>, Fault> {
        let mut under_way = BTreeSet::new();
        for needle in manifests {
            let is_shared = self.control.topology.current().root.shares_upload(needle);
            if is_shared || self.catalog.buckets.uploads.is_under_way(volume, needle).await? {
                under_way.insert(needle);
            }
        }
        // A catalog that is restored or rebuilt can lose an upload, and leaves no tombstone.
        if let Some(basis) = self.basis.as_mut().filter(|_| !under_way.is_empty()) {
            basis.expires.get_or_insert(Instant::now() + self.sweep_interval);
        }
        Ok(under_way)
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
        let under_way = self.under_way(volume, unstored.clone()).await?;
        // Whether a Cache is still receiving shows in no file.
        self.basis.take_if(|_| under_way.len() < unstored.len());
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
        // A fate that is to be renewed before it runs out cannot wait for a change.
        self.basis.take_if(|_| !fates.is_empty());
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
        let may_work = self.control.leadership.holds() && self.control.trust.is_sure().await;
        let Some(volume) = self.next_to_look_over(first).filter(|_| may_work) else {
            return Ok(Step::Idle(self.sweep_interval.min(INTERVAL_MAX)));
        };
        self.place = (VolumeId(volume.0.saturating_add(1)), NeedleId(0));
        let route = self.control.stores.route(volume)?;
        let after = if volume == first { after } else { NeedleId(0) };
        if after == NeedleId(0) {
            self.basis = Some(Basis::default());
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
        let calls = 1 + manifests.len() as u64;
        let mut gone = BTreeSet::new();
        let mut outcome = Ok(());
        for (volume, needles) in manifests {
            match self.judge(volume, needles.into_iter().collect()).await {
                Ok(needles) => {
                    gone.extend(needles.into_iter().map(|needle| Parent { volume, needle }))
                }
                Err(fault) => (outcome, self.basis) = (Err(fault), None),
            }
        }
        let strays = self.strays.among(volume, &chunks).await.unwrap_or_else(|fault| {
            outcome = Err(fault);
            self.basis = None;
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
