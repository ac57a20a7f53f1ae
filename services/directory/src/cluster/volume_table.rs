//! The map's volumes. A copy shares all that it does not change with its original, so an edit of
//! the map costs what it changes.

use std::collections::BTreeSet;
use std::ops::{Index, RangeFrom};
use std::sync::Arc;

use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::directory::MapVersion;
use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VolumeKind {
    Replicated,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeRow {
    pub id: VolumeId,
    pub kind: VolumeKind,
    /// The operator's mark on this volume. The membership's also reflects marks on its Stores.
    pub read_only: bool,
    pub membership: Membership,
    /// The replica that a move is to replace.
    pub leaving: Option<NodeId>,
    pub changed: MapVersion,
    /// Since when its file has been at its capacity. It is noted only where volumes can grow warm.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub full_since: Option<Timestamp>,
    /// It takes no more uploads, even once it has been compacted, and belongs on slow disks or in a stripe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_warm: bool,
    /// The same in each member's row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stripe: Option<Arc<StripeRow>>,
    /// How many copies it needs between one stripe and the next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept_copies: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeRow {
    pub stripe: Stripe,
    /// The Store that is to have each file: first the members', and then each row of parity.
    pub holders: Vec<Option<NodeId>>,
    pub phase: Phase,
    /// The encoding of the same volumes that is being made to replace this one.
    pub next: Option<StripeId>,
    /// When its files were first seen to hold bytes that only a new encoding can erase.
    pub first_purge: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Its volumes still have all their replicas.
    Building,
    Built,
    /// Its volumes are being given replicas again, of which each needs this many.
    Dissolving {
        copies: u8,
    },
}

impl StripeRow {
    pub fn new(stripe: Stripe, holders: Vec<Option<NodeId>>, phase: Phase) -> Self {
        Self { stripe, holders, phase, next: None, first_purge: None }
    }

    pub fn parity_holders(&self) -> &[Option<NodeId>] {
        &self.holders[self.stripe.volumes.len()..]
    }
}

impl VolumeRow {
    pub fn new(id: VolumeId, membership: Membership) -> Self {
        let empty = Self {
            id,
            kind: VolumeKind::Replicated,
            read_only: false,
            membership: Membership::default(),
            leaving: None,
            changed: MapVersion(0),
            full_since: None,
            is_warm: false,
            stripe: None,
            kept_copies: None,
        };
        empty.on_word_of(membership)
    }

    /// With a membership that a replica has recorded and this database has not.
    pub fn on_word_of(&self, membership: Membership) -> Self {
        let is_warm = self.is_warm || membership.witnesses().next().is_some();
        let read_only = membership.read_only && (self.read_only || !is_warm);
        Self { read_only, is_warm, membership, leaving: None, ..self.clone() }
    }

    pub fn has_witnesses(&self) -> bool {
        self.membership.witnesses().next().is_some()
    }

    /// The stripe that it is the first member of.
    pub fn led_stripe(&self) -> Option<&Arc<StripeRow>> {
        self.stripe.as_ref().filter(|it| it.stripe.volumes[0] == self.id)
    }

    /// The stripe that it depends on.
    pub fn built_stripe(&self) -> Option<&Arc<StripeRow>> {
        self.stripe.as_ref().filter(|it| it.phase != Phase::Building)
    }
}

#[derive(Clone, Debug, Default)]
pub struct VolumeTable {
    rows: RedBlackTreeMapSync<VolumeId, VolumeRow>,
    /// Of the rows as they are in the database.
    by_version: RedBlackTreeSetSync<(MapVersion, VolumeId)>,
    /// The rows that the edit under way may have changed.
    touched: BTreeSet<VolumeId>,
}

impl VolumeTable {
    pub fn get(&self, id: &VolumeId) -> Option<&VolumeRow> {
        self.rows.get(id)
    }

    pub fn get_mut(&mut self, id: &VolumeId) -> Option<&mut VolumeRow> {
        let row = self.rows.get_mut(id)?;
        self.touched.insert(*id);
        Some(row)
    }

    pub fn insert(&mut self, id: VolumeId, row: VolumeRow) {
        self.touched.insert(id);
        self.rows.insert_mut(id, row);
    }

    pub fn take_touched(&mut self) -> BTreeSet<VolumeId> {
        std::mem::take(&mut self.touched)
    }

    /// Puts in a row as the database has it, in place of one stored under the version `replaced`.
    pub fn record(&mut self, row: VolumeRow, replaced: Option<MapVersion>) {
        if let Some(version) = replaced {
            self.by_version.remove_mut(&(version, row.id));
        }
        self.by_version.insert_mut((row.changed, row.id));
        self.rows.insert_mut(row.id, row);
    }

    pub fn changed_after(&self, version: MapVersion) -> impl Iterator<Item = &VolumeRow> {
        let first = (MapVersion(version.0.saturating_add(1)), VolumeId(0));
        self.by_version.range(first..).filter_map(|(_, id)| self.rows.get(id))
    }

    pub fn len(&self) -> usize {
        self.rows.size()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &VolumeId> {
        self.rows.keys()
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &VolumeRow> {
        self.rows.iter().map(|(_, row)| row)
    }

    pub fn range(&self, ids: RangeFrom<VolumeId>) -> impl Iterator<Item = &VolumeRow> {
        self.rows.range(ids).map(|(_, row)| row)
    }
}

impl Index<&VolumeId> for VolumeTable {
    type Output = VolumeRow;

    fn index(&self, id: &VolumeId) -> &VolumeRow {
        &self.rows[id]
    }
}
