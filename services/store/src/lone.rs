//! The one Store of a process. It starts without a disk that hangs, if it has another, and is opened
//! again once that disk answers.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::select_all;
use hayloft_common::protocol::store::StoreApi;
use hayloft_common::runtime::patience::until_answer;
use parking_lot::RwLock;

use crate::api::{Api, Roll};
use crate::claim::silent_among;
use crate::config::Config;
use crate::hosting::folder::{OpenError, off_loop};
use crate::store::Store;

pub struct LoneStore {
    config: Config,
    roll: Roll,
    /// With the folders that it was opened without.
    current: RwLock<(Arc<Store>, Vec<PathBuf>)>,
}

async fn open(config: &Config) -> Result<(Arc<Store>, Vec<PathBuf>), OpenError> {
    let first = config.folders.first().ok_or(OpenError::NoFolder)?;
    let mut silent = Vec::new();
    if config.folders.len() > 1 {
        silent = silent_among(&config.folders).await;
    }
    let config = config.clone();
    off_loop(first, move || Store::open(config, &silent).map(|store| (store, silent))).await
}

impl LoneStore {
    pub async fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        let (store, silent) = open(&config).await?;
        let roll = Arc::new(vec![store.served.clone()].into());
        Ok(Arc::new(Self { config, roll, current: RwLock::new((store, silent)) }))
    }

    pub fn store(&self) -> Arc<Store> {
        self.current.read().0.clone()
    }

    pub fn api(&self) -> Arc<dyn StoreApi> {
        Arc::new(Api { roll: self.roll.clone(), node: None })
    }

    /// Never ends if no disk is awaited.
    pub async fn until_a_disk_answers(&self) {
        let silent = self.current.read().1.clone();
        if silent.is_empty() {
            return std::future::pending().await;
        }
        select_all(silent.iter().map(|folder| Box::pin(until_answer(folder)))).await;
    }

    /// To the other nodes this is a restart. The caller starts the new Store.
    pub async fn open_again(&self) -> Result<Arc<Store>, OpenError> {
        self.roll.write().clear();
        let old = self.store();
        old.close().await;
        old.abandon().await;
        let (store, silent) = open(&self.config).await?;
        self.roll.write().push(store.served.clone());
        *self.current.write() = (store.clone(), silent);
        Ok(store)
    }
}
