//! Rebuilds the catalog from the needles. The volume map needs no job: a Directory that is known
//! to be out of date takes the word of each replica that reports.
//!
//! It only adds, and each key takes its newest live needle, so it can stop and start anywhere.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::directory::{BindRequest, Bound, PAGE_ROWS_MAX, Row};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{Address, ClusterId, NeedleId, VolumeId};
use hayloft_common::jobs::{Job, Step};
use hayloft_common::key::Key;

use crate::cluster::Cluster;
use crate::directory::Directory;
use crate::schema::{self, TRIES_MAX};

pub const INTERVAL: Duration = Duration::from_millis(500);
const BINDS_AT_ONCE: usize = 128;

pub struct Rebuild {
    directory: Arc<Directory>,
    done: BTreeSet<VolumeId>,
    /// The volume under way, and the needle to go on after.
    place: Option<(VolumeId, NeedleId)>,
}

impl Directory {
    /// An empty Directory first becomes that of the Stores that are calling it.
    pub async fn begin_rebuild(&self) -> Result<(), Fault> {
        let strangers = self.observed.lock().strangers.clone();
        let clusters: BTreeSet<ClusterId> =
            strangers.values().filter(|it| it.is_recent()).map(|it| it.said.cluster).collect();
        let begin = |cluster: &mut Cluster| {
            match (cluster.volumes.is_empty(), Vec::from_iter(&clusters).as_slice()) {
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
        self.topology.edit(begin).await?;
        self.observed.lock().unsettle();
        Ok(())
    }

    /// The whole of a rebuild, for a Directory that runs no jobs and has heard from every Store.
    pub async fn finish_rebuild(
        self: &Arc<Self>,
        with_keys: bool,
        progress: impl Fn(&str),
    ) -> Result<(), Fault> {
        let mut rebuild = Rebuild::new(self.clone());
        if !with_keys {
            rebuild.done = self.topology.current().volumes.keys().copied().collect();
        }
        while let Step::Worked { doing, .. } = rebuild.work().await? {
            progress(&doing);
        }
        Ok(())
    }
}

impl Rebuild {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self { directory, done: BTreeSet::new(), place: None }
    }

    async fn work(&mut self) -> Result<Step, Fault> {
        let cluster = self.directory.topology.current();
        let next = || {
            cluster.volumes.keys().find(|id| !self.done.contains(id)).map(|&id| (id, NeedleId(0)))
        };
        let Some((volume, after)) = self.place.or_else(next) else {
            return self.conclude().await.map(|()| Step::Idle(INTERVAL));
        };
        self.place = self.adopt_page(volume, after).await?.map(|last| (volume, last));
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
        let route = self.directory.route(volume)?;
        let needles = route.any((after, PAGE_ROWS_MAX), |store, at| store.keyed(at)).await?;
        let ids: Vec<NeedleId> = needles.iter().map(|&(id, _)| id).collect();
        let heads = route.any(ids, |store, at| store.heads(at)).await?;
        let mut adoptions = Vec::new();
        for (&(needle, version), head) in needles.iter().zip(heads) {
            match head.map(|head| {
                Row::of(Address { volume, needle, cookie: head.cookie }, &head, version)
            }) {
                Some((Some(key), row)) if !row.is_expired() => adoptions.push(self.adopt(key, row)),
                Some(_) => {}
                None => tracing::warn!(%volume, %needle, "cannot read a damaged photo's key"),
            }
        }
        futures_util::stream::iter(adoptions)
            .buffer_unordered(BINDS_AT_ONCE)
            .try_collect::<()>()
            .await?;
        Ok(needles.get(PAGE_ROWS_MAX - 1).map(|&(last, _)| last))
    }

    async fn adopt(&self, key: Key, row: Row) -> Result<(), Fault> {
        let (catalog, age) = (&self.directory.catalog, |row: &Row| {
            (row.created, row.address.volume, row.address.needle)
        });
        for _ in 0..TRIES_MAX {
            let held = catalog.row(&key).await?;
            if let Some(held) =
                held.as_ref().filter(|held| held.address != row.address && age(held) > age(&row))
            {
                let route = self.directory.route(held.address.volume)?;
                let standings =
                    route.any(vec![held.address.needle], |store, at| store.standings(at)).await?;
                if standings.iter().any(|standing| standing.is_live()) {
                    return Ok(());
                }
            }
            let expect = held.map(|held| held.address).filter(|&held| held != row.address);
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
            self.directory.issue_ids(volume).await?;
        }
        let trust = |cluster: &mut Cluster| {
            if cluster.volumes.keys().all(|id| self.done.contains(id)) {
                (cluster.root.stale, cluster.root.is_rebuilding) = (None, false);
            }
            Ok(())
        };
        self.directory.topology.edit_if(self.directory.leadership.lease(), trust).await
    }
}

impl Job for Rebuild {
    async fn step(&mut self) -> Result<Step, Fault> {
        let Directory { leadership, topology, observed, .. } = &*self.directory;
        if leadership.holds()
            && topology.current().root.is_rebuilding
            && observed.lock().is_settled()
        {
            return self.work().await;
        }
        (self.done, self.place) = Default::default();
        Ok(Step::Idle(INTERVAL))
    }
}
