//! The Stores of one process. Each data folder is a Store, and so a failure domain, of its own,
//! except that folders which share a node id stay together.
//!
//! With several folders, any may be missing at the start, vanish later, return or be replaced.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{ClusterId, NodeId};
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directory::DirectoryApi;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::peers::InProcess;
use hayloft_common::protocol::store::StoreApi;
use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::metrics::Page;
use parking_lot::{Mutex, RwLock};

use crate::api::{Api, Roll};
use crate::config::Config;
use crate::hosting::folder::{Folder, OpenError, check_distinct};
use crate::hosting::host::DESCRIPTORS;
use crate::hosting::report::Reports;
use crate::mounts::{self, Mounts};
use crate::store::Store;

/// A dead disk may never answer, and must not keep the others from being looked after.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

pub struct StoreSet {
    /// With every folder.
    config: Config,
    stores: RwLock<Vec<Arc<Store>>>,
    roll: Roll,
    mounts: Mutex<Mounts>,
    /// The folders that are not in use, each with why not, or nothing if it has just turned up.
    idle: Mutex<BTreeMap<PathBuf, Option<String>>>,
}

/// What a folder says of itself. It is opened only briefly.
struct Claim {
    path: PathBuf,
    node: Option<NodeId>,
    cluster: Option<ClusterId>,
    mounts: Option<Mounts>,
}

impl Claim {
    /// Blocks.
    fn of(path: &Path) -> Result<Self, OpenError> {
        let folder = match Folder::open(path, &DESCRIPTORS) {
            Err(error @ OpenError::InUse(_)) => return Err(error),
            opened => opened.ok(),
        };
        let folder = folder.as_ref();
        Ok(Self {
            path: path.to_owned(),
            node: folder.and_then(Folder::node),
            cluster: folder.and_then(Folder::owner).map(|owner| owner.cluster),
            mounts: folder.and_then(|folder| folder.load(mounts::FILE_NAME)),
        })
    }
}

fn folders_of(store: &Store) -> Vec<PathBuf> {
    store.host.disks.iter().map(|disk| disk.folder.path.clone()).collect()
}

fn by_store(claims: Vec<Claim>) -> Vec<Vec<PathBuf>> {
    let mut groups: Vec<(Option<NodeId>, Vec<PathBuf>)> = Vec::new();
    for Claim { path, node, .. } in claims {
        match groups.iter_mut().find(|(known, _)| node.is_some() && *known == node) {
            Some((_, paths)) => paths.push(path),
            None => groups.push((node, vec![path])),
        }
    }
    groups.into_iter().map(|(_, paths)| paths).collect()
}

impl StoreSet {
    /// Goes on without a folder that is missing or has failed, if there is another. Blocks.
    pub fn open(mut config: Config) -> Result<Arc<Self>, OpenError> {
        check_distinct(&config.folders)?;
        let mut claims =
            config.folders.iter().map(|path| Claim::of(path)).collect::<Result<Vec<_>, _>>()?;
        let mut owned = claims.iter().filter(|claim| claim.cluster.is_some());
        if let Some(first) = owned.next() {
            if let Some(other) = owned.find(|other| other.cluster != first.cluster) {
                return Err(OpenError::DifferentClusters(first.path.clone(), other.path.clone()));
            }
            config.cluster = first.cluster;
        }
        let mounts = claims
            .iter()
            .filter_map(|it| it.mounts.clone())
            .max_by_key(|it| it.version)
            .unwrap_or_default();
        let (stores, roll, idle) = Default::default();
        let set = Self { config, stores, roll, mounts: Mutex::new(mounts), idle };
        claims.retain(|claim| !set.is_absent(claim));
        let opened: Vec<_> = std::thread::scope(|scope| {
            let opening =
                by_store(claims).into_iter().map(|folders| scope.spawn(|| set.open_store(folders)));
            opening
                .collect::<Vec<_>>()
                .into_iter()
                .filter_map(|thread| thread.join().ok())
                .collect()
        });
        let mut failure = OpenError::NoFolder;
        for outcome in opened {
            match outcome {
                Ok(store) => set.add(store),
                Err(error @ OpenError::InUse(_)) => return Err(error),
                Err(error) => failure = error,
            }
        }
        if set.stores().is_empty() {
            return Err(failure);
        }
        set.record_mounts();
        set.warn_of_shared_file_systems();
        Ok(Arc::new(set))
    }

    pub fn has_several_folders(&self) -> bool {
        self.config.folders.len() > 1
    }

    fn note_idle(&self, path: &Path, why: String) {
        if self.idle.lock().insert(path.to_owned(), Some(why.clone())).flatten().as_ref()
            != Some(&why)
            && self.has_several_folders()
        {
            tracing::error!("going on without the data folder {path:?}: {why}");
        }
    }

    /// Blocks.
    fn is_absent(&self, claim: &Claim) -> bool {
        let absence =
            self.mounts.lock().clone().absence(&claim.path).filter(|_| claim.node.is_none());
        absence.map(|why| self.note_idle(&claim.path, why)).is_some()
    }

    /// Blocks.
    fn open_store(&self, folders: Vec<PathBuf>) -> Result<Arc<Store>, OpenError> {
        let label = folders
            .iter()
            .map(|path| mounts::label(path))
            .min()
            .filter(|_| self.has_several_folders());
        let cluster =
            self.stores().iter().find_map(|store| store.host.cluster()).or(self.config.cluster);
        let opened =
            Store::open(Config { folders: folders.clone(), label, cluster, ..self.config.clone() });
        opened.inspect_err(|error| {
            folders.iter().for_each(|path| self.note_idle(path, error.to_string()))
        })
    }

    fn add(&self, store: Arc<Store>) {
        folders_of(&store).iter().for_each(|path| _ = self.idle.lock().remove(path));
        self.roll.write().push(store.served.clone());
        self.stores.write().push(store);
    }

    async fn remove(&self, store: Arc<Store>) {
        self.roll.write().retain(|served| !Arc::ptr_eq(served, &store.served));
        self.stores.write().retain(|other| !Arc::ptr_eq(other, &store));
        let _ = tokio::time::timeout(DISK_PATIENCE, tokio::spawn(store.abandon())).await;
    }

    /// A folder that has ever had company keeps the list. Blocks.
    fn record_mounts(&self) {
        let mut mounts = self.mounts.lock().clone();
        if !self.has_several_folders() && mounts.version == 0 || self.config.is_offline {
            return;
        }
        mounts.update(&self.config.folders, &self.working_folders());
        *self.mounts.lock() = mounts.clone();
        for store in self.stores() {
            let outdated = store
                .host
                .working_disks()
                .filter(|it| it.folder.load(mounts::FILE_NAME).as_ref() != Some(&mounts));
            outdated.for_each(|disk| _ = disk.folder.save(mounts::FILE_NAME, &mounts));
        }
    }

    /// Blocks.
    fn warn_of_shared_file_systems(&self) {
        let mut seen = BTreeMap::new();
        for folder in self.working_folders().into_iter().filter(|_| !self.config.is_offline) {
            if let Some(other) =
                mounts::mount_point(&folder).and_then(|point| seen.insert(point, folder.clone()))
            {
                tracing::warn!(
                    "{other:?} and {folder:?} are on one file system, so one failure can take both"
                );
            }
        }
    }

    pub fn stores(&self) -> Vec<Arc<Store>> {
        self.stores.read().clone()
    }

    /// In the order that they were given, which has the warm ones last.
    pub fn working_folders(&self) -> Vec<PathBuf> {
        let stores = self.stores();
        let working: Vec<&PathBuf> = stores
            .iter()
            .flat_map(|it| it.host.working_disks())
            .map(|it| &it.folder.path)
            .collect();
        self.config.folders.iter().filter(|path| working.contains(path)).cloned().collect()
    }

    /// For callers in other processes.
    pub fn api(&self) -> Arc<dyn StoreApi> {
        Arc::new(Api { roll: self.roll.clone(), node: None })
    }

    pub fn in_process(&self) -> Arc<dyn InProcess> {
        let shared_url = self.has_several_folders().then(|| self.config.url.clone());
        Arc::new(Local { roll: self.roll.clone(), shared_url })
    }

    /// Each reports to the Directory once, and so they all learn of each other.
    pub async fn announce(
        &self,
        directory: &dyn DirectoryApi,
        connector: &Connector,
        gate: &Gate,
    ) -> Result<(), Fault> {
        let (stores, mut outcome) = (self.stores(), Ok(()));
        for store in stores.iter().chain(&stores[..stores.len().saturating_sub(1)]) {
            outcome = outcome.and(store.announce(directory, connector, gate).await);
        }
        outcome
    }

    /// Drops each Store whose folder has gone, and returns those that it has opened in folders which
    /// have been usable since the call before. The caller starts them.
    pub async fn review(self: &Arc<Self>) -> Result<Vec<Arc<Store>>, Fault> {
        let count = self.stores().len();
        for store in self.stores() {
            let host = store.host.clone();
            let find_gone = move || {
                host.disks
                    .iter()
                    .map(|it| &it.folder)
                    .find(|it| !it.is_in_place())
                    .map(|it| it.path.clone())
            };
            if let Ok(Ok(Some(path))) =
                tokio::time::timeout(DISK_PATIENCE, blocking(find_gone)).await
            {
                self.note_idle(&path, "it has been removed, unmounted or replaced".to_owned());
                self.remove(store).await;
            }
        }
        if self.stores().len() < count {
            return Ok(Vec::new());
        }
        let set = self.clone();
        let claims = blocking(move || set.newly_usable()).await?;
        let mut opened = Vec::new();
        for (node, mut folders) in claims.into_iter().map(|claim| (claim.node, vec![claim.path])) {
            if let Some(sibling) =
                self.stores().into_iter().find(|store| Some(store.node()) == node)
            {
                folders.extend(folders_of(&sibling));
                opened.retain(|other| !Arc::ptr_eq(other, &sibling));
                self.remove(sibling).await;
            }
            let set = self.clone();
            let open = move || {
                let store = set.open_store(folders).ok()?;
                tracing::info!("using {:?} as Store {}", folders_of(&store), store.node());
                set.add(store.clone());
                set.record_mounts();
                Some(store)
            };
            opened.extend(blocking(open).await?);
        }
        Ok(opened)
    }

    /// Blocks.
    fn newly_usable(&self) -> Vec<Claim> {
        let cluster = self.stores().iter().find_map(|store| store.host.cluster());
        let given_to = |store: &Arc<Store>| {
            store
                .host
                .unusable
                .iter()
                .map(|it| PathBuf::from(&it.path))
                .chain(folders_of(store))
                .collect::<Vec<_>>()
        };
        let in_use: Vec<PathBuf> = self.stores().iter().flat_map(given_to).collect();
        let is_usable = |claim: &Claim| {
            if claim.cluster.is_some() && cluster.is_some() && claim.cluster != cluster {
                self.note_idle(&claim.path, "it belongs to another cluster".to_owned());
                return false;
            }
            !self.is_absent(claim)
                && self.idle.lock().insert(claim.path.clone(), None) == Some(None)
        };
        let idle =
            self.config.folders.iter().filter(|path| !in_use.contains(path) && path.is_dir());
        idle.filter_map(|path| Claim::of(path).ok()).filter(is_usable).collect()
    }

    pub fn measure(&self, page: &mut Page) {
        let reports: Vec<Arc<Reports>> =
            self.roll.read().iter().map(|it| it.reports.clone()).collect();
        Reports::measure(&reports, page);
    }

    pub async fn close(&self) {
        join_all(self.stores().iter().map(Store::close)).await;
    }
}

struct Local {
    roll: Roll,
    /// Any Store at this URL is of this process, even while its folder is missing.
    shared_url: Option<String>,
}

impl InProcess for Local {
    fn find(&self, node: NodeId, url: &str) -> Option<Arc<dyn StoreApi>> {
        let is_here = self.shared_url.as_deref() == Some(url)
            || self.roll.read().iter().any(|it| it.host.node() == node);
        is_here.then(|| Arc::new(Api { roll: self.roll.clone(), node: Some(node) }) as _)
    }
}
