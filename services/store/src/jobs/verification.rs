//! Gives each replica that has just been opened its peers' deletes, so that it may serve.
//!
//! It copies no needle and has no pace, so a long copy never holds it up.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::jobs::{Job, Step};

use super::heartbeat::Member;
use crate::hosting::disk::HostDisk;
use crate::hosting::freshness::Freshness;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::replication::peer_table::PeerTable;
use crate::replication::transfer::pull_fates;

const INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Peers that were started at the same time answer within this.
const PEER_PATIENCE: Duration = Duration::from_secs(10);

pub struct Verification {
    peers: Arc<PeerTable>,
    is_accepted: Arc<OnceLock<()>>,
    host: Arc<Host>,
    disk: Arc<HostDisk>,
    /// Its process has other Stores, and so one that the map lacks is taken for a missing folder.
    has_siblings: bool,
    /// Since when a Directory has been able to take an old copy out of service.
    accepted: Option<Instant>,
}

impl Verification {
    pub fn new(member: &Member, disk: Arc<HostDisk>) -> Self {
        Self {
            host: member.host.clone(),
            peers: member.peers.clone(),
            is_accepted: member.accepted.clone(),
            disk,
            accepted: None,
            has_siblings: member.config.label.is_some(),
        }
    }

    fn has_only_local_peers(&self, hosted: &Hosted) -> bool {
        let peers = self.peers.current();
        hosted
            .volume
            .membership()
            .in_sync()
            .all(|node| peers.get(&node).map_or(self.has_siblings, |peer| peer.is_local))
    }

    /// What the peers showed, if any could be asked. Those in `silent` are not tried again.
    async fn verify(
        &self,
        hosted: &Arc<Hosted>,
        silent: &mut BTreeSet<NodeId>,
    ) -> Option<Freshness> {
        let me = self.host.node();
        let peers = self.peers.current();
        let mut route = Route::new(hosted.volume.id(), hosted.volume.membership(), peers);
        let others = |route: &Route, silent: &BTreeSet<NodeId>| -> Vec<NodeId> {
            route
                .membership
                .in_sync()
                .filter(|node| *node != me && !silent.contains(node))
                .collect()
        };
        let asked = others(&route, silent);
        let answers = join_all(
            asked.iter().map(|&node| route.on(node, (), |store, at| store.membership(at))),
        )
        .await;
        let mut passed_over = silent.clone();
        for (node, answer) in asked.into_iter().zip(answers) {
            match answer {
                Ok(theirs) if theirs.epoch > route.membership.epoch => route.membership = theirs,
                Ok(_) => {}
                Err(_) => {
                    passed_over.insert(node);
                    // A peer that lacks only this volume may still answer for the others.
                    if route.report(node).await.is_err() {
                        silent.insert(node);
                    }
                }
            }
        }
        let mut lacks_needles = None;
        for node in others(&route, &passed_over) {
            match pull_fates(hosted, &route, node).await {
                Ok(lacks) => *lacks_needles.get_or_insert(false) |= lacks,
                Err(fault) if fault.code == Code::Unavailable => {}
                Err(_) => return Some(Freshness::Unverified),
            }
        }
        lacks_needles.map(|lacks| if lacks { Freshness::Incomplete } else { Freshness::Verified })
    }
}

impl Job for Verification {
    async fn step(&mut self) -> Result<Step, Fault> {
        let is_waiting =
            |it: &Arc<Hosted>| matches!(it.freshness(), Freshness::Unverified | Freshness::Assumed);
        let waiting = self
            .host
            .volumes
            .on(&self.disk)
            .into_iter()
            .filter(|it| is_waiting(it) && it.has_peers());
        let accepted =
            self.is_accepted.get().map(|()| *self.accepted.get_or_insert_with(Instant::now));
        let may_assume = accepted.is_some_and(|since| since.elapsed() >= PEER_PATIENCE);
        let mut silent = BTreeSet::new();
        let mut rest = INTERVAL;
        for hosted in waiting {
            // A peer in this process has started already, or is missing.
            let may_assume = may_assume || accepted.is_some() && self.has_only_local_peers(&hosted);
            let epoch = hosted.volume.epoch();
            let found = self
                .verify(&hosted, &mut silent)
                .await
                .or(may_assume.then_some(Freshness::Assumed));
            if let Some(found) = found.filter(|_| is_waiting(&hosted)) {
                hosted.note_freshness(found, epoch);
            }
            if hosted.freshness() == Freshness::Unverified {
                rest = RETRY_INTERVAL;
            }
        }
        Ok(Step::Idle(rest))
    }
}
