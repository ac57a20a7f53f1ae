//! Each role as a process of its own. They start in any order.

use std::future::ready;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use axum::Router;
use hayloft_cache::Cache;
use hayloft_common::auth::Secret;
use hayloft_common::jobs::blocking;
use hayloft_common::replicas::Connector;
use hayloft_common::rpc::{Dialer, parse_base_url};
use hayloft_common::web::with_health;
use hayloft_common::{directory, store};
use hayloft_directory::Directory;
use hayloft_directory::metadata::Redb;
use hayloft_store::Store;

use super::flags::{CacheFlags, Directories, DirectoryFlags, StoreFlags};
use super::process::{Listener, ProcessFlags, announce};

pub const DIRECTORY_FOLDER: &str = "directory";

#[derive(clap::Args)]
pub struct DirectoryRole {
    /// The folder for the Directory's files
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", default_value = "./data")]
    data: PathBuf,
    /// Where it listens, for operators and the other roles
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_LISTEN", default_value = "127.0.0.1:8090")]
    listen: String,
    /// How many Stores hold each volume
    #[arg(long, value_name = "N", env = "HAYLOFT_REPLICAS", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=9))]
    replicas: u8,
    #[command(flatten)]
    directory: DirectoryFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

impl DirectoryRole {
    pub async fn run(self) -> Result<()> {
        let (stop, secret) = (self.process.begin()?, self.process.secret.required()?);
        let config = self.directory.config(self.replicas)?;
        let listener = Listener::bind(&self.listen, "--listen").await?;
        let engine = Arc::new(Redb::open(&self.data.join(DIRECTORY_FOLDER)).await?);
        let connector = Connector::new(Dialer::new(secret.clone())?, None);
        let directory = Directory::open(config, engine, connector).await?;
        directory.start();
        announce(&format!("The Directory is listening on {}", listener.url()));
        listener.serve(directory_routes(&directory, &secret), &stop).await;
        directory.close().await;
        Ok(())
    }
}

pub fn directory_routes(directory: &Arc<Directory>, secret: &Secret) -> Router {
    let routes = directory.admin_routes(secret).merge(directory::routes(directory.clone(), secret));
    let directory = directory.clone();
    with_health(routes, move || {
        let directory = directory.clone();
        async move { directory.check_ready().await }
    })
}

#[derive(clap::Args)]
pub struct StoreRole {
    #[command(flatten)]
    directories: Directories,
    /// A folder for volumes. Give one for each disk
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", required = true)]
    data: Vec<PathBuf>,
    /// Where it listens, for the other roles
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_LISTEN", default_value = "127.0.0.1:8100")]
    listen: String,
    /// The URL at which the other roles reach it
    #[arg(long, value_name = "URL", env = "HAYLOFT_ADVERTISE", value_parser = parse_base_url)]
    advertise: Option<String>,
    #[command(flatten)]
    store: StoreFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

impl StoreRole {
    pub async fn run(self) -> Result<()> {
        let (stop, secret) = (self.process.begin()?, self.process.secret.required()?);
        let listener = Listener::bind(&self.listen, "--listen").await?;
        if listener.is_on_every_address() && self.advertise.is_none() {
            bail!(
                "a Store that listens on every address needs --advertise, the URL that others reach it at"
            );
        }
        let config = self.store.config(self.data, self.advertise.unwrap_or_else(|| listener.url()));
        let store = blocking(|| Store::open(config)).await??;
        store.start(self.directories.connect(&Dialer::new(secret.clone())?));
        announce(&format!("Store {} is listening on {}", store.node(), listener.url()));
        let checked = store.clone();
        let routes =
            with_health(store::routes(store.api(), &secret), move || ready(checked.check_ready()));
        listener.serve(routes, &stop).await;
        store.close().await;
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct CacheRole {
    #[command(flatten)]
    directories: Directories,
    #[command(flatten)]
    cache: CacheFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

impl CacheRole {
    pub async fn run(self) -> Result<()> {
        let (stop, secret) = (self.process.begin()?, self.process.secret.required()?);
        let listener = Listener::bind(&self.cache.listen, "--listen").await?;
        let dialer = Dialer::new(secret.clone())?;
        let directory = self.directories.connect(&dialer);
        let cache =
            Cache::new(self.cache.config(&listener), directory, Connector::new(dialer, None));
        cache.start();
        announce(&format!("The Cache is listening on {}", listener.url()));
        listener.serve(cache.handler(&secret), &stop).await;
        cache.close().await;
        Ok(())
    }
}
