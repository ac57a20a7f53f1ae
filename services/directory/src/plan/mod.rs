//! Planning: pure functions from the cluster's state to what should be done about it.
//!
//! It uses the types of `cluster`, and does no I/O, so it can be run on a cluster of any size.

mod absent_folders;
mod accounts;
mod actions;
mod balance;
mod heartbeat_reply;
pub mod outlook;
mod racks;
mod repair;
#[cfg(test)]
mod simulation;
mod state;
pub mod stripes;
mod tiers;
mod uploads;

use std::cell::OnceCell;
use std::collections::BTreeSet;

use hayloft_common::model::ids::{NodeId, VolumeId};

pub use self::absent_folders::AbsentFolders;
use self::accounts::Accounts;
pub use self::actions::{Action, Place, Plan};
pub use self::heartbeat_reply::heartbeat_reply;
pub use self::state::{Condition, Policy, State};

/// Repairs first, and makes stripes and moves only once nothing waits for a copy.
pub fn plan(state: &State<'_>) -> Plan {
    let mut accounts = Accounts::of(state);
    let mut plan = Plan::default();
    let settled = stripes::tend(state, &mut accounts, &mut plan);
    let is_short = repair::repairs(state, &mut accounts, &mut plan);
    if state.is_trusted() {
        tiers::mark_warm(state, &accounts, &mut plan);
    }
    if !is_short && state.is_trusted() {
        let mut planned: BTreeSet<VolumeId> = plan.volumes().collect();
        stripes::begin(state, &mut accounts, &mut planned, &mut plan);
        tiers::moves(state, &mut accounts, &mut planned, &mut plan);
        plan.actions.extend(racks::moves(state, &mut accounts, &mut planned));
        stripes::moves(state, &mut accounts, &settled, &mut planned, &mut plan);
        balance::moves(state, &mut accounts, &settled, &mut planned, &mut plan);
    }
    let holders = OnceCell::<BTreeSet<NodeId>>::new();
    let holders = || {
        holders.get_or_init(|| {
            state.cluster.volumes.values().flat_map(|row| row.membership.nodes()).collect()
        })
    };
    let absent = AbsentFolders::of(state);
    let is_gone = |&node: &NodeId| {
        // Its owner still counts on that disk, and must go on hearing that it is dead.
        let is_missed = absent.has_folder_of(&state.cluster.stores[&node]);
        let is_drained = state.is_leaving(node) && state.observed.store(node).is_none();
        (is_drained || state.is_lost(node) && !is_missed) && !holders().contains(&node)
    };
    Plan { forgotten: state.cluster.stores.keys().copied().filter(is_gone).collect(), ..plan }
}
