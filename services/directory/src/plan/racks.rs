//! Spreads over the racks a volume that was made, or repaired, while one of them was away.

use std::collections::BTreeSet;

use hayloft_common::model::ids::{NodeId, VolumeId};

use crate::plan::accounts::Accounts;
use crate::plan::actions::Action;
use crate::plan::state::State;

/// A rack that has no room would otherwise be tried for every volume.
const FRUITLESS_SEARCHES_MAX: usize = 256;

pub fn moves(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    planned: &mut BTreeSet<VolumeId>,
) -> Vec<(VolumeId, Action)> {
    let open = accounts.0.values().filter(|account| account.is_open() && account.has_room_for(0));
    let racks: BTreeSet<String> = open.map(|account| account.store.rack.clone()).collect();
    let mut moves = Vec::new();
    let mut fruitless = 0;
    for row in state.cluster.volumes.values().take_while(|_| racks.len() > 1) {
        if row.stripe.is_some() {
            continue;
        }
        let held: Vec<(NodeId, &str)> =
            row.membership.nodes().map(|node| (node, state.rack_of(node))).collect();
        let count_in = |rack: &str| held.iter().filter(|it| it.1 == rack).count();
        let Some((giver, most)) =
            held.iter().map(|&(node, rack)| (node, count_in(rack))).max_by_key(|it| it.1)
        else {
            continue;
        };
        let is_better = |rack: &str| count_in(rack) + 1 < most;
        if most < 2
            || !racks.iter().any(|rack| is_better(rack))
            || planned.contains(&row.id)
            || !state.is_at_rest(row)
        {
            continue;
        }
        let bytes = state.live_bytes(row);
        let staying = held.iter().map(|it| it.1).collect::<Vec<_>>();
        match accounts
            .best_taker(row, bytes, &staying)
            .filter(|it| !it.is_busy() && is_better(&it.store.rack))
        {
            Some(taker) => {
                let node = taker.store.id;
                accounts.book(node, Some(giver), bytes);
                planned.insert(row.id);
                moves.push((row.id, Action::Add { node, replacing: Some(giver) }));
            }
            None if fruitless == FRUITLESS_SEARCHES_MAX => break,
            None => fruitless += 1,
        }
    }
    moves
}
