//! Following the folders as they vanish, return or are replaced.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;
use hayloft_common::runtime::jobs::blocking;
use tokio::time::timeout;

use super::{REVIEW_PATIENCE, StoreSet};
use crate::claim::Claim;
use crate::hosting::folder::OpenError;
use crate::store::Store;

impl StoreSet {
    /// Opens a newcomer in each folder that has been usable since the call before. Its last step is to
    /// drop each Store whose folder has gone.
    ///
    /// Fails only if the process was started on the wrong folders, and must stop.
    pub async fn review(self: &Arc<Self>) -> Result<(), OpenError> {
        if !self.has_several_folders() {
            return self.review_only_folder().await;
        }
        for claim in self.newly_usable().await? {
            self.admit(claim).await;
        }
        for store in self.stores() {
            if let Some(path) = gone_folder_of(&store).await {
                self.note_idle(&path, "it has been removed, unmounted or replaced".to_owned());
                self.remove(store).await;
            }
        }
        Ok(())
    }

    /// Its Store is never dropped or opened again, since the Directory's data would not follow.
    async fn review_only_folder(&self) -> Result<(), OpenError> {
        for store in self.stores() {
            if let Some(path) = gone_folder_of(&store).await
                && let Ok(claim) = self.claims.ask(&path, REVIEW_PATIENCE).await
            {
                self.check_cluster(&claim)?;
            }
        }
        Ok(())
    }

    fn check_cluster(&self, claim: &Claim) -> Result<(), OpenError> {
        match self.cluster().zip(claim.cluster) {
            Some((ours, theirs)) if ours != theirs => {
                Err(OpenError::Displaced { path: claim.path.clone(), ours, theirs })
            }
            _ => Ok(()),
        }
    }

    async fn admit(self: &Arc<Self>, claim: Claim) {
        let mut folders = vec![claim.path];
        let is_sibling = |store: &Arc<Store>| Some(store.node()) == claim.node;
        if let Some(sibling) = self.stores().into_iter().find(is_sibling) {
            folders.extend(sibling.folders());
            self.remove(sibling).await;
        }
        let Ok(store) = self.open_store(folders).await else { return };
        tracing::info!("using {:?} as Store {}", store.folders(), store.node());
        self.add(store);
        self.record_mounts().await;
    }

    async fn newly_usable(&self) -> Result<Vec<Claim>, OpenError> {
        // While a Store is still there to say which it is.
        self.cluster();
        let given_to = |store: &Arc<Store>| {
            let unusable = store.host.unusable.iter().map(|it| PathBuf::from(&it.path));
            unusable.chain(store.folders()).collect::<Vec<_>>()
        };
        let in_use: Vec<PathBuf> = self.stores().iter().flat_map(given_to).collect();
        let idle = self.config.folders.iter().filter(|path| !in_use.contains(path));
        let claims = join_all(idle.map(|path| self.claims.ask(path, REVIEW_PATIENCE))).await;
        let mut usable = Vec::new();
        for claim in claims.into_iter().flatten().filter(|claim| claim.mount_point.is_some()) {
            if let Err(displaced) = self.check_cluster(&claim) {
                let now = claim.mount_point.as_deref();
                if in_use.is_empty() || self.mounts.lock().is_covered(&claim.path, now) {
                    return Err(displaced);
                }
                self.note_idle(&claim.path, "it belongs to another cluster".to_owned());
            } else if !self.is_absent(&claim) {
                let before = self.idle.lock().insert(claim.path.clone(), None);
                usable.extend((before == Some(None)).then_some(claim));
            }
        }
        Ok(usable)
    }

    async fn remove(&self, store: Arc<Store>) {
        self.roll.write().retain(|served| !Arc::ptr_eq(served, &store.served));
        self.stores.write().retain(|other| !Arc::ptr_eq(other, &store));
        let _ = timeout(REVIEW_PATIENCE, tokio::spawn(store.abandon())).await;
    }
}

/// A disk that does not answer is left to its Store's health check.
async fn gone_folder_of(store: &Store) -> Option<PathBuf> {
    let host = store.host.clone();
    let find = move || {
        let gone = host.disks.iter().find(|disk| !disk.folder.is_in_place());
        gone.map(|disk| disk.folder.path.clone())
    };
    timeout(REVIEW_PATIENCE, blocking(find)).await.ok()?.ok()?
}
