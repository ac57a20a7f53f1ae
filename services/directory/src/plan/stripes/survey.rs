//! Which files of one encoding the Stores have, as they last said.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::stripe::Seal;
use hayloft_common::model::stripe::SealReport;
use hayloft_common::model::stripe::SealedBody;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::protocol::stripes::ParityReport;
use hayloft_common::protocol::stripes::Sources;

use crate::cluster::map::VolumeRow;
use crate::plan::state::{Condition, State};
use hayloft_common::model::stripe::Layout;

fn is_damaged(file: &VolumeReport) -> bool {
    !file.usage.is_whole() || file.sealed.as_ref().is_some_and(|it| it.rotten_segments > 0)
}

/// A replica of a member.
pub struct Seen<'a> {
    pub replica: &'a Replica,
    pub condition: Condition,
    pub file: Option<&'a VolumeReport>,
    /// What it has pledged to this encoding, if it is sound.
    pub body: Option<SealedBody>,
    /// It has the sealed bytes but for those that could not be decoded, and so no pledge.
    pub is_salvage: bool,
    /// Its Store has tried to mend it, and found too few files good.
    pub is_unmendable: bool,
}

impl Seen<'_> {
    /// Whether it has all of the sealed bytes that there are to be had.
    pub fn is_filled(&self) -> bool {
        self.body.is_some() || self.is_salvage
    }

    pub fn is_source(&self) -> bool {
        self.condition == Condition::Sound && self.replica.state == ReplicaState::InSync
    }

    pub fn is_witness(&self) -> bool {
        self.replica.is_witness || self.file.is_some_and(VolumeReport::is_witness)
    }

    pub fn is_copy(&self) -> bool {
        self.is_source() && !self.is_witness()
    }

    pub fn sealed(&self) -> Option<&SealReport> {
        self.file?.sealed.as_deref()
    }

    pub fn is_damaged(&self) -> bool {
        self.file.is_some_and(is_damaged)
    }

    pub fn is_flawless(&self) -> bool {
        self.is_source()
            && !self.is_damaged()
            && self.file.is_some_and(|file| !file.is_unverified && file.failure.is_none())
    }
}

pub struct Member<'a> {
    pub id: VolumeId,
    /// Missing while a rebuilt map has yet to hear of it.
    pub row: Option<&'a VolumeRow>,
    pub replicas: Vec<Seen<'a>>,
}

impl<'a> Member<'a> {
    pub fn on(&self, node: NodeId) -> Option<&Seen<'a>> {
        self.replicas.iter().find(|seen| seen.replica.node == node)
    }

    /// Where its sealed bytes are, those in sync first.
    pub fn bodies(&self) -> Vec<NodeId> {
        let mut bodies: Vec<&Seen<'_>> =
            self.replicas.iter().filter(|seen| seen.body.is_some()).collect();
        bodies.sort_by_key(|seen| !seen.is_source());
        bodies.into_iter().map(|seen| seen.replica.node).collect()
    }

    pub fn body(&self) -> Option<SealedBody> {
        self.replicas.iter().find_map(|seen| seen.body)
    }

    pub fn copies(&self) -> impl Iterator<Item = &Seen<'a>> {
        self.replicas.iter().filter(|seen| seen.is_copy())
    }

    /// Whether it has copies, and that is true of all those that a stripe can use. One that was made
    /// needle by needle has the photos at other offsets, and counts only if no copy has the sealed bytes.
    fn has_only_copies_that(&self, is_so: impl Fn(&Seen<'a>) -> bool) -> bool {
        let has_body = self.copies().any(|seen| seen.body.is_some());
        let mut usable = self.copies().filter(|seen| seen.body.is_some() || !has_body).peekable();
        usable.peek().is_some() && usable.all(is_so)
    }

    pub fn has_source(&self) -> bool {
        self.replicas.iter().any(Seen::is_source)
    }

    pub fn is_salvaged(&self) -> bool {
        self.copies().any(|seen| seen.is_salvage)
    }

    pub fn is_written_off(&self) -> bool {
        self.row.is_some_and(|row| row.membership.is_written_off())
    }

    pub fn is_current(&self, seen: &Seen<'_>) -> bool {
        seen.file.zip(self.row).is_some_and(|(file, row)| file.usage.epoch == row.membership.epoch)
    }
}

pub struct Survey<'a> {
    pub stripe: Stripe,
    pub members: Vec<Member<'a>>,
    pub parity: Vec<(NodeId, &'a ParityReport)>,
}

impl<'a> Survey<'a> {
    /// Looks for parity on the `holders`, and on the members' witnesses.
    pub fn of(state: &State<'a>, stripe: &Stripe, holders: &[Option<NodeId>]) -> Self {
        let rows = state.members(stripe);
        let nodes: BTreeSet<NodeId> = rows
            .flat_map(|row| row.membership.witnesses())
            .chain(holders.iter().skip(stripe.volumes.len()).flatten().copied())
            .collect();
        let observed = state.observed;
        let mut parity: Vec<_> = nodes
            .into_iter()
            .flat_map(|node| observed.parity(node, stripe.id).iter().map(move |file| (node, file)))
            .collect();
        let layout = parity.first().map(|(_, file)| file.layout.clone());
        parity.retain(|(_, file)| {
            Some(&file.layout) == layout.as_ref()
                && file.layout.stripe == *stripe
                && file.layout.is_valid()
        });
        let member = |(place, &id): (usize, &VolumeId)| {
            let row = state.cluster.volumes.get(&id);
            let mut expected = parity.first().map(|(_, file)| file.layout.bodies[place]);
            let seal = expected.map(|body| body.seal);
            let is_salvage = |it: &Arc<SealReport>| {
                !it.is_witness && it.pledges.is_empty() && Some(it.seal) == seal
            };
            let see = |replica: &'a Replica| {
                let condition = state.condition(id, replica);
                let file = observed.replica(replica.node, id).map(|it| it.0);
                let pledged = file
                    .and_then(|file| file.sealed.as_ref()?.body_in(stripe.id))
                    .filter(|_| condition == Condition::Sound);
                Seen {
                    replica,
                    condition,
                    file,
                    body: pledged.filter(|&body| *expected.get_or_insert(body) == body),
                    is_salvage: condition == Condition::Sound
                        && file.and_then(|file| file.sealed.as_ref()).is_some_and(is_salvage),
                    is_unmendable: file.is_some_and(is_damaged)
                        && observed
                            .striping(replica.node)
                            .is_some_and(|it| it.unmendable.contains(&id)),
                }
            };
            Member {
                id,
                row,
                replicas: row.iter().flat_map(|row| &row.membership.replicas).map(see).collect(),
            }
        };
        Self {
            stripe: stripe.clone(),
            members: stripe.volumes.iter().enumerate().map(member).collect(),
            parity,
        }
    }

    /// The Stores that have a slot's file.
    pub fn holders_of(&self, slot: usize) -> Vec<NodeId> {
        match self.members.get(slot) {
            Some(member) => member.bodies(),
            None => self
                .parity
                .iter()
                .filter(|(_, file)| usize::from(file.row) + self.members.len() == slot)
                .map(|it| it.0)
                .collect(),
        }
    }

    /// How many of its k + m files exist.
    pub fn files(&self) -> usize {
        (0..self.stripe.scheme().width()).filter(|&slot| !self.holders_of(slot).is_empty()).count()
    }

    /// Those beyond the k that decoding needs.
    pub fn spare_files(&self) -> usize {
        self.files().saturating_sub(self.members.len())
    }

    pub fn can_decode(&self) -> bool {
        self.files() >= self.members.len()
    }

    /// Whether a new copy of that member's sealed bytes can be made. Decoding needs their index too, which
    /// a parity holder lacks for as long as it still has a copy of its own.
    pub fn can_fill(&self, place: usize) -> bool {
        let seal = self.parity.first().map(|(_, file)| file.layout.bodies[place].seal);
        let has_index = |seen: &Seen<'_>| {
            seen.condition == Condition::Sound
                && seen.sealed().is_some_and(|it| it.is_witness && Some(it.seal) == seal)
        };
        self.members[place].body().is_some()
            || self.can_decode() && self.members[place].replicas.iter().any(has_index)
    }

    /// Whether its only copies are damaged, and too few other files are left to rebuild the damage.
    pub fn is_beyond_mending(&self, place: usize) -> bool {
        self.members[place].has_only_copies_that(Seen::is_damaged)
            && self.files() <= self.members.len()
    }

    /// Whether it cannot be made whole from the files that are in reach.
    pub fn is_broken(&self) -> bool {
        self.members.iter().enumerate().any(|(place, member)| {
            member.is_written_off()
                || !self.can_fill(place)
                || self.is_beyond_mending(place)
                || member.is_salvaged()
                || member.has_only_copies_that(|it| it.is_unmendable)
        })
    }

    /// Whether some member can be given no copy until a Store returns or an operator steps in.
    pub fn is_stalled(&self) -> bool {
        self.members.iter().enumerate().any(|(place, member)| {
            let can_be_copied =
                member.copies().next().is_some() || member.has_source() && self.can_fill(place);
            !can_be_copied && !member.is_written_off()
        })
    }

    /// If the member has no replica in sync and is in no file but its stripe's, those that could decode it.
    pub fn rescuers(&self, place: usize) -> Vec<NodeId> {
        let member = &self.members[place];
        if member.has_source()
            || member.replicas.iter().any(Seen::is_filled)
            || !self.can_fill(place)
        {
            return Vec::new();
        }
        let is_able = |seen: &&Seen<'_>| {
            seen.condition == Condition::Sound && seen.file.is_some_and(VolumeReport::is_witness)
        };
        member.replicas.iter().filter(is_able).map(|seen| seen.replica.node).collect()
    }

    /// Whether a Store that has, or is to have, one of its files is down and may yet return.
    pub fn awaits_a_store(&self, state: &State<'_>, holders: &[Option<NodeId>]) -> bool {
        let replicas = self.members.iter().flat_map(|member| &member.replicas);
        let mut nodes = holders.iter().flatten().chain(replicas.map(|seen| &seen.replica.node));
        nodes.any(|&node| state.observed.store(node).is_none() && !state.is_lost(node))
    }

    /// Where there is no parity to say it, a member that has not pledged is given as empty.
    pub fn sources(&self) -> Sources {
        let unknown = SealedBody { seal: Seal { salt: 0, bytes: 0 }, digest: 0 };
        let pledged = || Layout {
            stripe: self.stripe.clone(),
            bodies: self.members.iter().map(|it| it.body().unwrap_or(unknown)).collect(),
        };
        let parity: BTreeSet<NodeId> = self.parity.iter().map(|it| it.0).collect();
        Sources {
            layout: self.parity.first().map_or_else(pledged, |(_, file)| (*file.layout).clone()),
            copies: self.members.iter().map(Member::bodies).collect(),
            parity: parity.into_iter().collect(),
        }
    }

    /// Whether each holder, a Store of its own, has its file with no flaw, and the members' fates.
    pub fn is_complete(&self, holders: &[Option<NodeId>]) -> bool {
        let has_its_file = |(slot, node): (usize, NodeId)| match self.members.get(slot) {
            Some(member) => member
                .on(node)
                .is_some_and(|it| it.body.is_some() && it.is_copy() && it.is_flawless()),
            None => {
                let is_it = |&(on, file): &(NodeId, &ParityReport)| {
                    on == node
                        && usize::from(file.row) + self.members.len() == slot
                        && file.rotten_segments == 0
                };
                self.parity.iter().any(is_it)
                    && self
                        .members
                        .iter()
                        .all(|member| member.on(node).is_some_and(Seen::is_flawless))
            }
        };
        let distinct: BTreeSet<NodeId> = holders.iter().flatten().copied().collect();
        distinct.len() == self.stripe.scheme().width()
            && holders.iter().flatten().copied().enumerate().all(has_its_file)
    }

    /// Where each file is, for a map that does not know. Those `preferred` stay if they have theirs.
    pub fn likely_holders(&self, preferred: &[Option<NodeId>]) -> Vec<Option<NodeId>> {
        let width = self.stripe.scheme().width();
        let mut used = BTreeSet::new();
        let mut holders = vec![None; width];
        for slot in (0..width).rev() {
            let mut found = self.holders_of(slot);
            found.sort_by_key(|&node| preferred.get(slot) != Some(&Some(node)));
            holders[slot] = found.into_iter().find(|&node| used.insert(node));
        }
        // The rest may be on Stores that are away.
        for slot in (0..width).rev() {
            let is_parity = slot >= self.members.len();
            let members = self.members.get(slot..=slot).unwrap_or(&self.members);
            let mut named = members
                .iter()
                .flat_map(|it| &it.replicas)
                .filter(|it| it.replica.is_witness == is_parity)
                .map(|it| it.replica.node);
            holders[slot] = holders[slot].or_else(|| named.find(|&node| used.insert(node)));
        }
        holders
    }
}

/// Those of which its witnesses have parity. Nothing else names the stripe of a volume that has lost its own file.
pub fn covering_stripes<'a>(
    state: &State<'a>,
    row: &'a VolumeRow,
) -> impl Iterator<Item = &'a Stripe> + use<'a> {
    let observed = state.observed;
    let parity = row
        .membership
        .witnesses()
        .filter_map(|node| observed.striping(node))
        .flat_map(|it| it.parity.iter());
    parity.map(|file| &file.layout.stripe).filter(|stripe| stripe.volumes.contains(&row.id))
}
