//! The durable map of the cluster: its Stores and its logical volumes.
//!
//! Invariants:
//! - Every change is one commit, on the condition that the map's version has not moved.
//! - Any change to a volume's membership raises its epoch.

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::directory::MapVersion;
use hayloft_common::fault::Fault;
use hayloft_common::ids::{ClusterId, NodeId, VolumeId, random_u64};
use hayloft_common::membership::Membership;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::metadata::{Batch, Engine, Outcome};
use crate::schema::{self, TRIES_MAX, decode_json, encode_json};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub cluster: ClusterId,
    pub version: MapVersion,
    /// No volume id up to this one is issued again.
    pub last_volume: VolumeId,
    /// What showed that the Stores have been further than this database, if anything has.
    pub stale: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRow {
    pub id: NodeId,
    pub url: String,
    pub rack: String,
    pub read_only: bool,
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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub root: Root,
    pub stores: BTreeMap<NodeId, StoreRow>,
    pub volumes: BTreeMap<VolumeId, VolumeRow>,
}

impl Cluster {
    pub fn empty() -> Self {
        let cluster = ClusterId(random_u64());
        let root = Root { cluster, version: MapVersion(1), last_volume: VolumeId(0), stale: None };
        Self { root, stores: BTreeMap::new(), volumes: BTreeMap::new() }
    }

    fn derive_memberships(&mut self, before: &Self) {
        for volume in self.volumes.values_mut() {
            let is_marked = |node| self.stores.get(&node).is_some_and(|store| store.read_only);
            let membership = &mut volume.membership;
            let is_read_only = volume.read_only || membership.nodes().any(is_marked);
            membership.read_only = is_read_only;
            if before.volumes.get(&volume.id).is_some_and(|old| old.membership != *membership) {
                membership.epoch = membership.epoch.next();
            }
        }
    }
}

pub struct Topology {
    engine: Arc<dyn Engine>,
    current: RwLock<Arc<Cluster>>,
    /// The root as it is stored, which is what a commit's condition must quote.
    stored_root: tokio::sync::Mutex<Vec<u8>>,
}

impl Topology {
    /// Starts a new cluster if the engine is empty.
    pub async fn open(engine: Arc<dyn Engine>) -> Result<Self, Fault> {
        let mut founding = Batch::default();
        founding
            .expect(schema::cluster(), None)
            .put(schema::cluster(), encode_json(&Cluster::empty().root));
        engine.commit(founding).await?;
        let (stored_root, cluster) = load(&*engine).await?;
        Ok(Self {
            engine,
            current: RwLock::new(Arc::new(cluster)),
            stored_root: stored_root.into(),
        })
    }

    pub fn current(&self) -> Arc<Cluster> {
        self.current.read().clone()
    }

    /// Commits what `change` does to a copy of the map. It may be called more than once.
    pub async fn edit<T>(
        &self,
        change: impl Fn(&mut Cluster) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut stored_root = self.stored_root.lock().await;
        for _ in 0..TRIES_MAX {
            let before = self.current();
            let mut after = (*before).clone();
            let value = change(&mut after)?;
            after.derive_memberships(&before);
            let mut batch = Batch::default();
            batch.expect(schema::cluster(), Some(stored_root.clone()));
            let mut root = stored_root.clone();
            if after != *before {
                after.root.version = MapVersion(before.root.version.0 + 1);
                root = encode_json(&after.root);
                batch.put(schema::cluster(), root.clone());
                write_differences(&mut batch, &before.stores, &after.stores, schema::store);
                write_differences(&mut batch, &before.volumes, &after.volumes, schema::volume);
            }
            let outcome = self.engine.commit(batch).await?;
            if outcome == Outcome::Conflict {
                (root, after) = load(&*self.engine).await?;
            }
            (*stored_root, *self.current.write()) = (root, Arc::new(after));
            if outcome == Outcome::Committed {
                return Ok(value);
            }
        }
        Err(schema::contended())
    }
}

fn write_differences<Id: Ord + Copy, Row: PartialEq + Serialize>(
    batch: &mut Batch,
    before: &BTreeMap<Id, Row>,
    after: &BTreeMap<Id, Row>,
    key: fn(Id) -> Vec<u8>,
) {
    for (&id, row) in after.iter().filter(|&(id, row)| before.get(id) != Some(row)) {
        batch.put(key(id), encode_json(row));
    }
    for &id in before.keys().filter(|id| !after.contains_key(id)) {
        batch.delete(key(id));
    }
}

async fn load(engine: &dyn Engine) -> Result<(Vec<u8>, Cluster), Fault> {
    let read_root = async || engine.get(schema::cluster()).await?.ok_or_else(schema::unreadable);
    for _ in 0..TRIES_MAX {
        let root = read_root().await?;
        let stores = load_table(engine, schema::STORES, |store: &StoreRow| store.id).await?;
        let volumes = load_table(engine, schema::VOLUMES, |volume: &VolumeRow| volume.id).await?;
        if read_root().await? == root {
            let cluster = Cluster { root: decode_json(&root)?, stores, volumes };
            return Ok((root, cluster));
        }
    }
    Err(schema::contended())
}

async fn load_table<Id: Ord, Row: DeserializeOwned>(
    engine: &dyn Engine,
    table: u8,
    id_of: fn(&Row) -> Id,
) -> Result<BTreeMap<Id, Row>, Fault> {
    let pairs = engine.scan(schema::under(vec![table]), usize::MAX).await?;
    pairs.iter().map(|(_, value)| decode_json(value).map(|row| (id_of(&row), row))).collect()
}
