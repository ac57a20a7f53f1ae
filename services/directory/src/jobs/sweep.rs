//! Reconciles the catalog with the needles, which a crash between their two commits can part.
//!
//! Its safety does not rest on time. An orphan is claimed in a commit that makes a late bind
//! fail, and the upload then starts again. The grace only keeps that rare.
//!
//! An orphan goes to the trash only if the log cannot have lost its entry, and otherwise to lost-and-found.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::needle::{Standing, Version};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::labels::{self, Object};
use hayloft_common::protocol::lost::{LostRow, Reason};
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::jobs::{Job, Step};

use crate::catalog::{Catalog, Owner};
use crate::cluster::ControlPlane;

/// Each row counts as one byte of the job's pace.
pub const ROWS_PER_SECOND: u64 = 20_000;
const GRACE_MAX: Duration = Duration::from_secs(60);
const SUSPECTS_MAX: usize = 100_000;
const SPENT_PAGES_MAX: usize = 1000;

/// A needle that was written under a key, and had no row.
struct Suspect {
    volume: VolumeId,
    needle: NeedleId,
    version: Version,
    claim_at: Instant,
}

/// Claims on needles that are gone. They stay for the grace, in case a write is still on its way.
struct SpentClaims {
    volume: VolumeId,
    claims: Vec<(NeedleId, Version)>,
    drop_at: Instant,
}

pub struct Sweep {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    sweep_interval: Duration,
    next_pass: Instant,
    /// The pass goes on after this needle.
    place: Option<(VolumeId, NeedleId)>,
    suspects: VecDeque<Suspect>,
    spent: VecDeque<SpentClaims>,
}

impl Sweep {
    pub fn new(
        control: Arc<ControlPlane>,
        catalog: Arc<Catalog>,
        sweep_interval: Duration,
    ) -> Self {
        let next_pass = Instant::now() + grace(sweep_interval);
        Self {
            control,
            catalog,
            sweep_interval,
            next_pass,
            place: None,
            suspects: VecDeque::new(),
            spent: VecDeque::new(),
        }
    }

    /// Compares one page of each side, and returns the needle to go on after.
    async fn compare(
        &mut self,
        volume: VolumeId,
        after: NeedleId,
    ) -> Result<(Option<NeedleId>, usize), Fault> {
        let route = self.control.stores.route(volume)?;
        let catalog = &self.catalog;
        // Its report is what would show that this catalog is an old copy.
        let is_heard = |node| self.control.observed.lock().replica(node, volume).is_some();
        if !route.membership.in_sync().any(is_heard) {
            return Ok((None, 0));
        }
        let mut needles = route.any((after, PAGE_ROWS_MAX), |store, at| store.keyed(at)).await?;
        let mut owners = catalog.owners(volume, after).await?;
        let page_ends = [
            needles.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id),
            owners.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id),
        ];
        let last = page_ends.into_iter().flatten().min();
        needles.retain(|&(id, _)| last.is_none_or(|last| id <= last));
        owners.retain(|&(id, _)| last.is_none_or(|last| id <= last));
        let rows = needles.len().max(owners.len());

        let live: BTreeSet<NeedleId> = needles.iter().map(|&(id, _)| id).collect();
        let (named, dangling): (Vec<_>, Vec<_>) =
            owners.into_iter().partition(|(id, _)| live.contains(id));
        let bound: BTreeSet<NeedleId> = named
            .into_iter()
            .filter(|(_, owner)| !matches!(owner, Owner::Claimed(_)))
            .map(|it| it.0)
            .collect();
        needles.retain(|(id, _)| !bound.contains(id));
        let claim_at = Instant::now() + grace(self.sweep_interval);
        let suspect = |(needle, version)| Suspect { volume, needle, version, claim_at };
        self.suspects.extend(needles.into_iter().map(suspect));
        let claims = remove_dangling(catalog, &route, &dangling).await?;
        if !claims.is_empty() {
            self.spent.push_back(SpentClaims { volume, claims, drop_at: claim_at });
        }
        Ok((last, rows))
    }

    async fn put_away(
        &self,
        route: &Route,
        needle: NeedleId,
        version: Version,
    ) -> Result<(), Fault> {
        let volume = route.volume;
        let lost = &self.catalog.buckets.lost;
        let has_been_apart = self.control.topology.current().root.needle_floor > NeedleId(0);
        let is_log_unbroken = !self.control.runs_apart && !has_been_apart;
        let is_sure = is_log_unbroken || self.control.leases.is_of_this_run(volume, needle);
        if !is_sure && lost.is_open().await? {
            let heads = route.any(vec![needle], |store, at| store.heads(at)).await?;
            // One that cannot be read stays as it is.
            let Some(head) = heads.into_iter().flatten().next() else { return Ok(()) };
            let address = Address { volume, needle, cookie: head.cookie };
            let object = labels::object(address, &head, version);
            if let Some(Object { bucket, key, row }) =
                object.filter(|it| !it.row.info.is_delete_marker)
            {
                if lost.add(&LostRow { bucket, key, row, reason: Reason::Unrecorded }).await? {
                    tracing::warn!(%volume, %needle, "a photo that no key names is in lost-and-found");
                }
                if !self.catalog.is_claimed(address, version).await? {
                    return Ok(());
                }
            }
        }
        if self.catalog.claim(volume, needle, version).await? {
            tracing::info!(%volume, %needle, "moving a photo that no key names to the trash");
        }
        Ok(())
    }

    async fn drop_claims(&self, spent: SpentClaims) -> Result<Step, Fault> {
        let drop = |&(needle, version)| self.catalog.drop_claim(spent.volume, needle, version);
        try_join_all(spent.claims.iter().map(drop)).await?;
        let doing = format!("sweeping volume {}", spent.volume);
        Ok(Step::Worked { bytes: spent.claims.len() as u64, doing })
    }

    fn has_room(&self) -> bool {
        self.suspects.len() < SUSPECTS_MAX && self.spent.len() < SPENT_PAGES_MAX
    }

    fn next_due(&self) -> Instant {
        let suspect = self.suspects.front().map(|suspect| suspect.claim_at);
        let spent = self.spent.front().map(|spent| spent.drop_at);
        suspect.into_iter().chain(spent).min().unwrap_or(self.next_pass)
    }

    fn volume_after(&self, volume: VolumeId) -> Option<(VolumeId, NeedleId)> {
        let cluster = self.control.topology.current();
        let mut later = cluster.volumes.range(volume..).map(|row| row.id);
        later.find(|&id| id > volume).map(|id| (id, NeedleId(0)))
    }
}

/// Of these owners, removes the keys of needles that are deleted. Returns the claims on those that are gone.
pub async fn remove_dangling(
    catalog: &Catalog,
    route: &Route,
    owners: &[(NeedleId, Owner)],
) -> Result<Vec<(NeedleId, Version)>, Fault> {
    let ids = owners.iter().map(|&(id, _)| id).collect();
    let standings = route.any(ids, |store, at| store.standings(at)).await?;
    let mut spent_claims = Vec::new();
    let mut removals = Vec::new();
    for ((id, owner), standing) in owners.iter().zip(standings) {
        match (owner, standing.deleted_at()) {
            (Owner::Claimed(version), Some(Version::FINAL)) => spent_claims.push((*id, *version)),
            (_, Some(deleted_at)) => {
                removals.push(catalog.unbind(owner, (route.volume, *id), deleted_at));
            }
            (_, None) => {}
        }
    }
    try_join_all(removals).await?;
    Ok(spent_claims)
}

fn grace(sweep_interval: Duration) -> Duration {
    sweep_interval.min(GRACE_MAX)
}

impl Job for Sweep {
    async fn step(&mut self) -> Result<Step, Fault> {
        let is_in_doubt = self.control.topology.current().root.doubt.is_some();
        if !self.control.leadership.holds() || is_in_doubt {
            return Ok(Step::Idle(grace(self.sweep_interval)));
        }
        if let Some(finding) = &self.control.topology.fresh().await?.root.stale {
            self.suspects.clear();
            return Err(Fault::unavailable(format!("it has stopped, since {finding}")));
        }
        let now = Instant::now();
        if let Some(Suspect { volume, needle, version, .. }) =
            self.suspects.pop_front_if(|suspect| suspect.claim_at <= now)
        {
            // Most suspects were only being replaced as the pass went by.
            let route = self.control.stores.route(volume)?;
            let standings = route.any(vec![needle], |store, at| store.standings(at)).await?;
            if standings == [Standing::Live { version }] {
                self.put_away(&route, needle, version).await?;
            }
            return Ok(Step::Worked { bytes: 1, doing: "sweeping unfinished uploads".to_owned() });
        }
        if let Some(spent) = self.spent.pop_front_if(|spent| spent.drop_at <= now) {
            return self.drop_claims(spent).await;
        }
        if self.place.is_none() && self.next_pass <= now {
            self.next_pass = now + self.sweep_interval;
            self.place = self.volume_after(VolumeId(0));
        }
        let Some((volume, after)) = self.place.filter(|_| self.has_room()) else {
            return Ok(Step::Idle(self.next_due().saturating_duration_since(now)));
        };
        // A volume that is out of reach waits for the next pass.
        self.place = self.volume_after(volume);
        let (last, rows) = self.compare(volume, after).await?;
        self.place = last.map(|last| (volume, last)).or(self.place);
        Ok(Step::Worked { bytes: rows as u64, doing: format!("sweeping volume {volume}") })
    }
}
