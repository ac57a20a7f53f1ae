//! Shows, needle by needle, whether a volume has all that a file which was set aside holds.
//!
//! Invariant: a needle counts as elsewhere only if a replica in sync has its very head. Equal ids prove
//! nothing, since disks that went on apart have issued the same ones. So a tombstone elsewhere
//! counts only where the file and the volume are shown to share their past.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::holdings::{Holding, Span};
use hayloft_common::model::ids::{NeedleId, NodeId};
use hayloft_common::model::membership::{Membership, ReplicaState};
use hayloft_common::model::needle::{Fate, Head};
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::{Error, Volume};

use crate::hosting::faults::fault;

pub struct Proof {
    file: Arc<Volume>,
    me: NodeId,
    /// As the file last heard of it.
    membership: Membership,
    spans: VecDeque<Span>,
    /// Needles of which the volume has no trace, or under whose ids it has others.
    lone: u64,
    /// Needles that it accounts for by their ids alone.
    known_by_id: u64,
    has_met_twin: bool,
    has_met_rival: bool,
}

/// A needle of the file.
struct Held {
    parts: u16,
    /// Missing if it is damaged.
    head: Option<Head>,
    /// The best that any replica has shown.
    evidence: Evidence,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    None,
    /// It has deleted that id, or has it where the file's head is damaged.
    Id,
    /// It has another needle under that id.
    Rival,
    Twin,
}

impl Held {
    fn evidence_in(&self, theirs: Holding, head: Option<&Head>) -> Evidence {
        let has_every_size = theirs.parts >= self.parts;
        match (&self.head, head) {
            (Some(ours), Some(head)) if ours != head => Evidence::Rival,
            (Some(_), Some(_)) if has_every_size => Evidence::Twin,
            (None, Some(_)) if has_every_size => Evidence::Id,
            (_, None) if theirs.fate == Some(Fate::Gone) => Evidence::Id,
            _ => Evidence::None,
        }
    }
}

impl Proof {
    /// For a file on the Store `me`. Blocks.
    pub fn of(file: Volume, me: NodeId) -> Self {
        Self {
            me,
            membership: file.membership(),
            spans: file.digests().spans.into_keys().collect(),
            file: file.into(),
            lone: 0,
            known_by_id: 0,
            has_met_twin: false,
            has_met_rival: false,
        }
    }

    /// Whether a client may have been told of writes that the volume never had.
    pub fn has_forked(&self) -> bool {
        let is_stranger = self.membership.replica(self.me).is_none();
        let wrote_alone = self.membership.writers().all(|node| node == self.me);
        is_stranger || wrote_alone || self.has_met_rival
    }

    /// The needles that are not shown to be in the volume, whose membership is `now`, or deleted.
    pub fn lone_needles(&self, now: &Membership) -> u64 {
        let is_still_in_sync = |node: NodeId| {
            now.replica(node).is_some_and(|replica| {
                replica.state == ReplicaState::InSync && replica.since <= self.membership.epoch
            })
        };
        let mut others = self.membership.writers().filter(|&node| node != self.me);
        let shares_past = !self.has_forked() && (self.has_met_twin || others.any(is_still_in_sync));
        if shares_past { self.lone } else { self.lone + self.known_by_id }
    }

    /// Returns how many needles it looked at, or `None` once it has seen them all.
    pub async fn step(&mut self, route: &Route) -> Result<Option<usize>, Fault> {
        let Some(&span) = self.spans.front() else { return Ok(None) };
        let file = self.file.clone();
        let held = blocking(move || held_in(&file, span)).await?;
        let mut held = held.map_err(|error| fault(route.volume, &error))?;
        for node in route.by_preference(0) {
            let is_open = |it: &Held| matches!(it.evidence, Evidence::None | Evidence::Rival);
            let ids: Vec<NeedleId> =
                held.iter().filter(|(_, it)| is_open(it)).map(|(&id, _)| id).collect();
            if ids.is_empty() {
                break;
            }
            // Heads come first, so that one which is erased meanwhile shows as gone.
            let heads = route.on(node, ids.clone(), |store, at| store.heads(at)).await?;
            let holdings = route.on(node, span, |store, at| store.holdings(at)).await?;
            for (id, head) in ids.into_iter().zip(heads) {
                let theirs = holdings.get(&id).copied().unwrap_or_default();
                let ours = held.get_mut(&id).expect("the ids are its keys");
                ours.evidence = ours.evidence.max(ours.evidence_in(theirs, head.as_ref()));
            }
        }
        for it in held.values() {
            self.count(it.evidence);
        }
        self.spans.pop_front();
        Ok(Some(held.len()))
    }

    fn count(&mut self, evidence: Evidence) {
        match evidence {
            Evidence::None => self.lone += 1,
            Evidence::Id => self.known_by_id += 1,
            Evidence::Rival => {
                self.lone += 1;
                self.has_met_rival = true;
            }
            Evidence::Twin => self.has_met_twin = true,
        }
    }
}

/// The needles of the span whose bytes are in the file and have not been deleted for good. Blocks.
fn held_in(file: &Volume, span: Span) -> Result<BTreeMap<NeedleId, Held>, Error> {
    let mut held = BTreeMap::new();
    for (id, Holding { parts, fate }) in file.holdings(span) {
        if parts == 0 || fate == Some(Fate::Gone) {
            continue;
        }
        let head = match file.head(id) {
            Ok(head) => head,
            // It has the index of the sealed bytes, and not the bytes.
            Err(_) if file.is_witness() => continue,
            Err(Error::Damaged(_) | Error::MaybeLost(_)) => None,
            Err(error) => return Err(error),
        };
        held.insert(id, Held { parts, head, evidence: Evidence::None });
    }
    Ok(held)
}
