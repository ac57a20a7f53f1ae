//! Gives every volume its replicas back.
//!
//! Invariants:
//! - A replica that can be read is removed only once enough others are in sync, one of them
//!   undamaged.
//! - Nothing is done to a volume that has no replica to copy from.

use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::{Replica, ReplicaState};

use super::accounts::{Account, Accounts, live_bytes};
use super::{Action, Condition, State};
use crate::cluster::map::VolumeRow;

enum Need {
    Nothing,
    /// A copy, for which every Store that will do is busy.
    Later,
    Now(Action),
}

/// Also says whether any volume wants a copy that some Store could make.
pub fn repairs(state: &State<'_>, accounts: &mut Accounts<'_>) -> (Vec<(VolumeId, Action)>, bool) {
    let counted = state.cluster.volumes.values().map(|row| (state.sources(row).count(), row));
    let mut rows: Vec<(usize, &VolumeRow)> = counted
        .filter(|&(sources, row)| sources > 0 && !is_as_wanted(state, row, sources))
        .collect();
    rows.sort_by_key(|&(sources, _)| sources);
    let (mut actions, mut is_short) = (Vec::new(), false);
    for (_, row) in rows {
        let need = need_of(state, row, accounts);
        is_short |= matches!(need, Need::Later | Need::Now(Action::Add { .. }));
        if let Need::Now(action) = need {
            if let Action::Add { node, .. } = action {
                accounts.book(node, None, live_bytes(state, row));
            }
            actions.push((row.id, action));
        }
    }
    (actions, is_short)
}

/// True of nearly every volume, and much quicker than [`need_of`].
fn is_as_wanted(state: &State<'_>, row: &VolumeRow, sources: usize) -> bool {
    let (membership, policy) = (&row.membership, state.policy);
    (sources, membership.replicas.len(), membership.min_replicas)
        == (policy.replicas, policy.replicas, policy.min_replicas)
        && row.leaving.is_none()
        && membership
            .nodes()
            .all(|node| state.cluster.stores.get(&node).is_some_and(|store| !store.draining))
}

fn need_of(state: &State<'_>, row: &VolumeRow, accounts: &Accounts<'_>) -> Need {
    let (membership, policy) = (&row.membership, state.policy);
    let condition = |replica: &Replica| state.condition(row.id, replica);
    let is_staying = |replica: &&Replica| {
        let is_draining =
            state.cluster.stores.get(&replica.node).is_none_or(|store| store.draining);
        !is_draining
            && row.leaving != Some(replica.node)
            && !matches!(condition(replica), Condition::Lost | Condition::Broken)
    };
    let staying: Vec<NodeId> =
        membership.replicas.iter().filter(is_staying).map(|it| it.node).collect();
    let settled: Vec<NodeId> = state.sources(row).filter(|node| staying.contains(node)).collect();
    // An old copy of the database does not know which replicas matter.
    let may_remove = state.cluster.root.stale.is_none();

    if may_remove
        && settled.len() >= policy.replicas
        && settled.iter().any(|&node| state.is_undamaged(row.id, node))
        && let Some(surplus) = membership.nodes().find(|node| !settled.contains(node))
    {
        return Need::Now(Action::Remove(surplus));
    }
    let unfiled = |it: &&Replica| matches!(condition(it), Condition::Missing | Condition::Outdated);
    if let Some(&Replica { node, state: replica_state, .. }) =
        membership.replicas.iter().find(unfiled)
    {
        let disk =
            accounts.0.get(&node).and_then(|account| account.disk_for(live_bytes(state, row)));
        return Need::Now(match (replica_state, disk) {
            (ReplicaState::Behind, Some(disk)) => Action::Create((node, disk)),
            (ReplicaState::Behind, None) => Action::Remove(node),
            _ => Action::Demote(node),
        });
    }
    // A new copy that has only damaged sources would wait for ever to hear from a lost one.
    let has_undamaged_source = state.sources(row).any(|node| state.is_undamaged(row.id, node));
    let is_awaited =
        |it: &&Replica| it.state == ReplicaState::InSync && condition(it) == Condition::Lost;
    if let Some(lost) =
        membership.replicas.iter().find(is_awaited).filter(|_| !has_undamaged_source)
    {
        return Need::Now(Action::Demote(lost.node));
    }
    // The minimum rises only as copies arrive, so that deletes go on while a volume gains them.
    let in_sync = u8::try_from(membership.in_sync().count()).unwrap_or(u8::MAX);
    let min_replicas = policy.min_replicas.min(membership.min_replicas.max(in_sync));
    if min_replicas != membership.min_replicas {
        return Need::Now(Action::SetMinReplicas(min_replicas));
    }
    if staying.len() >= policy.replicas {
        return Need::Nothing;
    }
    let broken = membership.replicas.iter().find(|it| condition(it) == Condition::Broken);
    let racks: Vec<&str> = staying
        .iter()
        .filter_map(|node| state.cluster.stores.get(node))
        .map(|it| &*it.rack)
        .collect();
    match (accounts.best_taker(row, live_bytes(state, row), &racks), broken) {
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
        account.is_open() && account.disk_for(live_bytes(state, row)).is_some()
    };
    accounts.0.get(&node).is_some_and(has_room)
}
