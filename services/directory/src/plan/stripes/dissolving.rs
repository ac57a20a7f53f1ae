//! Turns a stripe back into replicas. It goes on protecting its volumes until all of them have theirs.

use hayloft_common::protocol::stripes::WorkId;

use super::step::Step;
use super::survey::Member;
use super::survey::Seen;
use super::{files, retiring};
use crate::cluster::map::Phase;
use crate::plan::accounts::Accounts;
use crate::plan::state::Condition;

pub fn begin(step: &mut Step<'_>) {
    let stripe = &step.before.stripe;
    let copies = retiring::copies_to_keep(step.state, stripe);
    step.edit_stripe(|row| {
        row.phase = Phase::Dissolving { copies };
        row.next = None;
    });
    for &id in &stripe.volumes {
        step.edit(id, |row| row.kept_copies = Some(copies));
    }
}

pub fn advance(step: &mut Step<'_>, accounts: &mut Accounts<'_>, copies: u8) {
    let Step { state, survey, .. } = *step;
    if state.scheme() == Some(survey.stripe.scheme())
        && !survey.is_broken()
        && !retiring::is_sparse(state, &survey.stripe)
    {
        // Its copies stay until it is complete again.
        return step.edit_stripe(|row| row.phase = Phase::Built);
    }
    // The scheme has changed again, or the number of Stores has, since it began.
    if state.scheme().is_some() && retiring::copies_to_keep(state, &survey.stripe) != copies {
        return begin(step);
    }
    let wanted = retiring::wanted_copies(state, copies);
    for member in &survey.members {
        let has_photos = |seen: &&Seen<'_>| {
            seen.condition == Condition::Sound
                && seen.replica.is_witness
                && seen.file.is_some_and(|file| !file.is_witness())
        };
        for seen in member.replicas.iter().filter(has_photos) {
            step.set_witness(member.id, seen.replica.node, false);
        }
    }
    let is_staying = |member: &Member<'_>, seen: &Seen<'_>| {
        member.is_current(seen) && !state.is_leaving(seen.replica.node)
    };
    let good_copies = |member: &Member<'_>| {
        member.copies().filter(|it| it.is_flawless() && is_staying(member, it)).count()
    };
    // A member that has a copy may have nothing more to get from the stripe, and is then copied needle by needle.
    let is_given_up = |place: usize| {
        let member = &survey.members[place];
        let has_all_there_is = if member.is_salvaged() {
            member.copies().filter(|it| is_staying(member, it)).count() >= wanted
                || !survey.can_fill(place)
        } else {
            survey.is_beyond_mending(place)
        };
        has_all_there_is && !step.awaits_a_store()
    };
    let given_up: Vec<bool> = (0..survey.members.len()).map(is_given_up).collect();
    let is_done = |place: usize| {
        let member = &survey.members[place];
        let is_awaited = member.replicas.iter().any(|seen| seen.condition == Condition::Away);
        member.is_written_off()
            || good_copies(member) >= wanted
            || given_up[place]
            || !survey.can_fill(place) && !is_awaited && good_copies(member) > 0
    };
    if !(0..survey.members.len()).all(is_done) {
        // One that is given up gets its copies here too, since the others may take long.
        for place in (0..survey.members.len()).filter(|&place| !is_done(place) || given_up[place]) {
            add_copies(step, accounts, place, wanted);
        }
    } else if state.is_trusted() && step.is_idle() {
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
    let state = step.state;
    let member = &step.survey.members[place];
    let Some(row) = member.row.filter(|_| step.survey.can_fill(place) && member.has_source())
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
            seen.condition == Condition::Sound && (seen.is_filled() || !seen.is_witness());
        let has_room = accounts.0.get(&node).is_some_and(|it| it.disk_for(bytes, true).is_some());
        !state.is_leaving(node)
            && seen.condition != Condition::Lost
            && (has_bytes || has_room || is_filling(node) || seen.condition == Condition::Away)
    };
    let mut chosen: Vec<&Seen<'_>> = member.replicas.iter().filter(will_do).collect();
    chosen.sort_by_key(|seen| {
        (seen.is_witness() && !seen.is_filled(), seen.condition == Condition::Away)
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
