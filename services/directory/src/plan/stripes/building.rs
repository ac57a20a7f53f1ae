//! Chooses the volumes of new stripes, and their holders.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::stripe::SEALED_BYTES_MAX;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::protocol::stripes::WorkId;

use super::placer::Placer;
use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Accounts;
use crate::plan::accounts::slot_bytes;
use crate::plan::actions::Plan;
use crate::plan::state::State;

/// No stripe is begun that would give a Store more files than this to wait for.
const INCOMING_MAX: usize = 4;
const BEGUN_PER_ROUND_MAX: usize = 64;
/// Volumes that have no place would otherwise each be tried.
const FRUITLESS_SEARCHES_MAX: usize = 16;

pub fn begin(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    planned: &mut BTreeSet<VolumeId>,
    plan: &mut Plan,
) {
    let Some(scheme) = state.scheme() else { return };
    let placer = Placer::new(state, scheme);
    // A Store that has not been heard may be the best place for a file.
    let is_unheard =
        |&node: &NodeId| !state.observed.stores.contains_key(&node) && !state.is_lost(node);
    if placer.obstacle(accounts).is_some() || state.cluster.stores.keys().any(is_unheard) {
        return;
    }
    let ready = ready_by_size(state, planned);
    let mut rest = &ready[..];
    let mut begun = 0;
    let mut fruitless = 0;
    while let Some(group) = rest.get(..scheme.members.into())
        && begun < BEGUN_PER_ROUND_MAX
        && fruitless < FRUITLESS_SEARCHES_MAX
    {
        // Parity is as long as the longest member.
        if group[0].0 * 2 < group[group.len() - 1].0 {
            rest = &rest[1..];
            continue;
        }
        rest = &rest[group.len()..];
        let mut volumes: Vec<VolumeId> = group.iter().map(|(_, row)| row.id).collect();
        volumes.sort();
        let stripe =
            Stripe { id: StripeId(random_u64()), volumes, parity_rows: scheme.parity_rows };
        let Some(holders) = place(&placer, accounts, &stripe) else {
            fruitless += 1;
            continue;
        };
        for (&node, bytes) in holders.iter().flatten().zip(slot_bytes(state, &stripe)) {
            accounts.book(node, None, bytes);
        }
        planned.extend(&stripe.volumes);
        let stripe = Some(Arc::new(StripeRow::new(stripe, holders, Phase::Building)));
        plan.edits.push(
            group
                .iter()
                .map(|&(_, row)| VolumeRow { stripe: stripe.clone(), ..row.clone() })
                .collect(),
        );
        begun += 1;
    }
    // Those that are only waiting their turn need not be moved first.
    if fruitless > 0 && accounts.0.values().any(|account| account.incoming >= INCOMING_MAX) {
        planned.extend(ready.iter().map(|(_, row)| row.id));
    }
}

/// The warm volumes that nothing is being done to.
fn ready_by_size<'a>(state: &State<'a>, planned: &BTreeSet<VolumeId>) -> Vec<(u64, &'a VolumeRow)> {
    let is_ready = |row: &&VolumeRow| {
        let is_plain = |node| {
            let file = state.observed.last_seen(node, row.id);
            state.is_current(row, node)
                && !state.is_leaving(node)
                && !state.is_occupied(node, WorkId::Relocate(row.id))
                && file.is_some_and(|it| {
                    it.sealed.is_none()
                        && it.failure.is_none()
                        && it.usage.is_whole()
                        && it.usage.bytes < SEALED_BYTES_MAX
                })
        };
        row.is_warm
            && state.is_at_rest(row)
            && row.membership.nodes().all(is_plain)
            && !planned.contains(&row.id)
    };
    let mut ready: Vec<_> = state
        .cluster
        .volumes
        .values()
        .filter(is_ready)
        .map(|row| (state.live_bytes(row), row))
        .collect();
    ready.sort_by_key(|&(bytes, row)| (bytes, row.id));
    ready
}

fn place(
    placer: &Placer<'_>,
    accounts: &Accounts<'_>,
    stripe: &Stripe,
) -> Option<Vec<Option<NodeId>>> {
    let mut holders = vec![None; stripe.scheme().width()];
    for slot in 0..holders.len() {
        let taker = placer
            .taker(accounts, stripe, &holders, slot)
            .filter(|it| it.incoming < INCOMING_MAX)?;
        holders[slot] = Some(taker.store.id);
    }
    Some(holders)
}
