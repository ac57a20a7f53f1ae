//! What one round does about one stripe.

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::protocol::stripes::Order;

use super::survey::Survey;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::actions::Plan;
use crate::plan::state::State;

/// Orders hold only for the epochs that they were planned at, so a volume that is edited gets none.
pub struct Step<'a> {
    pub state: &'a State<'a>,
    pub before: &'a StripeRow,
    pub survey: &'a Survey<'a>,
    /// `None` takes the stripe out of the map.
    pub row: Option<StripeRow>,
    edited: BTreeMap<VolumeId, VolumeRow>,
    orders: Vec<(VolumeId, NodeId, Order)>,
}

impl<'a> Step<'a> {
    pub fn new(state: &'a State<'a>, before: &'a StripeRow, survey: &'a Survey<'a>) -> Self {
        Self {
            state,
            before,
            survey,
            row: Some(before.clone()),
            edited: BTreeMap::new(),
            orders: Vec::new(),
        }
    }

    pub fn edit_stripe(&mut self, change: impl FnOnce(&mut StripeRow)) {
        if let Some(row) = &mut self.row {
            change(row);
        }
    }

    /// Does nothing to a volume that the map lacks.
    pub fn edit(&mut self, volume: VolumeId, change: impl FnOnce(&mut VolumeRow)) {
        if let Some(before) = self.state.cluster.volumes.get(&volume) {
            change(self.edited.entry(volume).or_insert_with(|| before.clone()));
        }
    }

    pub fn set_witness(&mut self, volume: VolumeId, node: NodeId, is_witness: bool) {
        self.edit(volume, |row| {
            for it in row.membership.replicas.iter_mut().filter(|it| it.node == node) {
                it.is_witness = is_witness;
            }
        });
    }

    pub fn remove(&mut self, volume: VolumeId, node: NodeId) {
        self.edit(volume, |row| row.membership.replicas.retain(|replica| replica.node != node));
    }

    pub fn order(&mut self, volume: VolumeId, node: NodeId, order: Order) {
        if !matches!(&order, Order::Begin(work) if self.state.is_occupied(node, work.id(volume))) {
            self.orders.push((volume, node, order));
        }
    }

    pub fn awaits_a_store(&self) -> bool {
        self.survey.awaits_a_store(self.state, &self.before.holders)
    }

    pub fn is_idle(&self) -> bool {
        self.row.as_ref() == Some(self.before) && self.edited.is_empty() && self.orders.is_empty()
    }

    pub fn finish(mut self, plan: &mut Plan) {
        if self.row.as_ref() != Some(self.before) {
            let row = self.row.take().map(Arc::new);
            for &id in &self.before.stripe.volumes {
                self.edit(id, |it| it.stripe = row.clone());
            }
        }
        self.edited.retain(|id, row| self.state.cluster.volumes.get(id) != Some(row));
        plan.orders
            .extend(self.orders.into_iter().filter(|(id, ..)| !self.edited.contains_key(id)));
        plan.edits.extend((!self.edited.is_empty()).then(|| self.edited.into_values().collect()));
    }
}
