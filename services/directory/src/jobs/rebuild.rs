//! Rebuilds the catalog from the needles. The volume map needs no job: a Directory that is known
//! to be out of date takes the word of each replica that reports.
//!
//! Each key takes its newest live needle, and loses one that is deleted, so it can stop and start
//! anywhere.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::model::s3::{Label, ObjectRow, VersionId};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::Listed;
use hayloft_common::protocol::directory::{BindRequest, Bound, PAGE_ROWS_MAX, Row};
use hayloft_common::protocol::labels;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::jobs::{Job, Step};

use super::growth::STALE_MARGIN_VOLUMES;
use super::sweep::remove_dangling;
use crate::catalog::buckets::BucketCatalog;
use crate::catalog::{Catalog, Owner};
use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;
use crate::metadata::schema::{self, TRIES_MAX};

pub const INTERVAL: Duration = Duration::from_millis(500);
const BINDS_AT_ONCE: usize = 128;
/// Fewer, since the versions of one key contend with each other.
const LABELLED_AT_ONCE: usize = 32;
/// Within this, an upload that has lost a race for its key has ended its needle.
const UPLOAD_TIME_MAX: Duration = Duration::from_secs(60);

pub struct Rebuild {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    done: BTreeSet<VolumeId>,
    /// The volume under way, and the needle to go on after.
    place: Option<(VolumeId, NeedleId)>,
    /// The volume that failed last, so that it holds up no other.
    failed: VolumeId,
    /// A key whose photo is newer than this has had it from a client, and keeps it.
    settled_before: Timestamp,
    /// False for a backup, whose catalog is copied and not rebuilt.
    with_keys: bool,
}

impl Rebuild {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        let (done, place, failed) = Default::default();
        Self {
            control,
            catalog,
            done,
            place,
            failed,
            settled_before: Timestamp::MAX,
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
            cluster.root.stale.get_or_insert_with(|| "a rebuild is under way".to_owned());
            cluster.root.is_rebuilding = true;
            Ok(())
        };
        control.topology.edit(begin).await?;
        control.observed.lock().unsettle();
        Ok(())
    }

    /// The whole of a rebuild, for a Directory that runs no jobs and has heard from every Store.
    pub async fn finish(mut self, with_keys: bool, progress: impl Fn(&str)) -> Result<(), Fault> {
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
            return self.conclude().await.map(|()| Step::Idle(INTERVAL));
        };
        let last = self.adopt_page(volume, after).await.inspect_err(|_| self.failed = volume)?;
        self.place = last.map(|last| (volume, last));
        if self.place.is_none() {
            self.done.insert(volume);
        }
        let doing = format!(
            "rebuilding the catalog, {} of {} volumes done",
            self.done.len(),
            cluster.volumes.len()
        );
        Ok(Step::Worked { bytes: 0, doing })
    }

    async fn adopt_page(
        &self,
        volume: VolumeId,
        after: NeedleId,
    ) -> Result<Option<NeedleId>, Fault> {
        let route = self.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            return Ok(None);
        }
        let (found, last) = survey(&route, after).await?;
        let owners = self.catalog.owners(volume, after).await?;
        let last =
            [last, owners.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id)].into_iter().flatten().min();
        let dangling: Vec<_> =
            owners.into_iter().filter(|(id, _)| !found.contains_key(id)).collect();
        remove_dangling(&self.catalog, &route, &dangling).await?;
        let mut adoptions = Vec::new();
        let mut labelled = Vec::new();
        for (needle, (version, head)) in found {
            if let Some((head, label)) =
                head.as_ref().and_then(|head| Some((head, labels::label(&head.metadata)?)))
            {
                labelled.push(self.adopt_labelled(
                    Address { volume, needle, cookie: head.cookie },
                    head.clone(),
                    version,
                    label,
                ));
                continue;
            }
            match head.map(|head| {
                Row::of(Address { volume, needle, cookie: head.cookie }, &head, version)
            }) {
                // One that seems to have expired too, since the clock may be wrong.
                Some((Some(key), row)) => adoptions.push(self.adopt(key, row)),
                Some(_) => {}
                None => tracing::warn!(%volume, %needle, "cannot read a damaged photo's key"),
            }
        }
        futures_util::stream::iter(adoptions)
            .buffer_unordered(BINDS_AT_ONCE)
            .try_collect::<()>()
            .await?;
        futures_util::stream::iter(labelled)
            .buffer_unordered(LABELLED_AT_ONCE)
            .try_collect::<()>()
            .await?;
        Ok(last)
    }

    async fn adopt_labelled(
        &self,
        address: Address,
        head: Head,
        version: Version,
        label: Label,
    ) -> Result<(), Fault> {
        let BucketCatalog { registry, versions, .. } = &self.catalog.buckets;
        let (bucket, key, info) = match label {
            Label::Bucket(identity) => return registry.adopt(identity, address).await,
            Label::Object { bucket, key, info } => (bucket, key, info),
        };
        // An old catalog may have a newer null version that has been deleted, and this one restored.
        if !info.is_versioned
            && let Some(Listed { row: rival, .. }) =
                versions.find(bucket, &key, Some(VersionId::Null)).await?
            && rival.info.sequence > info.sequence
            && let route = self.control.stores.route(rival.address.volume)?
            && !route.membership.is_written_off()
        {
            let owner = Owner::Object(bucket, key.clone(), rival.info.sequence);
            remove_dangling(&self.catalog, &route, &[(rival.address.needle, owner)]).await?;
        }
        versions.adopt(bucket, &key, ObjectRow::of(address, &head, version, info)).await
    }

    /// Nothing says what an old catalog has missed, so uploads end and access is closed.
    async fn conclude_buckets(&self) -> Result<bool, Fault> {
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

    async fn adopt(&self, key: Key, row: Row) -> Result<(), Fault> {
        let (catalog, age) =
            (&self.catalog, |row: &Row| (row.created, row.address.volume, row.address.needle));
        for _ in 0..TRIES_MAX {
            let held = catalog.row_even_expired(&key).await?;
            let may_stay =
                |held: &&Row| age(held) > age(&row) || held.created > self.settled_before;
            if let Some(held) =
                held.as_ref().filter(may_stay).filter(|held| held.address != row.address)
            {
                let route = self.control.stores.route(held.address.volume)?;
                let standings = async || {
                    route.any(vec![held.address.needle], |store, at| store.standings(at)).await
                };
                if route.membership.is_written_off()
                    || standings().await?.iter().any(|it| it.is_live())
                {
                    return Ok(());
                }
            }
            let expect = held
                .filter(|held| !held.is_expired())
                .map(|held| held.address)
                .filter(|&held| held != row.address);
            if catalog
                .bind(BindRequest { key: key.clone(), row: row.clone(), expect }, true)
                .await?
                != Bound::Unexpected
            {
                return Ok(());
            }
        }
        Err(schema::contended())
    }

    /// Leases start again far above every id, since Caches may hold leases that no one remembers.
    async fn conclude(&mut self) -> Result<(), Fault> {
        for &volume in &self.done {
            self.control.leases.issue(volume).await?;
        }
        let has_buckets = self.with_keys && self.conclude_buckets().await?;
        let trust = |cluster: &mut Cluster| {
            if cluster.volumes.keys().all(|id| self.done.contains(id)) {
                cluster.root.has_buckets |= has_buckets;
                cluster
                    .access_keys_mut()
                    .values_mut()
                    .for_each(|key| key.is_suspended |= self.with_keys);

                (cluster.root.stale, cluster.root.is_rebuilding) = (None, false);
                cluster.root.last_volume.0 =
                    cluster.root.last_volume.0.saturating_add(STALE_MARGIN_VOLUMES);
            }
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), trust).await
    }
}

type Found = BTreeMap<NeedleId, (Version, Option<Head>)>;

/// A page of keyed needles, and the needle to go on after. Every replica in sync is asked, since
/// damage hides needles from one, and enough must answer that a later epoch would show.
async fn survey(route: &Route, after: NeedleId) -> Result<(Found, Option<NeedleId>), Fault> {
    let ask = async |node| {
        (node, route.on(node, (after, PAGE_ROWS_MAX), |store, at| store.keyed(at)).await)
    };
    let (mut found, mut page_ends, mut answers) = (Found::new(), Vec::new(), 0);
    for (node, needles) in join_all(route.by_preference(0).into_iter().map(ask)).await {
        let mut needles = match needles {
            Err(fault) if fault.code == Code::Unavailable => continue,
            needles => needles?,
        };
        answers += 1;
        page_ends.extend(needles.get(PAGE_ROWS_MAX - 1).map(|&(last, _)| last));
        needles.retain(|(id, _)| found.get(id).is_none_or(|(_, head)| head.is_none()));
        let ids = needles.iter().map(|&(id, _)| id).collect();
        let heads = route.on(node, ids, |store, at| store.heads(at)).await?;
        found.extend(
            needles.into_iter().zip(heads).map(|((id, version), head)| (id, (version, head))),
        );
    }
    // Where an eviction is recorded on every disk in reach, one survivor knows of it.
    if answers < if route.is_patient() { 1 } else { route.membership.quorum() } {
        let detail = format!(
            "too few replicas of volume {} answer; start their Stores, or give every --data folder, or, if it is lost for good, run `hayloft volume write-off {0}`",
            route.volume
        );
        return Err(Fault::unavailable(detail));
    }
    Ok((found, page_ends.into_iter().min()))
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
        (self.done, self.place) = Default::default();
        self.settled_before = Timestamp::now().minus(UPLOAD_TIME_MAX);
        Ok(Step::Idle(INTERVAL))
    }
}
