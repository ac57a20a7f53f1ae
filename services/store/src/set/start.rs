//! Opening a process's folders at its start.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::runtime::patience::DISK_PATIENCE;
use parking_lot::{Mutex, RwLock};

use super::StoreSet;
use crate::api::Roll;
use crate::claim::{Claim, Claims, by_store, common_cluster, silent_among};
use crate::config::Config;
use crate::hosting::folder::{OpenError, check_distinct, check_mounted, off_loop};
use crate::mounts::Mounts;

impl StoreSet {
    /// Goes on without a folder that is missing, has failed or hangs, if there is another.
    pub async fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        let set = Arc::new(Self {
            config,
            cluster: OnceLock::new(),
            is_new: AtomicBool::new(false),
            stores: RwLock::default(),
            roll: Roll::default(),
            claims: Claims::default(),
            mounts: Mutex::default(),
            idle: Mutex::default(),
        });
        let mut claims = set.first_claims().await?;
        if let ([], [first, ..]) = (&claims[..], &set.config.folders[..]) {
            return Err(OpenError::Silent(first.clone()));
        }
        if let Some(cluster) = common_cluster(&claims)? {
            set.cluster.get_or_init(|| cluster);
        }
        let blank = claims.iter().filter(|claim| claim.is_blank).count();
        set.is_new.store(blank == set.config.folders.len(), Ordering::SeqCst);
        if set.is_new() {
            // The disk that is late may have the cluster, so no other is given a new one.
            let folders = set.config.folders.clone();
            off_loop(Path::new(""), move || folders.iter().try_for_each(|it| check_mounted(it)))
                .await?;
        }
        let mounts = claims.iter().filter_map(|it| it.mounts.clone()).max_by_key(|it| it.version);
        let has_list = claims.iter().any(|claim| claim.has_list_of_mounts);
        let assumed = || has_list.then(|| Mounts::assumed(&set.config.folders));
        *set.mounts.lock() = mounts.or_else(assumed).unwrap_or_default();
        claims.retain(|claim| !set.is_absent(claim));

        let mut failure = OpenError::NoFolder;
        let opening = by_store(claims).into_iter().map(|folders| set.open_store(folders));
        for outcome in join_all(opening).await {
            match outcome {
                Ok(store) => {
                    set.enrol(&store);
                    set.add(store);
                }
                Err(error @ OpenError::InUse(_)) => return Err(error),
                Err(error) => failure = error,
            }
        }
        if set.stores().is_empty() {
            return Err(failure);
        }
        set.record_mounts().await;
        set.warn_of_shared_file_systems();
        Ok(set)
    }

    /// Of the folders that answer.
    async fn first_claims(&self) -> Result<Vec<Claim>, OpenError> {
        let mut folders = self.config.folders.clone();
        let mut patience = Duration::MAX;
        if self.can_spare_a_folder() {
            patience = DISK_PATIENCE;
            for path in silent_among(&folders).await {
                folders.retain(|other| *other != path);
                self.note_idle(&path, OpenError::Silent(path.clone()).to_string());
            }
        }
        let answering = folders.clone();
        off_loop(Path::new(""), move || check_distinct(&answering)).await?;
        let mut claims = Vec::new();
        for claim in join_all(folders.iter().map(|path| self.claims.ask(path, patience))).await {
            match claim {
                Err(ref error @ OpenError::Silent(ref path)) => {
                    self.note_idle(path, error.to_string());
                }
                claim => claims.push(claim?),
            }
        }
        Ok(claims)
    }

    fn warn_of_shared_file_systems(&self) {
        let mounts = self.mounts.lock().clone();
        let mut seen = BTreeMap::new();
        for folder in self.working_folders().into_iter().filter(|_| !self.config.is_offline) {
            if let Some(point) = mounts.point_of(&folder)
                && let Some(other) = seen.insert(point, folder.clone())
            {
                tracing::warn!(
                    "{other:?} and {folder:?} are on one file system, so one failure can take both"
                );
            }
        }
    }
}
