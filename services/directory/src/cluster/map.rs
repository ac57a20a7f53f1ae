//! The map of the cluster: its Stores and its logical volumes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, NeedleId, NodeId, Revision, VolumeId, random_u64};
use hayloft_common::model::position::Position;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::protocol::api::Limits;
use hayloft_common::protocol::directory::{MapChanges, MapVersion};
use hayloft_common::protocol::log::{Generation, LogMark};

use hayloft_common::model::units::Timestamp;
use serde::{Deserialize, Serialize};

pub use crate::cluster::apart::{Afterwards, Doubt, MergeReport, Merging};
use crate::cluster::volume_table::VolumeTable;
pub use crate::cluster::volume_table::{Phase, StripeRow, VolumeRow};
use crate::metadata::schema::{decode_json, encode_json};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub cluster: ClusterId,
    pub version: MapVersion,
    /// The version that last changed a Store or, before the format number, a credential.
    pub roster_changed: MapVersion,
    #[serde(rename = "tick")]
    pub revision: Revision,
    /// No volume id up to this one is issued again.
    pub last_volume: VolumeId,
    /// What showed that the Stores have been further than this database, if anything has.
    pub stale: Option<String>,
    /// An operator has asked for it, or `serve` has begun a salvage.
    pub is_rebuilding: bool,
    pub limits: Limits,
    /// Missing until it is first recorded.
    #[serde(default)]
    pub replication: Option<Replication>,
    /// Missing if it was never given, or has been lost. Only `Off` dissolves stripes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasure: Option<Erasure>,
    /// Missing until a Store has the log. These are stored only once the format number has risen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log_holders: Option<LogHolders>,
    #[serde(default)]
    pub generation: Generation,
    /// Missing in a salvage, which no log guides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery: Option<Recovery>,
    /// The end of the log that the last recovery loaded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered_from: Option<Position>,
    /// Present while a Directory that was empty recovers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_credentials: Option<OwnCredentials>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<Doubt>,
    /// The data folders that have been away for so long that a start without them is not in doubt.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub left_out: BTreeSet<NodeId>,
    /// Leases start above this. It is zero until a start has lacked a data folder.
    #[serde(default)]
    pub needle_floor: NeedleId,
    /// Covers all that was in the trash at a start, for as long as a folder that it lacked is missed.
    #[serde(default)]
    pub trash_held_up_to: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merging: Option<Merging>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_merge: Option<MergeReport>,
    /// Set for good with the first stripe.
    #[serde(skip)]
    pub has_stripes: bool,
    #[serde(skip)]
    pub format: Format,
}

/// What an empty Directory has issued before it met the Stores. No log has these, and they stand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OwnCredentials {
    /// No log has been loaded yet.
    All,
    /// The ids of tokens and S3 keys, and the names of users.
    Named(Vec<String>),
}

/// The Stores that keep copies of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogHolders {
    pub nodes: Vec<NodeId>,
    /// A change of access is acknowledged once this many have it.
    pub quorum: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Recovery {
    /// The rows are being replaced by those of a Store's copy of the log.
    Loading,
    /// The volumes are being searched for what the log lacks.
    Searching {
        loaded: Option<LogMark>,
        /// No change of access that was acknowledged can be missing.
        is_vouched: bool,
    },
}

impl Recovery {
    pub fn loaded(self) -> Option<LogMark> {
        match self {
            Self::Loading => None,
            Self::Searching { loaded, .. } => loaded,
        }
    }
}

/// No release from before the format number can read this. A later one keeps the field `format`,
/// whatever else it changes.
#[derive(Serialize, Deserialize)]
struct Numbered {
    format: Format,
    root: Root,
    has_stripes: bool,
}

#[derive(Deserialize)]
struct Number {
    #[serde(default)]
    format: Format,
}

/// This and the next are the forms of 0.2.0, which runs the buckets' jobs only if it finds one of them.
#[derive(Serialize, Deserialize)]
struct WithBuckets {
    with_buckets: Root,
}

#[derive(Serialize, Deserialize)]
struct WithStripes {
    with_stripes: Root,
    has_buckets: bool,
}

impl Root {
    pub fn is_recovering(&self) -> bool {
        self.is_rebuilding || self.recovery.is_some() || self.merging.is_some()
    }

    /// Whether a data folder that a start has lacked is still missed.
    pub fn is_apart(&self) -> bool {
        self.trash_held_up_to > Timestamp(0)
    }

    /// Whether that folder knows of the upload with this manifest, and so may have completed it.
    pub fn shares_upload(&self, manifest: NeedleId) -> bool {
        self.is_apart() && manifest < self.needle_floor
    }

    /// Whether the map of the fork with that head has been taken in, and its catalog is yet to be.
    pub fn is_merging(&self, head: Position) -> bool {
        self.merging.as_ref().is_some_and(|merging| merging.heads.contains(&head))
    }

    pub fn keeps_access(&self) -> bool {
        matches!(self.recovery, Some(Recovery::Searching { is_vouched: true, .. }))
    }

    pub fn encode(&self) -> Vec<u8> {
        if self.format > Format::UNNUMBERED {
            let Self { format, has_stripes, .. } = *self;
            encode_json(&Numbered { format, root: self.clone(), has_stripes })
        } else if self.has_stripes {
            encode_json(&WithStripes { with_stripes: self.clone(), has_buckets: true })
        } else {
            encode_json(&WithBuckets { with_buckets: self.clone() })
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let Number { format } = decode_json(bytes)?;
        if format == Format::UNNUMBERED {
            return Self::decode_unnumbered(bytes);
        }
        // Not as unavailable, which a Directory that is starting would wait out.
        format.admit(Format::LATEST).map_err(|it| Fault::new(Code::Internal, it.detail))?;
        let Numbered { root, has_stripes, .. } = decode_json(bytes)?;
        Ok(Self { format, has_stripes, ..root })
    }

    fn decode_unnumbered(bytes: &[u8]) -> Result<Self, Fault> {
        if let Ok(WithStripes { with_stripes, .. }) = decode_json(bytes) {
            return Ok(Self { has_stripes: true, ..with_stripes });
        }
        if let Ok(WithBuckets { with_buckets }) = decode_json(bytes) {
            return Ok(with_buckets);
        }
        decode_json(bytes)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRow {
    pub id: NodeId,
    pub url: String,
    pub rack: String,
    pub read_only: bool,
    pub draining: bool,
    /// Tells apart the Stores that share a URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<String>,
}

impl StoreRow {
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            url: String::new(),
            rack: String::new(),
            read_only: false,
            draining: false,
            folder: None,
        }
    }
}

/// How many copies the cluster keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replication {
    pub replicas: u8,
    /// A majority, unless one was given.
    pub min_replicas: Option<u8>,
    /// No number was ever given, so it follows the data folders of `serve`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_default: bool,
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub root: Root,
    pub stores: Arc<BTreeMap<NodeId, StoreRow>>,
    pub volumes: VolumeTable,
}

impl Cluster {
    pub fn empty() -> Self {
        let root = Root {
            cluster: ClusterId(random_u64()),
            version: MapVersion(1),
            roster_changed: MapVersion(1),
            revision: Revision(0),
            last_volume: VolumeId(0),
            stale: None,
            is_rebuilding: false,
            limits: Limits::default(),
            replication: None,
            erasure: None,
            log_holders: None,
            generation: Generation::default(),
            recovery: None,
            recovered_from: None,
            own_credentials: None,
            doubt: None,
            left_out: BTreeSet::new(),
            needle_floor: NeedleId(0),
            trash_held_up_to: Timestamp(0),
            merging: None,
            last_merge: None,
            has_stripes: false,
            format: Format::LATEST,
        };
        Self { root, stores: Arc::default(), volumes: VolumeTable::default() }
    }

    pub fn stores_mut(&mut self) -> &mut BTreeMap<NodeId, StoreRow> {
        Arc::make_mut(&mut self.stores)
    }

    /// An edit for [`Root::format`].
    pub fn raise_format(&mut self) -> Result<(), Fault> {
        self.root.format = Format::LATEST;
        Ok(())
    }

    /// By the clock where that is later, so that it outranks a copy of the log which was not `heard` of.
    pub fn begin_generation(&mut self, heard: Generation) {
        let last = self.root.generation.max(heard);
        self.root.generation = Generation(last.0.saturating_add(1).max(Timestamp::now().0));
    }

    pub fn begin_rebuild(&mut self) {
        self.root.stale.get_or_insert_with(|| "a rebuild is under way".to_owned());
        self.root.is_rebuilding = true;
    }

    pub fn volume(&self, id: VolumeId) -> Result<&VolumeRow, Fault> {
        self.volumes.get(&id).ok_or_else(|| no_such_volume(id))
    }

    pub fn volume_mut(&mut self, id: VolumeId) -> Result<&mut VolumeRow, Fault> {
        self.volumes.get_mut(&id).ok_or_else(|| no_such_volume(id))
    }

    pub fn store(&self, id: NodeId) -> Result<&StoreRow, Fault> {
        self.stores.get(&id).ok_or_else(|| no_such_store(id))
    }

    pub fn store_mut(&mut self, id: NodeId) -> Result<&mut StoreRow, Fault> {
        self.stores_mut().get_mut(&id).ok_or_else(|| no_such_store(id))
    }

    pub fn store_urls(&self) -> Vec<(NodeId, String)> {
        self.stores.values().map(|store| (store.id, store.url.clone())).collect()
    }

    /// Without the roster.
    pub fn changes_since(&self, known: MapVersion) -> MapChanges {
        let version = self.root.version;
        let changed =
            self.volumes.changed_after(if known > version { MapVersion(0) } else { known });
        let volumes = changed.map(|row| (row.id, row.membership.clone())).collect();
        MapChanges { version, roster: None, volumes }
    }

    /// Completes an edit of `before`: memberships follow the marks, and what has changed gets a
    /// new epoch and version. Says whether anything has.
    pub fn settle(&mut self, before: &Self) -> bool {
        assert!(self.root.format >= before.root.format, "the format number never falls");
        // By the clock where that is later, so that a restored database repeats no version.
        let version = MapVersion((before.root.version.0 + 1).max(Timestamp::now().0));
        let mut has_changed = self.root != before.root;
        if self.stores != before.stores {
            self.root.roster_changed = version;
            has_changed = true;
        }
        let is_marked =
            |cluster: &Self, node| cluster.stores.get(&node).is_some_and(|store| store.read_only);
        let mut touched = self.volumes.take_touched();
        if self.stores != before.stores
            && self.stores.keys().any(|&node| is_marked(self, node) != is_marked(before, node))
        {
            touched.extend(self.volumes.keys());
        }
        for id in touched {
            let mut volume = self.volumes[&id].clone();
            let old = before.volumes.get(&id);
            self.root.has_stripes |= volume.stripe.is_some() || volume.has_witnesses();
            let is_read_only = volume.read_only
                || volume.is_warm
                || volume.membership.nodes().any(|node| is_marked(self, node));
            let membership = &mut volume.membership;
            let is_adopted = old.is_none_or(|old| old.membership.epoch != membership.epoch);
            let is_remarked =
                std::mem::replace(&mut membership.read_only, is_read_only) != is_read_only;
            if is_remarked
                || !is_adopted
                    && old.is_some_and(|old| {
                        old.membership != *membership || old.stripe != volume.stripe
                    })
            {
                membership.epoch = membership.epoch.next();
            }
            if old != Some(&volume) {
                volume.changed = version;
                has_changed = true;
                self.volumes.record(volume, old.map(|old| old.changed));
            }
        }
        if has_changed {
            self.root.version = version;
            self.root.revision = self.root.revision.max(Revision(before.root.revision.0 + 1));
        }
        has_changed
    }
}

fn no_such_volume(volume: VolumeId) -> Fault {
    Fault::new(Code::NotFound, format!("there is no volume {volume}; see `hayloft volume list`"))
}

fn no_such_store(node: NodeId) -> Fault {
    Fault::new(Code::NotFound, format!("there is no Store {node}; see `hayloft node list`"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_that_0_1_0_and_0_2_0_stored_is_read() {
        let root = Root { format: Format::UNNUMBERED, ..Cluster::empty().root };
        let plain = String::from_utf8(encode_json(&root)).unwrap();
        let read = |stored: &str| Root::decode(stored.as_bytes()).unwrap();
        assert_eq!(read(&plain), root);
        assert_eq!(read(&format!(r#"{{"with_buckets":{plain}}}"#)), root);
        let striped = read(&format!(r#"{{"with_stripes":{plain},"has_buckets":false}}"#));
        assert_eq!(striped, Root { has_stripes: true, ..root });
    }

    #[test]
    fn a_root_is_read_only_by_a_release_that_has_its_format() {
        let root = |format| Root { format, ..Cluster::empty().root };
        for known in [root(Format::UNNUMBERED), root(Format::LATEST)] {
            assert_eq!(Root::decode(&known.encode()).unwrap(), known);
        }
        assert!(Root::decode_unnumbered(&root(Format::LATEST).encode()).is_err());
        let later = root(Format(Format::LATEST.0 + 1)).encode();
        assert!(Root::decode(&later).unwrap_err().detail.contains("upgrade"));
    }
}
