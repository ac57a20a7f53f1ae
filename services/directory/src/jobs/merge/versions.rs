//! What becomes of a version on which two catalogs differ.
//!
//! | Found | Action |
//! |---|---|
//! | One side has deleted it | It goes, unless the other has locked it since and its bytes are still there |
//! | Only the other side has it | It takes its place. Of two for one place, the earlier goes to lost-and-found |
//! | One side has changed its tags, ACL or lock | That holds |
//! | Both have | The stronger lock holds, and it has the tags of both. If their ACLs differ, it is private |

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::needle::{Fate, Standing, Version};
use hayloft_common::model::position::Index;
use hayloft_common::model::s3::{LockMode, ObjectInfo, ObjectRow, Retention};
use hayloft_common::protocol::labels::Object;
use hayloft_common::protocol::lost::Reason;

use crate::catalog::{Account, Catalog, NeedleRef};
use crate::cluster::ControlPlane;
use crate::metadata::schema::{self, OWNERS, QUEUE};
use crate::metadata::stamps;

const NEEDLES_AT_ONCE: usize = 64;

pub struct Sides {
    pub control: Arc<ControlPlane>,
    pub ours: Arc<Catalog>,
    pub theirs: Catalog,
    /// The last entry that both have.
    pub since: Index,
}

/// All that is known of one needle.
struct Case {
    ours: Account,
    theirs: Account,
    /// Missing if no replica is there to say.
    standing: Option<Standing>,
}

impl Case {
    fn has_ended(&self, row: &ObjectRow) -> bool {
        let deleted_at = self.standing.and_then(Standing::deleted_at);
        let releases = |it: &Account| matches!(*it, Account::Released(at) if at >= row.bound_at);
        deleted_at.is_some_and(|at| at > row.bound_at)
            || releases(&self.ours)
            || releases(&self.theirs)
    }
}

fn stronger(one: Retention, other: Retention) -> Retention {
    let mode = if one.mode == LockMode::Compliance { one.mode } else { other.mode };
    Retention { mode, until: one.until.max(other.until) }
}

fn safest(ours: &ObjectInfo, theirs: &ObjectInfo) -> ObjectInfo {
    let mut united = ours.clone();
    united.retention = ours.retention.into_iter().chain(theirs.retention).reduce(stronger);
    united.has_legal_hold |= theirs.has_legal_hold;
    united.acl.take_if(|_| ours.acl != theirs.acl);
    let is_new = |(name, _): &&(String, String)| ours.tags.iter().all(|(own, _)| own != name);
    united.tags.extend(theirs.tags.iter().filter(is_new).cloned());
    united
}

impl Sides {
    async fn is_amended(&self, side: &Catalog, row: &ObjectRow) -> Result<bool, Fault> {
        let subject = schema::by_needle(OWNERS, row.address.volume, row.address.needle);
        Ok(stamps::has_changed(side.engine(), &subject, self.since).await?)
    }

    /// For needles of one volume, whose replicas answer only once they have each other's fates.
    async fn standings(&self, needles: &[NeedleRef]) -> Result<Vec<Option<Standing>>, Fault> {
        let route = self.control.stores.route(needles[0].0)?;
        let observed = self.control.observed.lock().snapshot();
        let has_file = |node| observed.replica(node, route.volume).is_some_and(|it| it.0.is_open);
        if observed.is_settled() && !route.membership.in_sync().any(has_file) {
            return Ok(vec![None; needles.len()]);
        }
        let ids = needles.iter().map(|&(_, needle)| needle).collect();
        let standings = route.any(ids, |store, at| store.standings(at)).await?;
        Ok(standings.into_iter().map(Some).collect())
    }

    async fn for_each_case<'a, Work: Future<Output = Result<(), Fault>>>(
        &'a self,
        needles: &[NeedleRef],
        decide: impl Fn(&'a Self, Case) -> Work,
    ) -> Result<(), Fault> {
        let mut decisions = Vec::new();
        for of_volume in needles.chunk_by(|one, next| one.0 == next.0) {
            for (&needle, standing) in of_volume.iter().zip(self.standings(of_volume).await?) {
                let ours = self.ours.account_of(needle).await?;
                let theirs = self.theirs.account_of(needle).await?;
                decisions.push(decide(self, Case { ours, theirs, standing }));
            }
        }
        futures_util::stream::iter(decisions).buffer_unordered(NEEDLES_AT_ONCE).try_collect().await
    }

    /// For a version that one `side` has, and the other has deleted. Takes its needle out of the trash if
    /// that side has locked it since they parted, and returns the row for that.
    async fn rescue(
        &self,
        side: &Catalog,
        row: &ObjectRow,
        case: &Case,
    ) -> Result<Option<ObjectRow>, Fault> {
        let now = self.control.observed.lock().certain_time();
        let is_locked = row.info.has_legal_hold || row.info.binding_retention(now, false).is_some();
        if !is_locked || !self.is_amended(side, row).await? {
            return Ok(None);
        }
        let volume = row.address.volume;
        let route = self.control.stores.route(volume)?;
        let version = match case.standing {
            Some(Standing::Live { version } | Standing::Trashed { version, .. }) => version,
            None if !route.membership.is_written_off() => {
                return Err(Fault::unavailable(format!(
                    "the merge waits for volume {volume}, which has a version that one side has locked \
                     and the other has deleted; bring its disks back"
                )));
            }
            _ => return Ok(None),
        };
        let version: Version = version.max(row.bound_at).next(route.membership.epoch);
        let fates = vec![(row.address.needle, Fate::Restored { version })];
        self.control.memberships.record_fates(&route, fates).await?;
        Ok(Some(ObjectRow { bound_at: version, ..row.clone() }))
    }

    async fn take_amendment(&self, case: Case) -> Result<(), Fault> {
        let (Account::Bound(Object { bucket, key, row }), Account::Bound(theirs)) =
            (case.ours, case.theirs)
        else {
            return Ok(());
        };
        let info = match self.is_amended(&self.ours, &row).await? {
            true => safest(&row.info, &theirs.row.info),
            false => theirs.row.info,
        };
        let ObjectInfo { sequence, is_versioned, .. } = row.info;
        let united = ObjectRow {
            info: ObjectInfo { sequence, is_versioned, ..info },
            bound_at: row.bound_at.max(theirs.row.bound_at),
            ..row.clone()
        };
        self.ours.buckets.versions.amend(bucket, &key, &row, united).await
    }

    async fn take_removal(&self, case: Case) -> Result<(), Fault> {
        let Account::Bound(Object { bucket, key, row }) = &case.ours else { return Ok(()) };
        if !case.has_ended(row) {
            return Ok(());
        }
        let versions = &self.ours.buckets.versions;
        if let Some(rescued) = self.rescue(&self.ours, row, &case).await? {
            return versions.amend(*bucket, key, row, rescued).await;
        }
        let needle = (row.address.volume, row.address.needle);
        versions.unbind(*bucket, key, Some(row.info.sequence), needle, Version::FINAL).await
    }

    async fn take_addition(&self, case: Case) -> Result<(), Fault> {
        match (&case.ours, &case.theirs) {
            (Account::Bound(_), _) => Ok(()),
            (_, Account::Bound(Object { bucket, key, row })) => {
                let row = match case.has_ended(row) {
                    true => self.rescue(&self.theirs, row, &case).await?,
                    false => Some(row.clone()),
                };
                let Some(row) = row else { return Ok(()) };
                self.ours.buckets.versions.adopt(*bucket, key, row, Reason::WrittenApart).await
            }
            (_, Account::Shelved(item)) if !case.has_ended(&item.row) => {
                self.ours.buckets.lost.add(item).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    pub async fn take_amendments(&self, needles: &[NeedleRef]) -> Result<(), Fault> {
        self.for_each_case(needles, Self::take_amendment).await
    }

    pub async fn take_removals(&self, needles: &[NeedleRef]) -> Result<(), Fault> {
        self.for_each_case(needles, Self::take_removal).await
    }

    pub async fn take_additions(&self, needles: &[NeedleRef]) -> Result<(), Fault> {
        self.for_each_case(needles, Self::take_addition).await
    }

    /// Whether the other side's deletion of it is to be queued, now that the versions are in.
    pub async fn is_unwanted(&self, (volume, needle): NeedleRef) -> Result<bool, Fault> {
        let is_queued = self.ours.engine().get(schema::by_needle(QUEUE, volume, needle)).await?;
        let account = self.ours.account_of((volume, needle)).await?;
        Ok(is_queued.is_none() && matches!(account, Account::None | Account::Released(_)))
    }
}
