//! Whether a stripe is to be turned back into replicas, and what keeps it from that.

use std::collections::BTreeMap;

use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::stripe::{Erasure, Scheme, Stripe};
use hayloft_common::protocol::stripes::WorkId;

use super::placer::Placer;
use super::step::Step;
use super::survey::{Member, Survey};
use crate::cluster::map::{Phase, StripeRow};
use crate::plan::accounts::{Account, Accounts};
use crate::plan::state::{Condition, State};

/// How many stripes are dissolved at once for `--erasure off` or after a loss, and for any other cause.
const HURRIED_MAX: usize = 4;
const RETIRED_MAX: usize = 1;
/// A stripe that lacks nothing is retired only while none of its Stores is fuller than this.
pub const AMPLE_FILL_PERCENT_MAX: u8 = 70;

/// Why a stripe stays as it is, although the cluster is to have another scheme or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    AwaitedStore,
    /// Too few Stores have room for that many copies of the volume.
    NoPlace {
        volume: VolumeId,
        copies: usize,
    },
    NoRoom,
    FullStore(NodeId),
}

pub fn is_due(step: &Step<'_>, accounts: &Accounts<'_>, dissolving: usize) -> bool {
    let Step { state, before: row, survey, .. } = *step;
    if !state.is_trusted() {
        return false;
    } else if survey.members.iter().any(Member::is_written_off)
        || survey.is_broken() && !step.awaits_a_store()
    {
        return true;
    } else if state.cluster.root.erasure == Some(Erasure::Off) {
        return dissolving < HURRIED_MAX
            && has_room_for_replicas(state, accounts, &row.stripe, dissolving + 1);
    }
    let Some(scheme) = state.scheme() else { return false };
    let has_its_turn = if scheme != row.stripe.scheme() {
        dissolving < if lacks_a_holder(state, row) { HURRIED_MAX } else { RETIRED_MAX }
    } else {
        dissolving < RETIRED_MAX
            && row.phase == Phase::Built
            && is_sparse(state, &row.stripe)
            && survey.is_complete(&row.holders)
    };
    has_its_turn
        && obstacle_to_remaking(state, accounts, row, survey).is_none()
        && Placer::new(state, scheme).obstacle(accounts).is_none()
}

/// For a stripe that is being dissolved, or is not of the cluster's scheme.
pub fn obstacle(
    state: &State<'_>,
    accounts: &Accounts<'_>,
    row: &StripeRow,
    survey: &Survey<'_>,
) -> Option<Obstacle> {
    match (row.phase, state.cluster.root.erasure?) {
        (Phase::Dissolving { copies }, _) => {
            lack_of_place(state, accounts, survey, wanted_copies(state, copies))
        }
        (_, Erasure::Off) => {
            (!has_room_for_replicas(state, accounts, &row.stripe, 1)).then_some(Obstacle::NoRoom)
        }
        (_, Erasure::On(scheme)) if scheme == row.stripe.scheme() => None,
        (_, Erasure::On(_)) => obstacle_to_remaking(state, accounts, row, survey),
    }
}

fn obstacle_to_remaking(
    state: &State<'_>,
    accounts: &Accounts<'_>,
    row: &StripeRow,
    survey: &Survey<'_>,
) -> Option<Obstacle> {
    if survey.awaits_a_store(state, &row.holders) {
        return Some(Obstacle::AwaitedStore);
    }
    // After a loss, replicas may be its only way back to safety, and so are worth any room that there is.
    let is_full = |it: &&Account<'_>| it.fill_with(0) * 100.0 >= AMPLE_FILL_PERCENT_MAX.into();
    let mut holders = row.holders.iter().flatten().filter_map(|node| accounts.0.get(node));
    if let Some(full) = holders.find(is_full).filter(|_| !lacks_a_holder(state, row)) {
        return Some(Obstacle::FullStore(full.store.id));
    }
    lack_of_place(state, accounts, survey, wanted_copies(state, copies_to_keep(state, &row.stripe)))
}

fn lacks_a_holder(state: &State<'_>, row: &StripeRow) -> bool {
    row.holders.iter().any(|holder| holder.is_none_or(|node| state.is_lost(node)))
}

/// For that many stripes like this one.
fn has_room_for_replicas(
    state: &State<'_>,
    accounts: &Accounts<'_>,
    stripe: &Stripe,
    count: usize,
) -> bool {
    let copy_bytes: u64 = state.members(stripe).map(|it| state.file_bytes(it)).sum();
    let open = accounts.0.values().filter(|it| it.is_open() && it.has_room_for(0));
    let spare_bytes: u64 = open.map(|it| it.capacity_bytes - it.load_bytes).sum();
    spare_bytes >= copy_bytes * (state.policy.replicas as u64 - 1) * count as u64
}

fn lack_of_place(
    state: &State<'_>,
    accounts: &Accounts<'_>,
    survey: &Survey<'_>,
    copies: usize,
) -> Option<Obstacle> {
    let mut booked_bytes = BTreeMap::<NodeId, u64>::new();
    for member in survey.members.iter().filter(|it| !it.is_written_off()) {
        let bytes = member.row.map_or(0, |row| state.file_bytes(row));
        let is_provided = |node: NodeId| {
            let is_filling = state
                .observed
                .striping(node)
                .is_some_and(|it| it.busy.contains(&WorkId::Fill(member.id)));
            let has_copy = member.on(node).is_some_and(|seen| {
                seen.condition == Condition::Sound && (seen.is_filled() || !seen.is_witness())
            });
            (is_filling || has_copy) && !state.is_leaving(node)
        };
        let provided = member.replicas.iter().filter(|seen| is_provided(seen.replica.node)).count();
        let mut lacking = copies.saturating_sub(provided);
        for (&node, account) in &accounts.0 {
            if lacking == 0 {
                break;
            }
            let booked = booked_bytes.entry(node).or_default();
            if account.is_open() && !is_provided(node) && account.has_room_for(*booked + bytes) {
                *booked += bytes;
                lacking -= 1;
            }
        }
        if lacking > 0 {
            return Some(Obstacle::NoPlace { volume: member.id, copies });
        }
    }
    None
}

/// Holes cost no room in the members, but parity stays as long as it was.
pub fn is_sparse(state: &State<'_>, stripe: &Stripe) -> bool {
    let live_bytes: u64 = state.members(stripe).map(|it| state.live_bytes(it)).sum();
    let bytes: u64 = state.members(stripe).map(|it| state.file_bytes(it)).sum();
    live_bytes * 4 < bytes
        && state.members(stripe).all(|row| bytes - live_bytes >= row.membership.capacity_bytes)
}

/// Until its next stripe, a volume outlasts as many losses as either stripe does. Where the cluster has
/// too few Stores left for that, the new scheme decides.
pub fn copies_to_keep(state: &State<'_>, stripe: &Stripe) -> u8 {
    let old = stripe.parity_rows + 1;
    match state.cluster.root.erasure {
        Some(Erasure::Off) => 1,
        Some(Erasure::On(Scheme { parity_rows, .. })) => {
            let is_usable = |&&node: &&NodeId| !state.is_lost(node) && !state.is_leaving(node);
            let possible = state.cluster.stores.keys().filter(is_usable).take(old.into()).count();
            (possible as u8).max(parity_rows + 1)
        }
        None => old,
    }
}

/// For a stripe whose volumes are to keep that many.
pub fn wanted_copies(state: &State<'_>, kept: u8) -> usize {
    let kept = if state.cluster.root.erasure == Some(Erasure::Off) { 0 } else { kept.into() };
    state.policy.replicas.max(kept)
}
