//! The course of one stripe, from its first pledge until it needs nothing.

use hayloft_common::model::stripe::SealedBody;
use hayloft_common::protocol::stripes::Order;
use hayloft_common::protocol::stripes::WorkId;

use super::placer::Placer;
use super::step::Step;
use super::survey::Member;
use super::survey::Seen;
use super::survey::Survey;
use super::survey::covering_stripes;
use super::{dissolving, erasing, files, retiring};
use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::accounts::slot_bytes;
use crate::plan::state::Condition;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Unfinished,
    /// Every holder has its file and the latest epoch, so whatever came before may go.
    Protected,
    Settled,
}

/// `dissolving` counts the stripes that are being dissolved.
pub fn advance(
    step: &mut Step<'_>,
    placer: &Placer<'_>,
    accounts: &mut Accounts<'_>,
    dissolving: &mut usize,
) -> Progress {
    let state = step.state;
    let row = step.before;
    let survey = step.survey;
    if follow_the_files(step) {
        return Progress::Unfinished;
    }
    let has_witnesses = state.members(&row.stripe).any(VolumeRow::has_witnesses);
    if row.phase == Phase::Building && !has_witnesses {
        if is_troubled(step, accounts) {
            step.row = None;
            return Progress::Unfinished;
        }
        files::pledge(step, survey);
        files::encode(step, accounts, survey);
        if survey.files() < row.holders.len() {
            return Progress::Unfinished;
        }
    }
    files::reconcile(step);
    files::rescue(step, accounts);
    if let Phase::Dissolving { copies } = row.phase {
        dissolving::advance(step, accounts, copies);
    } else if retiring::is_due(step, accounts, *dissolving) {
        *dissolving += 1;
        dissolving::begin(step);
    } else if reassign(step, placer, accounts) {
        step.edit_stripe(|row| row.next = None);
    } else if !survey.is_complete(&row.holders) {
        repair(step, accounts);
    } else if state.is_trusted() {
        return conclude(step, accounts);
    }
    Progress::Unfinished
}

/// An old copy of the database can name an encoding that has been replaced. Says whether it did.
fn follow_the_files(step: &mut Step<'_>) -> bool {
    let state = step.state;
    let row = step.before;
    let survey = step.survey;
    for member in &survey.members {
        let pledges = member.replicas.iter().filter_map(Seen::sealed).flat_map(|it| &it.pledges);
        let covering = member
            .row
            .filter(|_| member.body().is_none())
            .into_iter()
            .flat_map(|it| covering_stripes(state, it));
        for other in pledges
            .map(|(other, _)| other)
            .chain(covering)
            .filter(|other| other.id != row.stripe.id)
        {
            let rival = Survey::of(state, other, &[]);
            // Parity alone may be left over from an earlier stripe.
            let has_claim = member
                .replicas
                .iter()
                .any(|seen| seen.sealed().is_some_and(|it| it.body_in(other.id).is_some()))
                || rival.can_decode() && rival.spare_files() > survey.spare_files()
                || !survey.can_decode();
            if other.volumes == row.stripe.volumes
                && rival.files() > survey.files()
                && !rival.parity.is_empty()
            {
                step.row = Some(StripeRow::new(
                    other.clone(),
                    rival.likely_holders(&row.holders),
                    Phase::Built,
                ));
                return true;
            } else if other.volumes != row.stripe.volumes
                && has_claim
                && member.body().is_none()
                && !rival.parity.is_empty()
                && member.row.is_some_and(VolumeRow::has_witnesses)
            {
                step.row = None;
                return true;
            }
        }
    }
    false
}

/// Until it has witnesses, a stripe is given up at any trouble, and its volumes are repaired as ever.
fn is_troubled(step: &Step<'_>, accounts: &Accounts<'_>) -> bool {
    let state = step.state;
    let row = step.before;
    let is_unwell = |seen: &Seen<'_>| match seen.condition {
        Condition::Away => false,
        Condition::Sound => seen.file.is_some_and(|file| !file.usage.is_whole()),
        _ => true,
    };
    let is_unfit = |slot: usize| needs_another_holder(step, accounts, slot);
    state.scheme() != Some(row.stripe.scheme())
        || step
            .survey
            .members
            .iter()
            .any(|member| member.replicas.is_empty() || member.replicas.iter().any(is_unwell))
        || (0..row.holders.len()).any(is_unfit)
}

fn needs_another_holder(step: &Step<'_>, accounts: &Accounts<'_>, slot: usize) -> bool {
    let state = step.state;
    let survey = step.survey;
    let Some(node) =
        step.before.holders[slot].filter(|&node| !state.is_leaving(node) && !state.is_lost(node))
    else {
        return true;
    };
    let will_pledge = step.before.phase == Phase::Building
        && survey
            .members
            .get(slot)
            .is_some_and(|it| it.body().is_none() && it.on(node).is_some_and(Seen::is_copy));
    let lacks_room = |account: &Account<'_>| {
        account.disk_for(slot_bytes(state, &survey.stripe)[slot], true).is_none()
    };
    let is_arriving =
        || {
            let work = survey
                .members
                .get(slot)
                .map_or(WorkId::Encode(survey.stripe.id), |member| WorkId::Fill(member.id));
            step.before.holders.iter().flatten().any(|&node| {
                state.observed.striping(node).is_some_and(|it| it.busy.contains(&work))
            })
        };
    !survey.holders_of(slot).contains(&node)
        && !will_pledge
        && accounts.0.get(&node).is_some_and(lacks_room)
        && !is_arriving()
}

/// Says whether any slot got another holder.
fn reassign(step: &mut Step<'_>, placer: &Placer<'_>, accounts: &mut Accounts<'_>) -> bool {
    let row = step.before;
    let mut holders = step.before.holders.clone();
    for slot in 0..holders.len() {
        if needs_another_holder(step, accounts, slot)
            && step.survey.can_decode()
            && let Some(node) = placer
                .taker(accounts, &row.stripe, &holders, slot)
                .filter(|it| !it.is_busy())
                .map(|it| it.store.id)
        {
            accounts.book(
                node,
                holders[slot].replace(node),
                slot_bytes(step.state, &row.stripe)[slot],
            );
        }
    }
    let has_changed = holders != row.holders;
    step.edit_stripe(|row| row.holders = holders);
    has_changed
}

fn repair(step: &mut Step<'_>, accounts: &Accounts<'_>) {
    let row = step.before;
    let survey = step.survey;
    // An encoding that cannot end would keep other stripes from having their turn.
    if survey.files() < row.holders.len()
        || survey.members.iter().flat_map(|it| &it.replicas).any(Seen::is_damaged)
    {
        step.edit_stripe(|row| row.next = None);
    }
    for place in 0..survey.members.len() {
        if let Some(node) = row.holders[place] {
            files::provide(step, accounts, place, node, true);
        }
        for &node in row.parity_holders().iter().flatten() {
            files::provide(step, accounts, place, node, false);
        }
    }
    files::encode(step, accounts, survey);
}

/// For a stripe that is complete: gives up the copies that it replaces, and then erases.
fn conclude(step: &mut Step<'_>, accounts: &mut Accounts<'_>) -> Progress {
    let row = step.before;
    let survey = step.survey;
    step.edit_stripe(|row| row.phase = Phase::Built);
    for member in survey.members.iter().filter(|it| {
        it.row.is_some_and(|row| (row.membership.min_replicas, row.kept_copies) != (1, None))
    }) {
        step.edit(member.id, |row| (row.membership.min_replicas, row.kept_copies) = (1, None));
    }
    let is_holder = |place: usize, seen: &Seen<'_>| {
        row.holders[place] == Some(seen.replica.node)
            || row.parity_holders().contains(&Some(seen.replica.node))
    };
    let has_heard = |(place, member): (usize, &Member<'_>)| {
        member.replicas.iter().all(|seen| !is_holder(place, seen) || member.is_current(seen))
    };
    if !step.is_idle() || !survey.members.iter().enumerate().all(has_heard) {
        return Progress::Unfinished;
    }
    for (place, member) in survey.members.iter().enumerate() {
        let Some(SealedBody { seal, .. }) = member.body() else { continue };
        for seen in
            member.replicas.iter().filter(|seen| row.holders[place] != Some(seen.replica.node))
        {
            let node = seen.replica.node;
            if !is_holder(place, seen) {
                step.remove(member.id, node);
            } else if !seen.replica.is_witness {
                step.set_witness(member.id, node, true);
            } else if !seen.sealed().is_some_and(|it| it.is_witness && it.seal == seal) {
                step.order(member.id, node, Order::BecomeWitness(seal));
            }
        }
    }
    if step.is_idle() {
        erasing::advance(step, accounts);
    }
    // An edit raises the epochs, which the holders must hear of before anything else goes.
    match step.row.as_ref() {
        _ if step.is_idle() && row.next.is_none() => Progress::Settled,
        Some(after) if after == row => Progress::Protected,
        _ => Progress::Unfinished,
    }
}
