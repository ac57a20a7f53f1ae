//! Gives every volume its replicas back.
//!
//! Invariants:
//! - A replica that can be read is removed only once enough others are in sync, one of them
//!   undamaged.
//! - Nothing is done to a volume that has no replica to copy from.
//! - A witness is no copy, and a volume that may depend on a stripe loses no replica.

use std::collections::BTreeSet;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::{Replica, ReplicaState};

use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::actions::Action;
use crate::plan::actions::Plan;
use crate::plan::state::Condition;
use crate::plan::state::State;

enum Need {
    Nothing,
    /// A copy, for which every Store that will do is busy.
    Later,
    Now(Action),
}

/// Also says whether any volume wants a copy that some Store could make.
pub fn repairs(state: &State<'_>, accounts: &mut Accounts<'_>, plan: &mut Plan) -> bool {
    let edited: BTreeSet<VolumeId> = plan.edits.iter().flatten().map(|row| row.id).collect();
    let unstriped = state
        .cluster
        .volumes
        .values()
        .filter(|row| row.stripe.is_none() && !edited.contains(&row.id));
    let counted = unstriped.map(|row| (state.copies(row).count(), row));
    let mut rows: Vec<(usize, &VolumeRow)> =
        counted.filter(|&(copies, row)| copies > 0 && !is_as_wanted(state, row, copies)).collect();
    rows.sort_by_key(|&(copies, _)| copies);
    let mut is_short = false;
    for (_, row) in rows {
        let need = need_of(state, row, accounts);
        is_short |= matches!(need, Need::Later | Need::Now(Action::Add { .. }));
        if let Need::Now(action) = need {
            if let Action::Add { node, .. } = action {
                accounts.book(node, None, state.live_bytes(row));
            }
            plan.actions.push((row.id, action));
        }
    }
    is_short
}

/// The map may have yet to learn of its stripe.
fn may_be_striped(state: &State<'_>, row: &VolumeRow) -> bool {
    let is_pledged = |node| {
        state
            .observed
            .last_seen(node, row.id)
            .and_then(|it| it.sealed.as_ref())
            .is_some_and(|it| !it.pledges.is_empty())
    };
    row.has_witnesses() && row.membership.nodes().any(is_pledged)
}

/// True of nearly every volume, and much quicker than [`need_of`].
fn is_as_wanted(state: &State<'_>, row: &VolumeRow, copies: usize) -> bool {
    let membership = &row.membership;
    let wanted = state.wanted_copies(row);
    (copies, membership.replicas.len(), membership.min_replicas)
        == (wanted, wanted, state.policy.min_replicas)
        && row.leaving.is_none()
        && !membership.nodes().any(|node| state.is_leaving(node))
}

fn need_of(state: &State<'_>, row: &VolumeRow, accounts: &Accounts<'_>) -> Need {
    let membership = &row.membership;
    let policy = state.policy;
    let wanted = state.wanted_copies(row);
    let condition = |replica: &Replica| state.condition(row.id, replica);
    let is_staying = |replica: &&Replica| {
        !state.is_leaving(replica.node)
            && !replica.is_witness
            && row.leaving != Some(replica.node)
            && !matches!(condition(replica), Condition::Lost | Condition::Broken)
    };
    let staying: Vec<NodeId> =
        membership.replicas.iter().filter(is_staying).map(|it| it.node).collect();
    let settled: Vec<NodeId> = state.copies(row).filter(|node| staying.contains(node)).collect();
    let may_remove = state.is_trusted() && !may_be_striped(state, row);

    if may_remove
        && settled.len() >= wanted
        && settled.iter().any(|&node| state.is_undamaged(row.id, node))
        && let Some(surplus) = membership.nodes().find(|node| !settled.contains(node))
    {
        return Need::Now(Action::Remove(surplus));
    }
    // With no pledged copy left, a witness only takes up a place.
    let has_undamaged_source = state.copies(row).any(|node| state.is_undamaged(row.id, node));
    if let Some(witness) =
        membership.witnesses().next().filter(|_| may_remove && has_undamaged_source)
    {
        return Need::Now(Action::Remove(witness));
    }
    let unfiled = |it: &&Replica| {
        !it.is_witness && matches!(condition(it), Condition::Missing | Condition::Outdated)
    };
    if let Some(&Replica { node, state: replica_state, .. }) =
        membership.replicas.iter().find(unfiled)
    {
        let disk = accounts
            .0
            .get(&node)
            .and_then(|account| account.disk_for(state.live_bytes(row), row.is_warm));
        return Need::Now(match (replica_state, disk) {
            (ReplicaState::Behind, Some(disk)) => Action::Create((node, disk.id)),
            (ReplicaState::Behind, None) => Action::Remove(node),
            _ => Action::Demote(node),
        });
    }
    // A copy that is damaged or unverified would wait for ever to hear from a lost or unreadable one.
    let cannot_be_opened = |it: &Replica| {
        let found = state.observed.replica(it.node, row.id);
        found.is_some_and(|(file, disk)| !file.is_open && disk.failure.is_none())
    };
    let is_awaited = |it: &&Replica| {
        it.state == ReplicaState::InSync
            && (condition(it) == Condition::Lost || cannot_be_opened(it))
    };
    if let Some(lost) =
        membership.replicas.iter().find(is_awaited).filter(|_| !has_undamaged_source)
    {
        return Need::Now(Action::Demote(lost.node));
    }
    // The minimum rises only as copies arrive, so that deletes go on while a volume gains them.
    let in_sync = u8::try_from(membership.in_sync().count()).unwrap_or(u8::MAX);
    let min_replicas = policy.min_replicas.min(membership.min_replicas.max(in_sync));
    if min_replicas != membership.min_replicas && !row.has_witnesses() {
        return Need::Now(Action::SetMinReplicas(min_replicas));
    }
    if staying.len() >= wanted {
        return Need::Nothing;
    }
    let broken = membership.replicas.iter().find(|it| condition(it) == Condition::Broken);
    let racks: Vec<&str> = staying.iter().map(|&node| state.rack_of(node)).collect();
    match (accounts.best_taker(row, state.live_bytes(row), &racks), broken) {
        (Some(taker), _) if taker.is_busy() => Need::Later,
        (Some(taker), _) => Need::Now(Action::Add { node: taker.store.id, replacing: None }),
        (None, _) if row.leaving.is_some() => Need::Now(Action::CancelMove),
        // With no other Store to take it, its own must start it afresh.
        (None, Some(broken))
            if may_remove
                && has_undamaged_source
                && can_restart(state, row, broken.node, accounts) =>
        {
            Need::Now(Action::Remove(broken.node))
        }
        (None, _) => Need::Nothing,
    }
}

fn can_restart(state: &State<'_>, row: &VolumeRow, node: NodeId, accounts: &Accounts<'_>) -> bool {
    let has_room = |account: &Account<'_>| {
        account.is_open() && account.disk_for(state.live_bytes(row), false).is_some()
    };
    accounts.0.get(&node).is_some_and(has_room)
}
