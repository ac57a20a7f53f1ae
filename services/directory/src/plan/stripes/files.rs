//! Gives a Store the files that it is to have: a witness, a member's bytes, or parity.
//!
//! A new replica is first a witness that is behind. It gains the fates as any replica does, and
//! stops being a witness only once it has the member's very bytes, or all of them that can be decoded.

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::protocol::stripes::Order;
use hayloft_common::protocol::stripes::ParityTarget;
use hayloft_common::protocol::stripes::Work;
use hayloft_common::protocol::stripes::WorkId;

use super::step::Step;
use super::survey::Seen;
use super::survey::Survey;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::state::Condition;

/// Takes a Store's replica of one member a step toward being there.
pub fn provide(
    step: &mut Step<'_>,
    accounts: &Accounts<'_>,
    place: usize,
    node: NodeId,
    needs_bytes: bool,
) {
    let survey = step.survey;
    let state = step.state;
    let member = &survey.members[place];
    let (Some(account), Some(row)) = (accounts.0.get(&node), member.row) else { return };
    let id = member.id;
    if !member.has_source() || !survey.can_fill(place) {
        return;
    }
    let Some(seen) = member.on(node) else {
        // A file that it still has from before must be set aside first.
        if account.report.volume(id).is_none() {
            let witness = Replica { is_witness: true, ..Replica::new(node, ReplicaState::Behind) };
            step.edit(id, |row| row.membership.replicas.push(witness));
        }
        return;
    };
    let seal = || survey.sources().layout.bodies[place].seal;
    match seen.condition {
        Condition::Away | Condition::Lost => {}
        Condition::Missing | Condition::Outdated if seen.replica.state != ReplicaState::Behind => {
            step.edit(id, |row| row.membership.set_state(node, ReplicaState::Behind));
        }
        Condition::Missing if !seen.replica.is_witness => step.set_witness(id, node, true),
        Condition::Missing => {
            if let Some(disk) = account.disk_for(0, true) {
                step.order(
                    id,
                    node,
                    Order::CreateWitness {
                        seal: seal(),
                        disk: disk.id,
                        membership: row.membership.clone(),
                    },
                );
            }
        }
        // Its file is set aside, and kept until the stripe is whole.
        Condition::Broken if state.is_trusted() && account.has_room_for(0) => step.remove(id, node),
        Condition::Broken | Condition::Outdated => {}
        Condition::Sound if !needs_bytes => {}
        Condition::Sound if seen.is_filled() && seen.replica.is_witness => {
            step.set_witness(id, node, false)
        }
        Condition::Sound if seen.is_filled() => {}
        Condition::Sound => fill(step, account, place),
    }
}

fn fill(step: &mut Step<'_>, account: &Account<'_>, place: usize) {
    let sources = step.survey.sources();
    if let Some(disk) = account.disk_for(sources.layout.bodies[place].seal.bytes, true) {
        let work = Work::Fill { sources, disk: disk.id, may_salvage: !step.awaits_a_store() };
        step.order(step.survey.members[place].id, account.store.id, Order::Begin(work));
    }
}

/// A witness that has missed deletes is never promoted by itself, but it has the index. Where nothing
/// else is left of a member, it is given the bytes, so that they no longer depend on the stripe.
pub fn rescue(step: &mut Step<'_>, accounts: &Accounts<'_>) {
    for place in 0..step.survey.members.len() {
        for account in step.survey.rescuers(place).iter().filter_map(|node| accounts.0.get(node)) {
            fill(step, account, place);
        }
    }
}

/// Makes the map agree with the files, and stops waiting for what will not come.
pub fn reconcile(step: &mut Step<'_>) {
    for member in &step.survey.members {
        let is_stuck = member.has_source() && !member.replicas.iter().any(Seen::is_flawless);
        for seen in &member.replicas {
            let Replica { node, state, is_witness, .. } = *seen.replica;
            if seen.is_witness() && !is_witness {
                step.set_witness(member.id, node, true);
            }
            // A new replica that has only damaged sources would wait for ever to hear from a lost one.
            if is_stuck && seen.condition == Condition::Lost && state == ReplicaState::InSync {
                step.edit(member.id, |row| row.membership.set_state(node, ReplicaState::Behind));
            }
        }
    }
}

/// Has each member that has not done so fix its bytes for `survey`'s encoding, on its holder if
/// that has a copy. Only one copy pledges, since two would have different bytes.
pub fn pledge(step: &mut Step<'_>, survey: &Survey<'_>) {
    for (member, holder) in survey
        .members
        .iter()
        .zip(&step.before.holders)
        .filter(|(member, _)| member.body().is_none())
    {
        let pledger = holder.and_then(|node| member.on(node)).or(member.replicas.first());
        if let Some(seen) = pledger.filter(|seen| seen.is_copy()) {
            step.order(
                member.id,
                seen.replica.node,
                Order::Begin(Work::Pledge(survey.stripe.clone())),
            );
        }
    }
}

/// Has the rows that their holders lack computed in one pass, or copied.
pub fn encode(step: &mut Step<'_>, accounts: &Accounts<'_>, survey: &Survey<'_>) {
    let state = step.state;
    let id = survey.stripe.id;
    let holders = step.before.parity_holders();
    let lacking = (0u8..).zip(holders).filter_map(|(row, node)| Some((row, (*node)?)));
    let mut lacking = lacking
        .filter(|&(row, node)| {
            !survey.parity.iter().any(|(on, file)| (*on, file.row) == (node, row))
        })
        .peekable();
    let is_under_way = |&node: &NodeId| {
        state.observed.striping(node).is_some_and(|it| it.busy.contains(&WorkId::Encode(id)))
    };
    if lacking.peek().is_none()
        || !survey.can_decode()
        || holders.iter().flatten().any(is_under_way)
    {
        return;
    }
    let sources = survey.sources();
    let target = |(row, node): (u8, NodeId)| {
        // A full disk has kept room beside the parity that is being replaced.
        let replaced =
            state.observed.parity(node, step.before.stripe.id).first().map(|file| file.disk);
        let disk = accounts
            .0
            .get(&node)?
            .disk_for(sources.layout.bytes(), true)
            .map(|disk| disk.id)
            .or(replaced)?;
        Some(ParityTarget { row, node, disk })
    };
    let targets: Vec<ParityTarget> = lacking.filter_map(target).collect();
    if let Some(first) = targets.first() {
        step.order(
            survey.stripe.volumes[0],
            first.node,
            Order::Begin(Work::Encode { sources, targets }),
        );
    }
}
