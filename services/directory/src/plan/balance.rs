//! Evens out how full the Stores are, by moving volumes from the fullest to the emptiest.

use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::model::ids::{NodeId, VolumeId};

use super::accounts::{Account, Accounts, live_bytes};
use super::{Action, State};
use crate::cluster::map::VolumeRow;

/// A Store within this share of the mean is left alone.
const TOLERANCE: f64 = 0.04;
/// How many of the fullest Stores are asked for a volume to move.
const GIVERS_MAX: usize = 64;

pub fn moves(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    taken: &mut BTreeSet<VolumeId>,
) -> Vec<(VolumeId, Action)> {
    let open = || accounts.0.values().filter(|account| account.is_open());
    let total = |figure: fn(&Account<'_>) -> u64| open().map(figure).sum::<u64>() as f64;
    let mean = total(|it| it.load_bytes) / total(|it| it.capacity_bytes).max(1.0);
    if open().all(|account| (account.fill_with(0) - mean).abs() <= mean * TOLERANCE) {
        return Vec::new();
    }
    let mut by_fill: Vec<NodeId> = open().map(|account| account.store.id).collect();
    let sort = |nodes: &mut [NodeId], accounts: &Accounts<'_>| {
        nodes.sort_by_cached_key(|node| accounts.0[node].fill_with(0).to_bits());
    };
    sort(&mut by_fill, accounts);

    let (mut movable, mut moves) = (BTreeMap::new(), Vec::new());
    for taker in by_fill.clone() {
        let before = moves.len();
        for &giver in by_fill.iter().rev().take(GIVERS_MAX) {
            let (to, from) = (&accounts.0[&taker], &accounts.0[&giver]);
            let is_uneven = from.fill_with(0) > mean * (1.0 + TOLERANCE)
                || to.fill_with(0) < mean * (1.0 - TOLERANCE);
            if to.is_busy() || !is_uneven || to.fill_with(0) >= from.fill_with(0).min(mean) {
                break;
            }
            let helps = |&&(row, bytes): &&(&VolumeRow, u64)| {
                to.fill_with(bytes as i64) <= from.fill_with(-(bytes as i64))
                    && !taken.contains(&row.id)
                    && to.can_take(row, bytes)
                    && keeps_racks_apart(state, row, from, to)
            };
            let candidates = movable.entry(giver).or_insert_with(|| movable_on(state, from));
            if let Some(&(row, bytes)) = candidates.iter().find(helps) {
                taken.insert(row.id);
                accounts.book(taker, Some(giver), bytes);
                moves.push((row.id, Action::Add { node: taker, replacing: Some(giver) }));
            }
        }
        if moves.len() > before {
            sort(&mut by_fill, accounts);
        }
    }
    moves
}

/// Its volumes that are at rest and large enough to be worth moving, with their sizes.
fn movable_on<'a>(state: &State<'a>, giver: &Account<'_>) -> Vec<(&'a VolumeRow, u64)> {
    let rows = giver.report.volumes.iter().filter_map(|file| state.cluster.volumes.get(&file.id));
    let held = rows
        .filter(|row| row.membership.replica(giver.store.id).is_some() && state.is_at_rest(row));
    let sized = held.map(|row| (row, live_bytes(state, row)));
    sized.filter(|(row, bytes)| *bytes >= row.membership.capacity_bytes / 4).collect()
}

fn keeps_racks_apart(
    state: &State<'_>,
    row: &VolumeRow,
    from: &Account<'_>,
    to: &Account<'_>,
) -> bool {
    let others = || row.membership.nodes().filter(|&node| node != from.store.id);
    let in_rack =
        |rack: &str| others().filter(|node| state.cluster.stores[node].rack == rack).count();
    in_rack(&to.store.rack) <= in_rack(&from.store.rack)
}
