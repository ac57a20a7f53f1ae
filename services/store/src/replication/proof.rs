//! Shows, needle by needle, whether a volume has all that a file which was set aside holds.
//!
//! Invariant: a needle counts as elsewhere only if a replica in sync has its very head, or has
//! deleted it. Equal ids prove nothing, since disks that went on apart have issued the same ones.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::holdings::{Holding, Span};
use hayloft_common::model::ids::{NeedleId, NodeId};
use hayloft_common::model::needle::{Fate, Head};
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::{Error, Volume};

use crate::hosting::faults::fault;

pub struct Proof {
    file: Arc<Volume>,
    spans: VecDeque<Span>,
    /// When it last heard of its volume, no other replica took its writes.
    wrote_alone: bool,
    /// Those found so far that are nowhere else.
    pub lone_needles: u64,
    has_met_rival: bool,
}

/// A needle of the file.
struct Held {
    parts: u16,
    /// Missing if it is damaged.
    head: Option<Head>,
    /// Some replica has another needle under its id.
    has_rival: bool,
}

impl Proof {
    /// For a file on the Store `me`. Blocks.
    pub fn of(file: Volume, me: NodeId) -> Self {
        let membership = file.membership();
        let is_stranger = membership.replica(me).is_none();
        Self {
            spans: file.digests().spans.into_keys().collect(),
            wrote_alone: is_stranger || membership.writers().all(|node| node == me),
            file: file.into(),
            lone_needles: 0,
            has_met_rival: false,
        }
    }

    /// Whether a client may have been told that the lone needles were stored.
    pub fn has_forked(&self) -> bool {
        self.wrote_alone || self.has_met_rival
    }

    /// Returns how many needles it looked at, or `None` once it has seen them all.
    pub async fn step(&mut self, route: &Route) -> Result<Option<usize>, Fault> {
        let Some(&span) = self.spans.front() else { return Ok(None) };
        let file = self.file.clone();
        let held = blocking(move || held_in(&file, span)).await?;
        let mut unproven = held.map_err(|error| fault(route.volume, &error))?;
        let count = unproven.len();
        for node in route.by_preference(0) {
            if unproven.is_empty() {
                break;
            }
            // Heads come first, so that one which is erased meanwhile shows as gone.
            let ids: Vec<NeedleId> = unproven.keys().copied().collect();
            let heads = route.on(node, ids.clone(), |store, at| store.heads(at)).await?;
            let holdings = route.on(node, span, |store, at| store.holdings(at)).await?;
            let heads: BTreeMap<NeedleId, Option<Head>> = ids.into_iter().zip(heads).collect();
            unproven.retain(|id, ours| {
                let holding = holdings.get(id).copied().unwrap_or_default();
                let head = heads.get(id).and_then(Option::as_ref);
                !self.is_accounted_for(ours, holding, head)
            });
        }
        self.lone_needles += unproven.len() as u64;
        self.has_met_rival |= unproven.values().any(|held| held.has_rival);
        self.spans.pop_front();
        Ok(Some(count))
    }

    fn is_accounted_for(&self, ours: &mut Held, theirs: Holding, head: Option<&Head>) -> bool {
        let has_every_size = theirs.parts >= ours.parts;
        // With no head to compare, only a shared past shows that the id means the same needle.
        let is_same_id = !self.wrote_alone;
        match (&ours.head, head) {
            (Some(our_head), Some(head)) if our_head == head => has_every_size,
            (Some(_), Some(_)) => {
                ours.has_rival = true;
                false
            }
            (None, Some(_)) => is_same_id && has_every_size,
            (_, None) => is_same_id && theirs.fate == Some(Fate::Gone),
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
        held.insert(id, Held { parts, head, has_rival: false });
    }
    Ok(held)
}
