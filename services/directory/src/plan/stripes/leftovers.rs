//! Files of stripes that the map does not name. Those that volumes depend on are put back into it,
//! and the others go once their volumes are safe without them.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::protocol::stripes::Order;

use super::survey::Survey;
use super::survey::covering_stripes;
use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::actions::Plan;
use crate::plan::state::State;

/// For a map that was lost or is old.
pub fn adopt(state: &State<'_>, plan: &mut Plan) {
    let mut planned: BTreeSet<VolumeId> = plan.volumes().collect();
    for row in state.cluster.volumes.values().filter(|row| row.stripe.is_none()) {
        // The map may have its word from a replica that was never sealed, and so records no roles.
        let is_unmarked = |it: &Replica| {
            !it.is_witness
                && state.observed.last_seen(it.node, row.id).is_some_and(VolumeReport::is_witness)
        };
        if row.membership.replicas.iter().any(is_unmarked) && planned.insert(row.id) {
            let mut marked = VolumeRow { is_warm: true, ..row.clone() };
            for it in &mut marked.membership.replicas {
                it.is_witness |= is_unmarked(it);
            }
            plan.edits.push(vec![marked]);
        }
        if !row.has_witnesses() {
            continue;
        }
        let seals = row
            .membership
            .nodes()
            .filter_map(|node| state.observed.last_seen(node, row.id)?.sealed.as_ref());
        let pledged = seals.flat_map(|it| &it.pledges).map(|(stripe, _)| stripe);
        let covering = covering_stripes(state, row).filter(|_| state.copies(row).next().is_none());
        let is_free = |stripe: &&Stripe| {
            stripe.volumes.iter().all(|id| {
                !planned.contains(id)
                    && state.cluster.volumes.get(id).is_some_and(|it| it.stripe.is_none())
            })
        };
        let surveys =
            pledged.chain(covering).filter(is_free).map(|stripe| Survey::of(state, stripe, &[]));
        let Some(best) = surveys.max_by_key(Survey::files) else { continue };
        let stripe = Some(Arc::new(StripeRow::new(
            best.stripe.clone(),
            best.likely_holders(&[]),
            Phase::Built,
        )));
        planned.extend(&best.stripe.volumes);
        plan.edits.push(
            state
                .members(&best.stripe)
                .map(|row| VolumeRow { stripe: stripe.clone(), is_warm: true, ..row.clone() })
                .collect(),
        );
    }
}

/// `protected` has the stripes that are complete at their latest epochs.
pub fn clear(state: &State<'_>, protected: &BTreeSet<StripeId>, plan: &mut Plan) {
    if !state.is_trusted() {
        return;
    }
    let planned: BTreeSet<VolumeId> = plan.edits.iter().flatten().map(|row| row.id).collect();
    let is_safe_without = |id: VolumeId, gone: StripeId| {
        state.cluster.volumes.get(&id).filter(|_| !planned.contains(&id)).is_some_and(|row| {
            match &row.stripe {
                _ if row.membership.is_written_off() => true,
                Some(it) => {
                    it.stripe.id != gone
                        && it.next != Some(gone)
                        && protected.contains(&it.stripe.id)
                }
                None => {
                    !row.has_witnesses()
                        && state.has_all_copies(row)
                        && state.copies(row).all(|node| state.is_current(row, node))
                }
            }
        })
    };
    let is_obsolete =
        |stripe: &Stripe| stripe.volumes.iter().all(|&id| is_safe_without(id, stripe.id));
    let needs_no_decoding = |stripe: &Stripe| {
        let has_copy = |row: &VolumeRow| state.copies(row).next().is_some();
        state.members(stripe).all(|row| has_copy(row) || row.membership.is_written_off())
    };
    for report in state.cluster.stores.keys().filter_map(|&node| state.observed.store(node)) {
        let node = report.node;
        for file in report.striping.parity.iter() {
            let stripe = &file.layout.stripe;
            let lead = file.layout.stripe.volumes[0];
            let mapped = state
                .cluster
                .volumes
                .get(&lead)
                .and_then(|row| row.stripe.as_ref())
                .filter(|it| it.stripe.id == stripe.id);
            let has_moved = mapped.is_some_and(|it| {
                protected.contains(&stripe.id)
                    && it.parity_holders().get(usize::from(file.row)) != Some(&Some(node))
            });
            if !has_moved && !is_obsolete(stripe) {
                continue;
            }
            let lost = state.members(stripe).filter(|row| row.membership.is_written_off());
            let written_off: Vec<VolumeId> = lost.map(|row| row.id).collect();
            // The Store looks for those among the files that it has set aside.
            if written_off.iter().all(|&id| report.volume(id).is_none()) {
                let order = Order::DropParity { stripe: stripe.id, row: file.row, written_off };
                plan.orders.push((lead, node, order));
            }
        }
        for file in report.volumes.iter().filter(|file| file.failure.is_none()) {
            let Some(sealed) = file.sealed.as_ref().filter(|it| !it.is_witness) else { continue };
            let is_its_replica = |row: &&VolumeRow| {
                row.membership.replica(node).is_some() && file.usage.epoch == row.membership.epoch
            };
            let Some(row) = state.cluster.volumes.get(&file.id).filter(is_its_replica) else {
                continue;
            };
            let is_plain = row.stripe.is_none() && !row.has_witnesses();
            let is_in_stripe =
                row.stripe.as_ref().is_some_and(|it| sealed.body_in(it.stripe.id).is_some());
            // A pledge keeps damage from being repaired from another replica.
            let is_in_the_way = is_plain
                && (!file.usage.is_whole() || sealed.rotten_segments > 0)
                && state.copies(row).count() > 1;
            let ended = sealed.pledges.iter().find(|(stripe, _)| {
                is_in_the_way && needs_no_decoding(stripe)
                    || (is_plain || is_in_stripe) && is_obsolete(stripe)
            });
            plan.orders.extend(ended.map(|(stripe, _)| (row.id, node, Order::Release(stripe.id))));
            plan.orders.extend((is_plain && sealed.pledges.is_empty()).then_some((
                row.id,
                node,
                Order::Unseal,
            )));
        }
    }
}
