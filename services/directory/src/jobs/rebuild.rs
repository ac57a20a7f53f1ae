//! Rebuilds the catalog from the needles. The volume map needs no job: a Directory that is known
//! to be out of date takes the word of each replica that reports.
//!
//! Each key takes its newest live needle, and loses one that is deleted, so it can stop and start
//! anywhere.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::jobs::{Job, Step};

use super::adoption::{Adopter, Adoption};
use super::growth::STALE_MARGIN_VOLUMES;
use super::survey::{Found, Survey};
use super::sweep::remove_dangling;
use crate::catalog::Catalog;
use crate::catalog::buckets::BucketCatalog;
use crate::cluster::ControlPlane;
use crate::cluster::credentials::Credentials;
use crate::cluster::map::Cluster;

pub const INTERVAL: Duration = Duration::from_millis(500);

pub struct Rebuild {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    adopter: Adopter,
    done: BTreeSet<VolumeId>,
    /// The volume under way, and the needle to go on after.
    place: Option<(VolumeId, NeedleId)>,
    /// The volume that failed last, so that it holds up no other.
    failed: VolumeId,
    /// Volumes to go through again, once all the others are done.
    postponed: BTreeSet<VolumeId>,
    /// False for a backup, whose catalog is copied and not rebuilt.
    with_keys: bool,
}

impl Rebuild {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        let mut adopter = Adopter::new(control.clone(), catalog.clone());
        adopter.expect_uploads_under_way();
        Self {
            control,
            catalog,
            adopter,
            done: Default::default(),
            place: Default::default(),
            failed: Default::default(),
            postponed: Default::default(),
            with_keys: true,
        }
    }

    /// An empty Directory first becomes that of the Stores that are calling it.
    pub async fn begin(control: &ControlPlane) -> Result<(), Fault> {
        let own = control.topology.current().root.cluster;
        let clusters = control.observed.lock().foreign_clusters(own);
        let begin = |cluster: &mut Cluster| {
            match (cluster.volumes.is_empty(), Vec::from_iter(&clusters).as_slice()) {
                (true, []) if cluster.root.is_rebuilding => {}
                (true, []) => {
                    return Err(Fault::bad_request(
                        "no Store with a volume has called; start them all first",
                    ));
                }
                (true, &[&theirs]) => cluster.root.cluster = theirs,
                (true, _) => {
                    return Err(Fault::bad_request(
                        "Stores of several clusters are calling; stop the others",
                    ));
                }
                (false, _) => {}
            }
            cluster.begin_rebuild();
            Ok(())
        };
        control.topology.edit(begin).await?;
        control.observed.lock().unsettle();
        Ok(())
    }

    /// The whole of a rebuild, for a Directory that runs no jobs and has heard from every Store.
    pub async fn finish(mut self, with_keys: bool, progress: impl Fn(&str)) -> Result<(), Fault> {
        self.adopter = Adopter::new(self.control.clone(), self.catalog.clone());
        self.with_keys = with_keys;
        if !with_keys {
            self.done = self.control.topology.current().volumes.keys().copied().collect();
        }
        while let Step::Worked { doing, .. } = self.work().await? {
            progress(&doing);
        }
        Ok(())
    }

    async fn work(&mut self) -> Result<Step, Fault> {
        let cluster = self.control.topology.current();
        let left = cluster.volumes.keys().filter(|id| !self.done.contains(id));
        let next = || left.min_by_key(|&&id| id <= self.failed).map(|&id| (id, NeedleId(0)));
        let Some((volume, after)) = self.place.take().or_else(next) else {
            return self.end_pass().await;
        };
        let (last, adoption) =
            self.adopt_page(volume, after).await.inspect_err(|_| self.failed = volume)?;
        self.postponed.extend((adoption == Adoption::Postponed).then_some(volume));
        self.place = last.map(|last| (volume, last));
        if self.place.is_none() {
            self.done.insert(volume);
        }
        Ok(self.progress())
    }

    async fn end_pass(&mut self) -> Result<Step, Fault> {
        if self.postponed.is_empty() {
            return self.conclude().await.map(|()| Step::Idle(INTERVAL));
        }
        tokio::time::sleep(INTERVAL).await;
        let progress = self.progress();
        self.done = &self.done - &std::mem::take(&mut self.postponed);
        Ok(progress)
    }

    fn progress(&self) -> Step {
        let done = self.done.len();
        let all = self.control.topology.current().volumes.len();
        let mut doing = format!("rebuilding the catalog, {done} of {all} volumes done");
        if !self.postponed.is_empty() {
            doing.push_str(", and waiting up to a minute for a recent upload to end");
        }
        Step::Worked { bytes: 0, doing }
    }

    /// Also returns the needle to go on after.
    async fn adopt_page(
        &self,
        volume: VolumeId,
        after: NeedleId,
    ) -> Result<(Option<NeedleId>, Adoption), Fault> {
        let route = self.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            return Ok((None, Adoption::Decided));
        }
        let Survey { needles: found, last } = Survey::of_page(&route, after).await?;
        let owners = self.catalog.owners(volume, after).await?;
        let last =
            [last, owners.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id)].into_iter().flatten().min();
        let dangling: Vec<_> =
            owners.into_iter().filter(|(id, _)| !found.contains_key(id)).collect();
        remove_dangling(&self.catalog, &route, &dangling).await?;
        let mut needles = Vec::new();
        for (needle, Found { version, head }) in found {
            match head {
                Some(head) => {
                    needles.push((Address { volume, needle, cookie: head.cookie }, head, version))
                }
                None => tracing::warn!(%volume, %needle, "cannot read a damaged photo's key"),
            }
        }
        Ok((last, self.adopter.adopt_all(needles).await?))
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
        if self.with_keys {
            self.conclude_buckets().await?;
        }
        let trust = |cluster: &mut Cluster| {
            if cluster.volumes.keys().all(|id| self.done.contains(id)) {
                cluster.root.stale = None;
                cluster.root.is_rebuilding = false;
                cluster.root.last_volume.0 =
                    cluster.root.last_volume.0.saturating_add(STALE_MARGIN_VOLUMES);
            }
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), trust).await
    }
}

impl Job for Rebuild {
    async fn step(&mut self) -> Result<Step, Fault> {
        let ControlPlane { leadership, topology, observed, .. } = &*self.control;
        let cluster = topology.current();
        // With Stores still to be heard, it would end at once and vouch for a catalog that lacks their keys.
        let has_heard = !cluster.volumes.is_empty() && {
            let observed = observed.lock();
            observed.is_settled() && !observed.awaits_store_of(cluster.root.cluster)
        };
        if leadership.holds() && cluster.root.is_rebuilding && has_heard {
            return self.work().await;
        }
        self.done.clear();
        self.place = None;
        self.postponed.clear();
        self.adopter.expect_uploads_under_way();
        Ok(Step::Idle(INTERVAL))
    }
}
