//! Turns a stripe back into replicas. It goes on protecting its volumes until all of them have theirs.

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::protocol::stripes::WorkId;

use super::files;
use super::placer::Placer;
use super::step::Step;
use super::survey::Member;
use super::survey::Seen;
use crate::cluster::map::Phase;
use crate::plan::accounts::Accounts;
use crate::plan::state::Condition;
use crate::plan::stripes::Survey;

/// How many stripes are dissolved at once for `--erasure off`, and for any other choice.
const TURNED_OFF_MAX: usize = 4;
const RETIRED_MAX: usize = 1;
/// A stripe is retired only if none of its Stores is fuller than this.
const AMPLE_FILL_MAX: f64 = 0.7;

fn is_awaiting_a_store(step: &Step<'_>) -> bool {
    let replicas = step
        .survey
        .members
        .iter()
        .flat_map(|member| &member.replicas)
        .map(|seen| &seen.replica.node);
    step.before
        .holders
        .iter()
        .flatten()
        .chain(replicas)
        .any(|&node| step.state.observed.store(node).is_none() && !step.state.is_lost(node))
}

/// Whether it cannot be made whole from the files that are in reach.
fn is_broken(survey: &Survey<'_>) -> bool {
    (0..survey.members.len()).any(|place| {
        survey.members[place].is_written_off()
            || !survey.can_fill(place)
            || survey.is_beyond_mending(place)
    })
}

pub fn is_due(step: &Step<'_>, accounts: &Accounts<'_>, dissolving: usize) -> bool {
    let (state, row, survey) = (step.state, step.before, step.survey);
    if !state.is_trusted() {
        return false;
    } else if survey.members.iter().any(Member::is_written_off)
        || !is_awaiting_a_store(step) && is_broken(survey)
    {
        return true;
    } else if state.cluster.root.erasure == Some(Erasure::Off) {
        let needed_bytes = state.members(&row.stripe).map(|it| state.file_bytes(it)).sum::<u64>()
            * (state.policy.replicas as u64 - 1);
        let spare_bytes = accounts
            .0
            .values()
            .filter(|it| it.is_open() && it.has_room_for(0))
            .map(|it| it.capacity_bytes - it.load_bytes);
        return dissolving < TURNED_OFF_MAX
            && spare_bytes.sum::<u64>() >= needed_bytes * (dissolving as u64 + 1);
    }
    let Some(scheme) =
        state.scheme().filter(|_| dissolving < RETIRED_MAX && row.phase == Phase::Built)
    else {
        return false;
    };
    let has_ample_room = |holder: &Option<NodeId>| {
        holder
            .and_then(|node| accounts.0.get(&node))
            .is_some_and(|it| it.fill_with(0) < AMPLE_FILL_MAX)
    };
    (scheme != row.stripe.scheme() || is_sparse(step))
        && row.holders.iter().all(has_ample_room)
        && survey.is_complete(&row.holders)
        && Placer::new(state, scheme).obstacle(accounts).is_none()
}

/// Holes cost no room in the members, but parity stays as long as it was.
fn is_sparse(step: &Step<'_>) -> bool {
    let (state, members) = (step.state, || step.state.members(&step.before.stripe));
    let (live_bytes, bytes): (u64, u64) = (
        members().map(|it| state.live_bytes(it)).sum(),
        members().map(|it| state.file_bytes(it)).sum(),
    );
    live_bytes * 4 < bytes
        && members().all(|row| bytes - live_bytes >= row.membership.capacity_bytes)
}

pub fn begin(step: &mut Step<'_>) {
    let (state, stripe) = (step.state, &step.before.stripe);
    let losses = match state.cluster.root.erasure {
        Some(Erasure::Off) => 0,
        _ => stripe.parity_rows.max(state.scheme().map_or(0, |scheme| scheme.parity_rows)),
    };
    step.edit_stripe(|row| {
        (row.phase, row.next) = (Phase::Dissolving { copies: losses + 1 }, None)
    });
    stripe.volumes.iter().for_each(|&id| step.edit(id, |row| row.kept_copies = Some(losses + 1)));
}

pub fn advance(step: &mut Step<'_>, accounts: &mut Accounts<'_>, copies: u8) {
    let (state, survey) = (step.state, step.survey);
    if state.scheme() == Some(survey.stripe.scheme()) && !is_broken(survey) && !is_sparse(step) {
        // Its copies stay until it is complete again.
        return step.edit_stripe(|row| row.phase = Phase::Built);
    }
    let kept = if state.cluster.root.erasure == Some(Erasure::Off) { 0 } else { copies.into() };
    let wanted = state.policy.replicas.max(kept);
    for member in &survey.members {
        let has_photos = |seen: &&Seen<'_>| {
            seen.condition == Condition::Sound
                && seen.replica.is_witness
                && seen.file.is_some_and(|file| !file.is_witness())
        };
        member
            .replicas
            .iter()
            .filter(has_photos)
            .for_each(|seen| step.set_witness(member.id, seen.replica.node, false));
    }
    let good_copies = |member: &Member<'_>| {
        member
            .copies()
            .filter(|it| {
                it.is_flawless() && member.is_current(it) && !state.is_leaving(it.replica.node)
            })
            .count()
    };
    // A member that has a copy may have nothing more to get from the stripe, and is then copied needle by needle.
    let is_given_up = |place: usize| survey.is_beyond_mending(place) && !is_awaiting_a_store(step);
    let given_up: Vec<bool> = (0..survey.members.len()).map(is_given_up).collect();
    let is_done = |place: usize| {
        let member = &survey.members[place];
        let is_awaited = member.replicas.iter().any(|seen| seen.condition == Condition::Away);
        member.is_written_off()
            || good_copies(member) >= wanted
            || given_up[place]
            || !survey.can_fill(place) && !is_awaited && good_copies(member) > 0
    };
    let left: Vec<usize> = (0..survey.members.len()).filter(|&place| !is_done(place)).collect();
    left.iter().for_each(|&place| add_copies(step, accounts, place, wanted));
    if left.is_empty() && state.is_trusted() && step.is_idle() {
        step.row = None;
        for (member, _) in survey
            .members
            .iter()
            .zip(given_up)
            .filter(|(member, is_given_up)| *is_given_up || good_copies(member) >= wanted)
        {
            step.edit(member.id, |row| {
                row.membership.replicas.retain(|replica| !replica.is_witness)
            });
        }
    }
}

/// Its witnesses come first, since they have its fates and are in domains of their own.
fn add_copies(step: &mut Step<'_>, accounts: &mut Accounts<'_>, place: usize, wanted: usize) {
    let (state, member) = (step.state, &step.survey.members[place]);
    let Some(row) = member
        .row
        .filter(|_| step.survey.can_fill(place) && member.replicas.iter().any(Seen::is_source))
    else {
        return;
    };
    let bytes = state.file_bytes(row);
    let is_filling = |node| {
        state.observed.striping(node).is_some_and(|it| it.busy.contains(&WorkId::Fill(member.id)))
    };
    let will_do = |seen: &&Seen<'_>| {
        let node = seen.replica.node;
        let has_bytes =
            seen.condition == Condition::Sound && (seen.body.is_some() || !seen.is_witness());
        let has_room = accounts.0.get(&node).is_some_and(|it| it.disk_for(bytes, true).is_some());
        !state.is_leaving(node)
            && seen.condition != Condition::Lost
            && (has_bytes || has_room || is_filling(node) || seen.condition == Condition::Away)
    };
    let mut chosen: Vec<&Seen<'_>> = member.replicas.iter().filter(will_do).collect();
    chosen.sort_by_key(|seen| {
        (seen.is_witness() && seen.body.is_none(), seen.condition == Condition::Away)
    });
    chosen.truncate(wanted);
    for seen in chosen.iter().filter(|seen| seen.is_witness() || seen.condition != Condition::Sound)
    {
        files::provide(step, accounts, place, seen.replica.node, true);
    }
    let racks: Vec<&str> = chosen.iter().map(|seen| state.rack_of(seen.replica.node)).collect();
    if chosen.len() < wanted
        && let Some(node) =
            accounts.best_taker(row, bytes, &racks).filter(|it| !it.is_busy()).map(|it| it.store.id)
    {
        accounts.book(node, None, bytes);
        files::provide(step, accounts, place, node, true);
    }
}
