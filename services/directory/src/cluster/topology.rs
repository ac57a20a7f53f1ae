//! Keeps the map of the cluster in the metadata engine, and a copy of it in memory.
//!
//! Invariants:
//! - Every change is one commit, on the condition that the map's version has not moved.
//! - Any change to a volume's membership raises its epoch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::protocol::directory::MapVersion;
use parking_lot::{Mutex, RwLock};

use crate::cluster::map::{Cluster, Root, StoreRow, VolumeRow};
use crate::cluster::tables::{read_table, write_table};
use crate::metadata::schema::{self, TRIES_MAX, encode_json};
use crate::metadata::{Batch, Cell, Engine, Outcome};

pub struct Topology {
    engine: Arc<dyn Engine>,
    current: RwLock<Arc<Cluster>>,
    /// The root as it is stored, which is what a commit's condition must quote.
    stored_root: tokio::sync::Mutex<Vec<u8>>,
    /// When the latest look at the database began.
    confirmed: Mutex<Instant>,
}

impl Topology {
    /// An empty engine starts a new cluster, or the salvage of that one.
    pub async fn open(engine: Arc<dyn Engine>, salvaged: Option<ClusterId>) -> Result<Self, Fault> {
        if engine.get(schema::cluster()).await?.is_none() {
            let mut cluster = Cluster::empty();
            if let Some(id) = salvaged {
                tracing::warn!(
                    "no data folder has the Directory's data, so it is being rebuilt from the volumes"
                );
                cluster.root.cluster = id;
                cluster.begin_rebuild();
            }
            let mut founding = Batch::default();
            founding.expect(schema::cluster(), None);
            write_root(&mut founding, &cluster.root);
            engine.commit(founding).await?;
        }
        let (stored_root, cluster) = load(&*engine, None).await?;
        Ok(Self {
            engine,
            current: RwLock::new(Arc::new(cluster)),
            stored_root: stored_root.into(),
            confirmed: Instant::now().into(),
        })
    }

    /// Another Directory may have changed the map since.
    pub fn current(&self) -> Arc<Cluster> {
        self.current.read().clone()
    }

    /// No older than this call. Even an engine of its own may have made a commit unacknowledged.
    pub async fn fresh(&self) -> Result<Arc<Cluster>, Fault> {
        let began = Instant::now();
        let root = read_root(&*self.engine).await?;
        if Root::decode(&root)? != self.current().root {
            let mut stored_root = self.stored_root.lock().await;
            if *stored_root != root {
                self.reload(&mut stored_root).await?;
            }
        }
        *self.confirmed.lock() = began;
        Ok(self.current())
    }

    /// No older than `age`, if others can change the database.
    pub async fn recent(&self, age: Duration) -> Result<Arc<Cluster>, Fault> {
        if self.engine.is_shared() && self.confirmed.lock().elapsed() > age {
            return Box::pin(self.fresh()).await;
        }
        Ok(self.current())
    }

    /// A database that has gone back, as when an old copy is restored under a running Directory,
    /// is marked as stale before anything is read from it.
    async fn reload(&self, stored_root: &mut Vec<u8>) -> Result<(), Fault> {
        let known = self.current();
        let (mut root, mut cluster) = load(&*self.engine, Some(&known)).await?;
        if cluster.root.cluster == known.root.cluster && cluster.root.revision < known.root.revision
        {
            let before = cluster.clone();
            cluster
                .root
                .stale
                .get_or_insert_with(|| "this Directory has seen a later copy of it".to_owned());
            cluster.root.revision = known.root.revision;
            if cluster.root.format < known.root.format {
                cluster.raise_format()?;
            }
            cluster.settle(&before);
            let mut batch = Batch::default();
            batch.expect(schema::cluster(), Some(root));
            root = write_root(&mut batch, &cluster.root);
            if self.engine.commit(batch).await? != Outcome::Committed {
                return Err(schema::contended());
            }
        }
        *stored_root = root;
        *self.current.write() = Arc::new(cluster);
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
                Batch { conditions: lease.clone().into_iter().collect(), ..Batch::default() };
            batch.expect(schema::cluster(), Some(stored_root.clone()));
            let mut root = stored_root.clone();
            if after.settle(&before) {
                root = write_root(&mut batch, &after.root);
                write_differences(&mut batch, &before, &after);
            }
            if self.engine.commit(batch).await? == Outcome::Committed {
                *stored_root = root;
                *self.current.write() = Arc::new(after);
                return Ok(value);
            }
            self.reload(&mut stored_root).await?;
            if self.current().root == before.root {
                return Err(Fault::unavailable("another Directory has taken the planning over"));
            }
        }
        Err(schema::contended())
    }

    /// Commits a change of credentials as nodes of 0.2.0 expect one, with a new version of the roster,
    /// and returns that. `None` if the roster has changed since `seen`, or the format has risen.
    pub async fn commit_with_roster(
        &self,
        seen: MapVersion,
        mut batch: Batch,
    ) -> Result<Option<MapVersion>, Fault> {
        let mut stored_root = self.stored_root.lock().await;
        let before = self.current();
        if before.root.roster_changed != seen || before.root.format != Format::UNNUMBERED {
            return Ok(None);
        }
        let mut after = (*before).clone();
        after.root.revision.0 += 1;
        after.settle(&before);
        let version = after.root.version;
        after.root.roster_changed = version;
        batch.expect(schema::cluster(), Some(stored_root.clone()));
        let root = write_root(&mut batch, &after.root);
        if self.engine.commit(batch).await? != Outcome::Committed {
            return Ok(None);
        }
        *stored_root = root;
        *self.current.write() = Arc::new(after);
        Ok(Some(version))
    }
}

/// Returns it as it is stored.
fn write_root(batch: &mut Batch, root: &Root) -> Vec<u8> {
    let stored = root.encode();
    batch.put(schema::cluster(), stored.clone());
    if root.format > Format::UNNUMBERED {
        batch.put(schema::format(), schema::encode(&root.format));
    }
    stored
}

fn write_differences(batch: &mut Batch, before: &Cluster, after: &Cluster) {
    if after.root.roster_changed != before.root.roster_changed {
        write_table(batch, &before.stores, &after.stores, |&id| schema::store(id));
    }
    for volume in after.volumes.changed_after(before.root.version) {
        if let Some(old) = before.volumes.get(&volume.id) {
            let is_same = old.membership == volume.membership;
            debug_assert!(is_same || old.membership.epoch < volume.membership.epoch, "{volume:?}");
            batch.delete(schema::volume(old.changed, old.id));
        }
        batch.put(schema::volume(volume.changed, volume.id), encode_json(volume));
    }
}

async fn read_root(engine: &dyn Engine) -> Result<Vec<u8>, Fault> {
    let emptied = || Fault::unavailable("the Directory's database has been emptied; restore it");
    engine.get(schema::cluster()).await?.ok_or_else(emptied)
}

/// Of an engine that no Directory uses.
pub async fn read_map(engine: &dyn Engine) -> Result<Cluster, Fault> {
    Ok(load(engine, None).await?.1)
}

/// Reads only what has changed since `known`, if that is an earlier state of this map.
async fn load(engine: &dyn Engine, known: Option<&Cluster>) -> Result<(Vec<u8>, Cluster), Fault> {
    for _ in 0..TRIES_MAX {
        let stored_root = read_root(engine).await?;
        let root = Root::decode(&stored_root)?;
        // An old copy that has been marked as stale has a later version too.
        let earlier = known.filter(|Cluster { root: known, .. }| {
            root.cluster == known.cluster
                && root.version >= known.version
                && root.stale == known.stale
        });
        let first = MapVersion(earlier.map_or(0, |known| known.root.version.0 + 1));
        let range = schema::volume(first, VolumeId(0))..schema::under(vec![schema::VOLUMES]).end;
        let changed = read_table(engine, range, |it: &VolumeRow| it.id).await?;
        let mut cluster = Cluster { root, ..earlier.cloned().unwrap_or_else(Cluster::empty) };
        if earlier.is_none_or(|known| known.root.roster_changed != cluster.root.roster_changed) {
            let stores = schema::under(vec![schema::STORES]);
            cluster.stores = read_table(engine, stores, |it: &StoreRow| it.id).await?.into();
        }
        if read_root(engine).await? == stored_root {
            let volumes = &mut cluster.volumes;
            for row in changed.into_values() {
                let replaced = volumes.get(&row.id).map(|old| old.changed);
                volumes.record(row, replaced);
            }
            return Ok((stored_root, cluster));
        }
    }
    Err(schema::contended())
}
