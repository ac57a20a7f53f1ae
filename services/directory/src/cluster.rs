//! The map of the cluster: its Stores, its logical volumes and its tokens.

use std::collections::BTreeMap;

use hayloft_common::api::Limits;
use hayloft_common::auth::TokenRecord;
use hayloft_common::directory::{MapChanges, MapVersion, Roster, Tick};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{ClusterId, NodeId, TokenId, VolumeId, random_u64};
use hayloft_common::membership::Membership;
use hayloft_common::units::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub cluster: ClusterId,
    pub version: MapVersion,
    /// The version that last changed a Store or a token.
    pub roster_changed: MapVersion,
    pub tick: Tick,
    /// No volume id up to this one is issued again.
    pub last_volume: VolumeId,
    /// What showed that the Stores have been further than this database, if anything has.
    pub stale: Option<String>,
    pub is_rebuilding: bool,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRow {
    pub id: NodeId,
    pub url: String,
    pub rack: String,
    pub read_only: bool,
    pub draining: bool,
}

impl StoreRow {
    pub fn new(id: NodeId) -> Self {
        Self { id, url: String::new(), rack: String::new(), read_only: false, draining: false }
    }
}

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub root: Root,
    pub stores: BTreeMap<NodeId, StoreRow>,
    pub volumes: BTreeMap<VolumeId, VolumeRow>,
    pub tokens: BTreeMap<TokenId, TokenRecord>,
}

impl Cluster {
    pub fn empty() -> Self {
        let root = Root {
            cluster: ClusterId(random_u64()),
            version: MapVersion(1),
            roster_changed: MapVersion(1),
            tick: Tick(0),
            last_volume: VolumeId(0),
            stale: None,
            is_rebuilding: false,
            limits: Limits::default(),
        };
        Self { root, stores: BTreeMap::new(), volumes: BTreeMap::new(), tokens: BTreeMap::new() }
    }

    pub fn volume(&self, id: VolumeId) -> Result<&VolumeRow, Fault> {
        self.volumes.get(&id).ok_or_else(|| no_such_volume(id))
    }

    pub fn volume_mut(&mut self, id: VolumeId) -> Result<&mut VolumeRow, Fault> {
        self.volumes.get_mut(&id).ok_or_else(|| no_such_volume(id))
    }

    pub fn store_mut(&mut self, id: NodeId) -> Result<&mut StoreRow, Fault> {
        let unknown = || {
            Fault::new(Code::NotFound, format!("there is no Store {id}; see `hayloft node list`"))
        };
        self.stores.get_mut(&id).ok_or_else(unknown)
    }

    /// Unless `known` is a version that has it as it is.
    pub fn roster_since(&self, known: MapVersion) -> Option<Roster> {
        (!(self.root.roster_changed..=self.root.version).contains(&known)).then(|| Roster {
            version: self.root.version,
            stores: self.stores.values().map(|store| (store.id, store.url.clone())).collect(),
            tokens: self.tokens.values().cloned().collect(),
        })
    }

    pub fn changes_since(&self, known: MapVersion) -> MapChanges {
        let version = self.root.version;
        let rows = (known != version).then(|| self.volumes.values()).into_iter().flatten();
        let changed = rows.filter(|row| row.changed > known || known > version);
        let volumes = changed.map(|row| (row.id, row.membership.clone())).collect();
        MapChanges { version, roster: self.roster_since(known), volumes }
    }

    /// Completes an edit of `before`: memberships follow the marks, and what has changed gets a
    /// new epoch and version. Says whether anything has.
    pub fn settle(&mut self, before: &Self) -> bool {
        // By the clock where that is later, so that a restored database repeats no version.
        let version = MapVersion((before.root.version.0 + 1).max(Timestamp::now().0));
        let mut has_changed = self.root != before.root;
        for volume in self.volumes.values_mut() {
            let is_marked = |node| self.stores.get(&node).is_some_and(|store| store.read_only);
            let is_read_only = volume.read_only || volume.membership.nodes().any(is_marked);
            let (old, membership) = (before.volumes.get(&volume.id), &mut volume.membership);
            let is_adopted = old.is_none_or(|old| old.membership.epoch != membership.epoch);
            let is_remarked =
                std::mem::replace(&mut membership.read_only, is_read_only) != is_read_only;
            if is_remarked || !is_adopted && old.is_some_and(|old| old.membership != *membership) {
                membership.epoch = membership.epoch.next();
            }
            if old != Some(volume) {
                (volume.changed, has_changed) = (version, true);
            }
        }
        if self.stores != before.stores || self.tokens != before.tokens {
            (self.root.roster_changed, has_changed) = (version, true);
        }
        if has_changed {
            self.root.version = version;
        }
        has_changed
    }
}

fn no_such_volume(volume: VolumeId) -> Fault {
    Fault::new(Code::NotFound, format!("there is no volume {volume}; see `hayloft volume list`"))
}
