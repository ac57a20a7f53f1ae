//! The map's volumes. A copy shares all that it does not change with its original, so an edit of
//! the map costs what it changes.

use std::collections::BTreeSet;
use std::ops::{Index, RangeFrom};

use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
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
}

impl VolumeRow {
    pub fn new(id: VolumeId, membership: Membership) -> Self {
        let (kind, read_only) = (VolumeKind::Replicated, membership.read_only);
        Self { id, kind, read_only, membership, leaving: None, changed: MapVersion(0) }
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
