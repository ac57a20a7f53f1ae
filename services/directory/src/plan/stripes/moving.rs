//! Moves the files of stripes that need nothing else, to racks with fewer of them and to slow disks.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::protocol::stripes::WorkId;

use super::placer::Placer;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::accounts::slot_bytes;
use crate::plan::actions::Plan;
use crate::plan::state::State;
use crate::plan::tiers::relocation;

/// A rack or a tier that has no room would otherwise be tried for every stripe.
const FRUITLESS_SEARCHES_MAX: usize = 256;

/// The members' rows, with another Store to hold one of the files. The old one keeps its own until then.
pub fn with_holder(
    state: &State<'_>,
    row: &StripeRow,
    slot: usize,
    node: NodeId,
) -> Vec<VolumeRow> {
    let mut moved = row.clone();
    moved.holders[slot] = Some(node);
    let moved = Some(Arc::new(moved));
    state
        .members(&row.stripe)
        .map(|member| VolumeRow { stripe: moved.clone(), ..member.clone() })
        .collect()
}

pub fn moves(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    settled: &BTreeSet<StripeId>,
    planned: &mut BTreeSet<VolumeId>,
    plan: &mut Plan,
) {
    let open =
        || accounts.0.values().filter(|account| account.is_open() && account.has_room_for(0));
    let racks: BTreeSet<&str> = open().map(|account| state.rack_of(account.store.id)).collect();
    let slow_stores = open().filter(|account| account.has_tier(true)).count();
    let mut fruitless = 0;
    let rows = state.cluster.volumes.values().filter_map(VolumeRow::led_stripe);
    for row in rows.filter(|row| settled.contains(&row.stripe.id)) {
        let stripe = &row.stripe;
        let holders = Vec::from_iter(row.holders.iter().flatten().copied());
        for (&id, &node) in stripe.volumes.iter().zip(&holders).take_while(|_| slow_stores > 0) {
            if let Some(order) = relocation(state, accounts, id, node) {
                planned.extend(&stripe.volumes);
                plan.orders.extend(
                    (!state.is_occupied(node, WorkId::Relocate(id))).then_some((id, node, order)),
                );
            }
        }
        let in_rack =
            |rack: &str| holders.iter().filter(|&&node| state.rack_of(node) == rack).count();
        let is_fast =
            |node: NodeId| accounts.0.get(&node).is_some_and(|account| !account.has_tier(true));
        let is_crowded = |node: NodeId| {
            let count = in_rack(state.rack_of(node));
            count > 1 && racks.iter().any(|rack| in_rack(rack) + 1 < count)
        };
        let has_spare_slow_store =
            slow_stores > holders.iter().filter(|&&node| !is_fast(node)).count();
        let slot = holders
            .iter()
            .position(|&node| is_crowded(node))
            .or(holders.iter().position(|&node| has_spare_slow_store && is_fast(node)));
        let Some(slot) = slot.filter(|_| {
            !planned.contains(&stripe.volumes[0]) && fruitless < FRUITLESS_SEARCHES_MAX
        }) else {
            continue;
        };
        let giver = holders[slot];
        let from = state.rack_of(holders[slot]);
        let helps = |taker: &&Account<'_>| {
            let others_there = in_rack(&taker.store.rack) - usize::from(taker.store.rack == from);
            !taker.is_busy()
                && (others_there, !taker.has_tier(true)) < (in_rack(from) - 1, is_fast(giver))
        };
        match Placer::new(state, stripe.scheme())
            .taker(accounts, stripe, &row.holders, slot)
            .filter(helps)
            .map(|it| it.store.id)
        {
            Some(node) => {
                accounts.book(node, Some(giver), slot_bytes(state, stripe)[slot]);
                planned.extend(&stripe.volumes);
                plan.edits.push(with_holder(state, row, slot, node));
            }
            None => fruitless += 1,
        }
    }
}
