//! The Stores of one process. Each data folder is a Store, and so a failure domain, of its own,
//! except that folders which share a node id stay together.
//!
//! With several folders, any may be missing at the start, vanish later, return or be replaced.

mod review;
mod start;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{ClusterId, NodeId};
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directory::DirectoryApi;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::peers::InProcess;
use hayloft_common::protocol::store::StoreApi;
use hayloft_common::runtime::disk::OpenFolder;
use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::metrics::Page;
use hayloft_common::runtime::patience::while_answering;
use parking_lot::{Mutex, RwLock};
use tokio::time::timeout;

use crate::api::{Api, Roll};
use crate::claim::{Claim, Claims};
use crate::config::Config;
use crate::hosting::folder::{OpenError, off_loop};
use crate::hosting::report::Reports;
use crate::mounts::{self, Mounts};
use crate::store::Store;

/// A dead disk may never answer, and must not keep the others from being looked after.
const REVIEW_PATIENCE: Duration = Duration::from_secs(5);

pub struct StoreSet {
    /// With every folder.
    config: Config,
    /// A process has one for good, even once all its folders have gone.
    cluster: OnceLock<ClusterId>,
    /// Every folder was blank at the start, even those that cannot be used.
    is_new: AtomicBool,
    stores: RwLock<Vec<Arc<Store>>>,
    roll: Roll,
    claims: Claims,
    mounts: Mutex<Mounts>,
    /// The folders that are not in use, each with why not, or nothing if it has just turned up.
    idle: Mutex<BTreeMap<PathBuf, Option<String>>>,
}

impl StoreSet {
    pub fn has_several_folders(&self) -> bool {
        self.config.folders.len() > 1
    }

    pub fn is_new(&self) -> bool {
        self.is_new.load(Ordering::SeqCst)
    }

    /// An offline command needs every folder that it was given.
    fn can_spare_a_folder(&self) -> bool {
        self.has_several_folders() && !self.config.is_offline
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        if let Some(joined) = self.stores().iter().find_map(|store| store.host.cluster()) {
            self.cluster.get_or_init(|| joined);
        }
        self.cluster.get().copied()
    }

    fn note_idle(&self, path: &Path, why: String) {
        let before = self.idle.lock().insert(path.to_owned(), Some(why.clone())).flatten();
        if before.as_ref() != Some(&why) && self.has_several_folders() {
            tracing::error!("going on without the data folder {path:?}: {why}");
        }
    }

    fn is_absent(&self, claim: &Claim) -> bool {
        let absence = self.mounts.lock().absence(&claim.path, claim.mount_point.as_deref());
        let Some(why) = absence.filter(|_| claim.node.is_none()) else { return false };
        self.note_idle(&claim.path, why);
        true
    }

    /// An opening that is given up ends by itself if its disk answers again, and unlocks the folder.
    async fn open_store(&self, folders: Vec<PathBuf>) -> Result<Arc<Store>, OpenError> {
        let labels = folders.iter().map(|path| mounts::label(path));
        let config = Config {
            folders: folders.clone(),
            label: labels.min().filter(|_| self.has_several_folders()),
            cluster: self.cluster(),
            ..self.config.clone()
        };
        let opening = off_loop(&folders[0], move || Store::open(config, &[]));
        let opened = if self.can_spare_a_folder() {
            let silent = || Err(OpenError::Silent(folders[0].clone()));
            while_answering(&folders, opening).await.unwrap_or_else(silent)
        } else {
            opening.await
        };
        if let Err(error) = &opened {
            for path in &folders {
                self.note_idle(path, error.to_string());
            }
        }
        opened
    }

    fn add(&self, store: Arc<Store>) {
        for path in &store.folders() {
            self.idle.lock().remove(path);
        }
        self.stores.write().push(store);
    }

    /// Those that have been opened, and that no call reaches yet.
    pub fn newcomers(&self) -> Vec<Arc<Store>> {
        let roll = self.roll.read().clone();
        let mut stores = self.stores();
        stores.retain(|store| !roll.iter().any(|served| Arc::ptr_eq(served, &store.served)));
        stores
    }

    /// Lets calls reach a newcomer. The caller starts it.
    pub fn enrol(&self, store: &Store) {
        self.roll.write().push(store.served.clone());
    }

    /// For a start that has succeeded: the folders that it was not given have been given up.
    pub async fn forget_other_folders(self: &Arc<Self>) {
        self.mounts.lock().forget_all_but(&self.config.folders);
        self.record_mounts().await;
    }

    async fn record_mounts(self: &Arc<Self>) {
        let set = self.clone();
        let _ = timeout(REVIEW_PATIENCE, blocking(move || set.save_mounts())).await;
    }

    /// A folder that has ever had company keeps the list. Blocks.
    fn save_mounts(&self) {
        let mut mounts = self.mounts.lock().clone();
        if !self.has_several_folders() && mounts.version == 0 || self.config.is_offline {
            return;
        }
        mounts.update(&self.working_folders());
        *self.mounts.lock() = mounts.clone();
        for store in self.stores() {
            let outdated = store
                .host
                .working_disks()
                .filter(|it| it.folder.load(mounts::FILE_NAME).as_ref() != Some(&mounts));
            for disk in outdated {
                let _ = disk.folder.save(mounts::FILE_NAME, &mounts);
            }
        }
    }

    pub fn stores(&self) -> Vec<Arc<Store>> {
        self.stores.read().clone()
    }

    /// In the order that they were given, which has the warm ones last.
    pub fn working_roots(&self) -> Vec<Arc<dyn OpenFolder>> {
        let stores = self.stores();
        let working: Vec<_> = stores.iter().flat_map(|it| it.host.working_disks()).collect();
        let root_of = |path: &PathBuf| {
            let disk = working.iter().find(|disk| disk.folder.path == *path)?;
            Some(disk.folder.root.clone())
        };
        self.config.folders.iter().filter_map(root_of).collect()
    }

    /// Likewise.
    pub fn working_folders(&self) -> Vec<PathBuf> {
        self.working_roots().iter().map(|root| root.path().to_owned()).collect()
    }

    /// Has uploads leave that many bytes free in each folder.
    pub fn keep_room_for_snapshots(&self, bytes_in: impl Fn(&Path) -> u64) {
        for disk in self.stores().iter().flat_map(|store| &store.host.disks) {
            disk.reserve.keep_for_snapshot(bytes_in(&disk.folder.path));
        }
    }

    /// Those that were given, and are missing or have failed.
    pub fn absent_folders(&self) -> Vec<PathBuf> {
        let working = self.working_folders();
        self.config.folders.iter().filter(|path| !working.contains(path)).cloned().collect()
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
        let stores = self.stores();
        let mut outcome = Ok(());
        for store in stores.iter().chain(&stores[..stores.len().saturating_sub(1)]) {
            outcome = outcome.and(store.announce(directory, connector, gate).await);
        }
        outcome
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
