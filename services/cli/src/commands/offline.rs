//! Data folders that no service has open, with Stores and a Directory that listen nowhere.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hayloft_common::model::fault::Code;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::protocol::auth::{Gate, Secret};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::rpc::Dialer;
use hayloft_common::runtime::disk::Descriptors;
use hayloft_common::runtime::tls::Trust;
use hayloft_directory::metadata::Engine;
use hayloft_directory::{Config, Directory, ReplicationFlags};
use hayloft_store::Folder;
use hayloft_store::StoreSet;

pub struct Offline {
    pub stores: Arc<StoreSet>,
    connector: Connector,
    gate: Gate,
}

impl Offline {
    /// Refuses what is not a data folder.
    pub async fn open(folders: Vec<PathBuf>) -> Result<Self> {
        folders
            .iter()
            .try_for_each(|folder| Folder::open(folder, &Descriptors::new(1)).map(drop))?;
        Self::create(folders).await
    }

    pub async fn create(folders: Vec<PathBuf>) -> Result<Self> {
        let stores = StoreSet::open(hayloft_store::Config::offline(folders)).await?;
        let dialer = Dialer::new(Secret::random(), &Trust::default())?;
        let connector = Connector::new(dialer, Some(stores.in_process()));
        Ok(Self { stores, connector, gate: Gate::new(Secret::random()) })
    }

    /// It has heard from the Store, which it may not yet count as its own.
    pub async fn directory(&self, engine: Arc<dyn Engine>) -> Result<Arc<Directory>> {
        let directory = self.bare_directory(engine).await?;
        self.announce(&directory).await.map(|()| directory)
    }

    /// It gives the Store no orders.
    pub async fn bare_directory(&self, engine: Arc<dyn Engine>) -> Result<Arc<Directory>> {
        self.open_directory(engine, None).await
    }

    /// An empty one is that of these Stores from the start.
    pub async fn directory_to_rebuild(&self, engine: Arc<dyn Engine>) -> Result<Arc<Directory>> {
        self.open_directory(engine, self.stores.cluster()).await
    }

    async fn open_directory(
        &self,
        engine: Arc<dyn Engine>,
        salvaged_cluster: Option<ClusterId>,
    ) -> Result<Arc<Directory>> {
        let replication = ReplicationFlags {
            replicas: None,
            min_replicas: None,
            default_replicas: 1,
            erasure: None,
            folders: None,
        };
        let [repair_after, trash_time, sweep_interval, warm_after, erase_within] =
            [Duration::MAX; 5];
        let config = Config {
            replication,
            repair_after,
            volume_bytes: 0,
            warm_after,
            erase_within,
            trash_time,
            sweep_interval,
            cdn: None,
            runs_apart: false,
            salvaged_cluster,
            present_folders: None,
        };
        Ok(Directory::open(config, engine, self.connector.clone(), self.gate.clone()).await?)
    }

    async fn announce(&self, directory: &Directory) -> Result<()> {
        match self.stores.announce(&*directory.api(), &self.connector, &self.gate).await {
            Err(fault) if fault.code == Code::WrongCluster => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// The volume map and, `with_keys`, the catalog.
    pub async fn rebuild(
        &self,
        directory: &Arc<Directory>,
        with_keys: bool,
        progress: impl Fn(&str),
    ) -> Result<()> {
        self.announce(directory).await?;
        directory.begin_rebuild().await?;
        self.stores.announce(&*directory.api(), &self.connector, &self.gate).await?;
        Ok(directory.finish_rebuild(with_keys, progress).await?)
    }
}
