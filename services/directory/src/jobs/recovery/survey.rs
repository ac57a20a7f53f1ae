//! Reads the keyed needles of a volume for a rebuild, from replicas that may differ.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NeedleId, NodeId};
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::replicas::Route;

type IsWanted<'a> = &'a (dyn Fn(NeedleId) -> bool + Sync);

pub struct Found {
    /// The highest at which any replica has it live.
    pub version: Version,
    /// Missing if it is damaged on each, or is not wanted.
    pub head: Option<Head>,
}

#[derive(Default)]
pub struct Survey {
    pub needles: BTreeMap<NeedleId, Found>,
    /// The needle to go on after.
    pub last: Option<NeedleId>,
}

fn too_few(route: &Route) -> Fault {
    Fault::unavailable(format!(
        "too few replicas of volume {} answer; start their Stores, or give every --data folder, or, if it is lost for good, run `hayloft volume write-off {0}`",
        route.volume
    ))
}

impl Survey {
    /// Every replica in sync is asked, since damage hides needles from one, and enough must answer
    /// that a later epoch would show. It reads the heads only of those needles that are wanted.
    pub async fn of_page(
        route: &Route,
        after: NeedleId,
        is_wanted: IsWanted<'_>,
    ) -> Result<Self, Fault> {
        let ask = async |node| {
            (node, route.on(node, (after, PAGE_ROWS_MAX), |store, at| store.keyed(at)).await)
        };
        let mut survey = Self::default();
        let mut listings = Vec::new();
        for (node, needles) in join_all(route.by_preference(0).into_iter().map(ask)).await {
            let needles = match needles {
                Err(fault) if fault.code == Code::Unavailable => continue,
                needles => needles?,
            };
            survey.add(route, node, &needles, is_wanted).await?;
            listings.push((node, needles.into_iter().map(|(id, _)| id).collect()));
        }
        // Where an eviction is recorded on every disk in reach, one survivor knows of it.
        if listings.len() < if route.is_patient() { 1 } else { route.membership.quorum() } {
            return Err(too_few(route));
        }
        for (node, listed) in listings {
            survey.drop_deleted(route, node, &listed).await?;
        }
        Ok(survey)
    }

    async fn add(
        &mut self,
        route: &Route,
        node: NodeId,
        needles: &[(NeedleId, Version)],
        is_wanted: IsWanted<'_>,
    ) -> Result<(), Fault> {
        let page_end = needles.get(PAGE_ROWS_MAX - 1).map(|&(id, _)| id);
        self.last = self.last.into_iter().chain(page_end).min();
        let mut headless = Vec::new();
        for &(id, version) in needles {
            let found = self.needles.entry(id).or_insert(Found { version, head: None });
            found.version = found.version.max(version);
            if found.head.is_none() && is_wanted(id) {
                headless.push(id);
            }
        }
        let heads = route.on(node, headless.clone(), |store, at| store.heads(at)).await?;
        for (id, head) in headless.into_iter().zip(heads) {
            self.needles.entry(id).and_modify(|found| found.head = head);
        }
        Ok(())
    }

    /// A delete that has reached one replica will reach all, and a key would then name nothing.
    async fn drop_deleted(
        &mut self,
        route: &Route,
        node: NodeId,
        listed: &BTreeSet<NeedleId>,
    ) -> Result<(), Fault> {
        let unlisted: Vec<_> =
            self.needles.keys().copied().filter(|id| !listed.contains(id)).collect();
        for ids in unlisted.chunks(PAGE_ROWS_MAX) {
            let standings = route.on(node, ids.to_vec(), |store, at| store.standings(at)).await?;
            for (id, standing) in ids.iter().zip(standings) {
                if standing.deleted_at() >= Some(self.needles[id].version) {
                    self.needles.remove(id);
                }
            }
        }
        Ok(())
    }
}
