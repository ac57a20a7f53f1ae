//! Compares every volume with the catalog. The volume map needs no job: a Directory that is known to be
//! out of date takes the word of each replica that reports.
//!
//! A key loses a needle that is deleted. In a salvage each key then takes its newest live needle, and
//! otherwise one with no row is put to judgement. So it can stop and start anywhere.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::jobs::Step;

use super::INTERVAL;
use super::adoption::Adopter;
use super::judging::judge_all;
use super::survey::{Found, Survey};
use crate::catalog::buckets::BucketCatalog;
use crate::catalog::{Catalog, Owner};
use crate::cluster::ControlPlane;
use crate::cluster::credentials::Credentials;
use crate::cluster::map::{Cluster, Recovery};
use crate::jobs::growth::STALE_MARGIN_VOLUMES;
use crate::jobs::sweep::remove_dangling;

pub struct Search {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    adopter: Adopter,
    done: BTreeSet<VolumeId>,
    /// The volume under way, and the needle to go on after.
    place: Option<(VolumeId, NeedleId)>,
    /// The volume that failed last, so that it holds up no other.
    failed: VolumeId,
    /// False for a backup, whose catalog is copied and not rebuilt.
    with_keys: bool,
}

impl Search {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        Self {
            adopter: Adopter::new(control.clone(), catalog.clone()),
            control,
            catalog,
            done: Default::default(),
            place: Default::default(),
            failed: Default::default(),
            with_keys: true,
        }
    }

    /// It then starts again.
    pub fn reset(&mut self) {
        self.done.clear();
        self.place = None;
    }

    pub fn leave_keys_out(&mut self) {
        self.with_keys = false;
        self.done = self.control.topology.current().volumes.keys().copied().collect();
    }

    pub async fn step(&mut self) -> Result<Step, Fault> {
        let cluster = self.control.topology.current();
        let left = cluster.volumes.keys().filter(|id| !self.done.contains(id));
        let next = || left.min_by_key(|&&id| id <= self.failed).map(|&id| (id, NeedleId(0)));
        let Some((volume, after)) = self.place.take().or_else(next) else {
            return self.conclude().await.map(|()| Step::Idle(INTERVAL));
        };
        let last = self.search_page(volume, after).await.inspect_err(|_| self.failed = volume)?;
        self.place = last.map(|last| (volume, last));
        if self.place.is_none() {
            self.done.insert(volume);
        }
        Ok(self.progress())
    }

    fn progress(&self) -> Step {
        let done = self.done.len();
        let all = self.control.topology.current().volumes.len();
        Step::Worked {
            bytes: 0,
            doing: format!("rebuilding the catalog, {done} of {all} volumes done"),
        }
    }

    /// Returns the needle to go on after.
    async fn search_page(
        &self,
        volume: VolumeId,
        after: NeedleId,
    ) -> Result<Option<NeedleId>, Fault> {
        let route = self.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            return Ok(None);
        }
        let is_salvage = !self.control.topology.current().root.keeps_access();
        let owners = self.catalog.owners(volume, after).await?;
        // Each head costs a read of the disk.
        let bound = owners.iter().filter(|(_, it)| !is_salvage && !matches!(it, Owner::Claimed(_)));
        let bound = BTreeSet::from_iter(bound.map(|&(id, _)| id));
        let owners_end = owners.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id);
        let is_wanted = |id| !bound.contains(&id) && owners_end.is_none_or(|end| id <= end);
        let Survey { needles: found, last } = Survey::of_page(&route, after, &is_wanted).await?;
        let last = [last, owners_end].into_iter().flatten().min();
        let dangling: Vec<_> =
            owners.into_iter().filter(|(id, _)| !found.contains_key(id)).collect();
        remove_dangling(&self.catalog, &route, &dangling).await?;
        let mut needles = Vec::new();
        for (needle, Found { version, head }) in found.into_iter().filter(|it| is_wanted(it.0)) {
            match head {
                Some(head) => {
                    needles.push((Address { volume, needle, cookie: head.cookie }, head, version))
                }
                None => tracing::warn!(%volume, %needle, "cannot read a damaged photo's key"),
            }
        }
        match is_salvage {
            true => self.adopter.adopt_all(needles).await?,
            false => self.adopter.put_to_judgement(needles).await?,
        }
        Ok(last)
    }

    /// Nothing says what an old catalog has missed, so uploads end and access is closed.
    async fn conclude_buckets(&self) -> Result<(), Fault> {
        let suspend = |credentials: &mut Credentials| {
            for key in credentials.access_keys.values_mut() {
                key.is_suspended = true;
            }
            Ok(())
        };
        self.control.keyring.edit(suspend).await?;
        let BucketCatalog { registry, uploads, .. } = &self.catalog.buckets;
        let mut place = Some(None);
        while let Some(start) = place {
            let (page, next) = uploads.page(start).await?;
            for (bucket, key, upload) in page {
                uploads.remove(bucket, &key, &upload, false).await?;
            }
            place = next.map(Some);
        }
        registry.conclude_rebuild().await
    }

    /// Leases start again far above every id, since Caches may hold leases that no one remembers.
    async fn conclude(&mut self) -> Result<(), Fault> {
        for &volume in &self.done {
            self.control.leases.issue(volume).await?;
        }
        let keeps_access = self.control.topology.current().root.keeps_access();
        if self.with_keys {
            judge_all(&self.catalog.buckets).await?;
        }
        if self.with_keys && !keeps_access {
            self.conclude_buckets().await?;
        }
        let heard = self.control.observed.lock().latest_generation();
        let trust = |cluster: &mut Cluster| {
            let is_all_done = cluster.volumes.keys().all(|id| self.done.contains(id));
            if is_all_done && cluster.root.merging.is_none() {
                cluster.root.stale = None;
                cluster.root.is_rebuilding = false;
                cluster.root.own_credentials = None;
                let loaded = cluster.root.recovery.take().and_then(Recovery::loaded);
                cluster.root.recovered_from = loaded.map(|it| it.head);
                cluster.begin_generation(heard);
                cluster.root.last_volume.0 =
                    cluster.root.last_volume.0.saturating_add(STALE_MARGIN_VOLUMES);
            }
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), trust).await
    }
}
