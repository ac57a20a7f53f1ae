//! Keeps the map of the cluster in the metadata engine, and a copy of it in memory.
//!
//! Invariants:
//! - Every change is one commit, on the condition that the map's version has not moved.
//! - Any change to a volume's membership raises its epoch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use hayloft_common::auth::TokenRecord;
use hayloft_common::directory::MapVersion;
use hayloft_common::fault::Fault;
use hayloft_common::ids::VolumeId;
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cluster::{Cluster, Root, StoreRow, VolumeRow};
use crate::metadata::{Batch, Cell, Engine, Outcome};
use crate::schema::{self, TRIES_MAX, decode_json, encode_json};

pub struct Topology {
    engine: Arc<dyn Engine>,
    current: RwLock<Arc<Cluster>>,
    /// The root as it is stored, which is what a commit's condition must quote.
    stored_root: tokio::sync::Mutex<Vec<u8>>,
}

impl Topology {
    /// Starts a new cluster if the engine is empty.
    pub async fn open(engine: Arc<dyn Engine>) -> Result<Self, Fault> {
        let (empty, mut founding) = (Cluster::empty(), Batch::default());
        founding.expect(schema::cluster(), None).put(schema::cluster(), encode_json(&empty.root));
        engine.commit(founding).await?;
        let (stored_root, cluster) = load(&*engine, &empty).await?;
        Ok(Self {
            engine,
            current: RwLock::new(Arc::new(cluster)),
            stored_root: stored_root.into(),
        })
    }

    /// Another Directory may have changed the map since.
    pub fn current(&self) -> Arc<Cluster> {
        self.current.read().clone()
    }

    /// No older than this call. Even an engine of its own may have made a commit unacknowledged.
    pub async fn fresh(&self) -> Result<Arc<Cluster>, Fault> {
        let root = read_root(&*self.engine).await?;
        if decode_json::<Root>(&root)? != self.current().root {
            let mut stored_root = self.stored_root.lock().await;
            if *stored_root != root {
                self.reload(&mut stored_root).await?;
            }
        }
        Ok(self.current())
    }

    async fn reload(&self, stored_root: &mut Vec<u8>) -> Result<(), Fault> {
        let (root, cluster) = load(&*self.engine, &self.current()).await?;
        (*stored_root, *self.current.write()) = (root, Arc::new(cluster));
        Ok(())
    }

    /// Commits what `change` does to a copy of the map. It may be called more than once.
    pub async fn edit<T>(
        &self,
        change: impl Fn(&mut Cluster) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.edit_if(None, change).await
    }

    /// Like [`Self::edit`], and only if `lease` holds in the same commit.
    pub async fn edit_if<T>(
        &self,
        lease: Option<Cell>,
        change: impl Fn(&mut Cluster) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut stored_root = self.stored_root.lock().await;
        for _ in 0..TRIES_MAX {
            let before = self.current();
            let mut after = (*before).clone();
            let value = change(&mut after)?;
            let mut batch =
                Batch { conditions: lease.clone().into_iter().collect(), writes: Vec::new() };
            batch.expect(schema::cluster(), Some(stored_root.clone()));
            let mut root = stored_root.clone();
            if after.settle(&before) {
                root = encode_json(&after.root);
                write_differences(batch.put(schema::cluster(), root.clone()), &before, &after);
            }
            if self.engine.commit(batch).await? == Outcome::Committed {
                (*stored_root, *self.current.write()) = (root, Arc::new(after));
                return Ok(value);
            }
            self.reload(&mut stored_root).await?;
            if self.current().root == before.root {
                return Err(Fault::unavailable("another Directory has taken the planning over"));
            }
        }
        Err(schema::contended())
    }
}

fn write_differences(batch: &mut Batch, before: &Cluster, after: &Cluster) {
    write_table(batch, &before.stores, &after.stores, schema::store);
    write_table(batch, &before.tokens, &after.tokens, schema::token);
    for volume in after.volumes.values().filter(|volume| volume.changed == after.root.version) {
        if let Some(old) = before.volumes.get(&volume.id) {
            batch.delete(schema::volume(old.changed, old.id));
        }
        batch.put(schema::volume(volume.changed, volume.id), encode_json(volume));
    }
}

fn write_table<Id: Ord + Copy, Row: PartialEq + Serialize>(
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

async fn read_table<Id: Ord, Row: DeserializeOwned>(
    engine: &dyn Engine,
    range: Range<Vec<u8>>,
    id_of: fn(&Row) -> Id,
) -> Result<BTreeMap<Id, Row>, Fault> {
    let pairs = engine.scan(range, usize::MAX).await?;
    pairs.iter().map(|(_, value)| decode_json(value).map(|row| (id_of(&row), row))).collect()
}

async fn read_root(engine: &dyn Engine) -> Result<Vec<u8>, Fault> {
    let emptied = || Fault::unavailable("the Directory's database has been emptied; restore it");
    engine.get(schema::cluster()).await?.ok_or_else(emptied)
}

/// Reads only the volumes that have changed since `known`, if that is an earlier state of this map.
async fn load(engine: &dyn Engine, known: &Cluster) -> Result<(Vec<u8>, Cluster), Fault> {
    for _ in 0..TRIES_MAX {
        let stored_root = read_root(engine).await?;
        let root: Root = decode_json(&stored_root)?;
        let is_later = root.cluster == known.root.cluster && root.version >= known.root.version;
        let first = MapVersion(if is_later { known.root.version.0 + 1 } else { 0 });
        let range = schema::volume(first, VolumeId(0))..schema::under(vec![schema::VOLUMES]).end;
        let changed = read_table(engine, range, |it: &VolumeRow| it.id).await?;
        let stores =
            read_table(engine, schema::under(vec![schema::STORES]), |it: &StoreRow| it.id).await?;
        let tokens =
            read_table(engine, schema::under(vec![schema::TOKENS]), |it: &TokenRecord| it.id)
                .await?;
        if read_root(engine).await? == stored_root {
            let mut volumes = if is_later { known.volumes.clone() } else { BTreeMap::new() };
            volumes.extend(changed);
            return Ok((stored_root, Cluster { root, stores, volumes, tokens }));
        }
    }
    Err(schema::contended())
}
