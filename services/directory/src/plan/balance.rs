//! Evens out how full the Stores are, by moving files from the fullest to the emptiest.

use std::collections::BTreeMap;
use std::collections::BTreeSet;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;

use super::stripes;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::accounts::slot_bytes;
use crate::plan::actions::Action;
use crate::plan::actions::Plan;
use crate::plan::state::State;

/// A Store within this share of the mean is left alone.
const TOLERANCE: f64 = 0.04;
/// How many of the fullest Stores are asked for a file to move.
const GIVERS_MAX: usize = 64;

/// A replica, or one of a stripe's files.
#[derive(Clone, Copy)]
struct Movable<'a> {
    row: &'a VolumeRow,
    slot: Option<(&'a StripeRow, usize)>,
    bytes: u64,
}

/// Only between Stores with the same tiers, since a fast disk is meant to be emptier than a slow one.
pub fn moves(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    settled: &BTreeSet<StripeId>,
    taken: &mut BTreeSet<VolumeId>,
    plan: &mut Plan,
) {
    for tiers in [[true, false], [false, true], [true, true]] {
        let open =
            || accounts.0.values().filter(|account| account.is_open() && account.tiers == tiers);
        let total = |figure: fn(&Account<'_>) -> u64| open().map(figure).sum::<u64>() as f64;
        let mean = total(|it| it.load_bytes) / total(|it| it.capacity_bytes).max(1.0);
        if open().all(|account| (account.fill_with(0) - mean).abs() <= mean * TOLERANCE) {
            continue;
        }
        let mut by_fill: Vec<NodeId> = open().map(|account| account.store.id).collect();
        let sort = |nodes: &mut [NodeId], accounts: &Accounts<'_>| {
            nodes.sort_by_cached_key(|node| accounts.0[node].fill_with(0).to_bits());
        };
        sort(&mut by_fill, accounts);
        let mut movable = BTreeMap::new();
        for taker in by_fill.clone() {
            let before = taken.len();
            for &giver in by_fill.iter().rev().take(GIVERS_MAX) {
                let to = &accounts.0[&taker];
                let from = &accounts.0[&giver];
                let is_uneven = from.fill_with(0) > mean * (1.0 + TOLERANCE)
                    || to.fill_with(0) < mean * (1.0 - TOLERANCE);
                if to.is_busy() || !is_uneven || to.fill_with(0) >= from.fill_with(0).min(mean) {
                    break;
                }
                let candidates =
                    movable.entry(giver).or_insert_with(|| movable_on(state, settled, from));
                let helps = |it: &&Movable<'_>| {
                    !taken.contains(&it.row.id) && it.evens_out(state, from, to)
                };
                let Some(&Movable { row, slot, bytes }) = candidates.iter().find(helps) else {
                    continue;
                };
                accounts.book(taker, Some(giver), bytes);
                taken.insert(row.id);
                match slot {
                    None => plan
                        .actions
                        .push((row.id, Action::Add { node: taker, replacing: Some(giver) })),
                    Some((stripe, slot)) => {
                        taken.extend(&stripe.stripe.volumes);
                        plan.edits.push(stripes::with_holder(state, stripe, slot, taker));
                    }
                }
            }
            if taken.len() > before {
                sort(&mut by_fill, accounts);
            }
        }
    }
}

/// Its files that are at rest and large enough to be worth moving.
fn movable_on<'a>(
    state: &State<'a>,
    settled: &BTreeSet<StripeId>,
    giver: &Account<'_>,
) -> Vec<Movable<'a>> {
    let movable = |row: &'a VolumeRow| {
        row.membership.replica(giver.store.id)?;
        let Some(stripe) = row.stripe.as_deref().filter(|it| settled.contains(&it.stripe.id))
        else {
            return state.is_at_rest(row).then(|| Movable {
                row,
                slot: None,
                bytes: state.live_bytes(row),
            });
        };
        let slot = stripe.holders.iter().position(|&holder| holder == Some(giver.store.id))?;
        // A parity file is counted with the witness of the first member.
        let is_its_file =
            *stripe.stripe.volumes.get(slot).unwrap_or(&stripe.stripe.volumes[0]) == row.id;
        is_its_file.then(|| Movable {
            row,
            slot: Some((stripe, slot)),
            bytes: slot_bytes(state, &stripe.stripe)[slot],
        })
    };
    let rows = giver.report.volumes.iter().filter_map(|file| state.cluster.volumes.get(&file.id));
    rows.filter_map(movable).filter(|it| it.bytes >= it.row.membership.capacity_bytes / 4).collect()
}

impl Movable<'_> {
    fn evens_out(&self, state: &State<'_>, from: &Account<'_>, to: &Account<'_>) -> bool {
        if to.fill_with(self.bytes as i64) > from.fill_with(-(self.bytes as i64))
            || !to.can_take(self.row, self.bytes)
        {
            return false;
        }
        let nodes: Vec<NodeId> = match self.slot {
            None => self.row.membership.nodes().collect(),
            Some((stripe, _)) => stripe.holders.iter().flatten().copied().collect(),
        };
        let in_rack = |rack: &str| {
            nodes
                .iter()
                .filter(|&&node| node != from.store.id && state.rack_of(node) == rack)
                .count()
        };
        !nodes.contains(&to.store.id) && in_rack(&to.store.rack) <= in_rack(&from.store.rack)
    }
}
