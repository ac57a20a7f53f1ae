//! Each role as a process of its own. They start in any order.

use std::future::ready;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::Router;
use hayloft_cache::Cache;
use hayloft_common::model::fault::Code;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::routes::Routes;
use hayloft_common::protocol::rpc::parse_base_url;
use hayloft_common::protocol::{directory, store};
use hayloft_common::runtime::metrics::Page;
use hayloft_directory::Directory;
use hayloft_directory::metadata::{Engine, Upkeep};
use hayloft_store::LoneStore;
use tokio_util::sync::CancellationToken;

use super::flags::{CacheFlags, DirectoryFlags, DirectoryUrls, StoreFlags, replica_count};
use super::process::{ProcessFlags, announce};
use super::s3::{S3Flags, S3Listener};
use crate::commands::directory::Maintenance;
use crate::shared_flags::interval;
use hayloft_common::protocol::buckets;

const DATABASE_RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct DirectoryRole {
    #[command(subcommand)]
    maintenance: Option<Maintenance>,
    /// The folder for the Directory's files
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", default_value = "./data")]
    // Missing only for a subcommand, when the settings file has a list.
    data: Option<PathBuf>,
    /// Where it listens, for operators and the other roles
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_LISTEN", default_value = "127.0.0.1:8090")]
    listen: String,
    /// How many Stores hold each volume. The cluster keeps the number [default: 3]
    #[arg(long, value_name = "N", env = "HAYLOFT_REPLICAS")]
    #[arg(value_parser = replica_count())]
    replicas: Option<u8>,
    /// How often every byte of its log is read and checked
    #[arg(long, value_name = "TIME", env = "HAYLOFT_SCRUB_INTERVAL", default_value = "7d", value_parser = interval)]
    scrub_interval: Duration,
    #[command(flatten)]
    directory: DirectoryFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

impl DirectoryRole {
    pub async fn run(self) -> Result<()> {
        if let Some(maintenance) = self.maintenance {
            return maintenance.run().await;
        }
        let (stop, _log) = self.process.begin()?;
        self.run_until(stop).await
    }

    pub async fn run_until(self, stop: CancellationToken) -> Result<()> {
        if let Some(maintenance) = self.maintenance {
            return maintenance.run().await;
        }
        let gate = self.process.gate(self.process.secret.required()?, None);
        let config = self.directory.config(self.replicas, 3)?;
        let listener = self.process.listen(&self.listen, "--listen").await?;
        let upkeep =
            Upkeep { kept_for: config.log_kept_for(), scrub_interval: self.scrub_interval };
        let engine = self.directory.database.open(self.data.as_slice(), None, upkeep).await?;
        let connector = Connector::new(self.process.dialer(&gate.secret)?, None);
        let Some(directory) = open_directory(config, engine, connector, &gate, &stop).await? else {
            return Ok(());
        };
        directory.start();
        announce(&format!("The Directory is listening on {}", listener.url()));
        let measured = directory.clone();
        let requests = listener.settings.requests.clone();
        let measure = move |page: &mut Page| {
            page.requests(&[("admin", &requests)]);
            measured.measure(page);
        };
        listener
            .serve(
                directory_routes(&directory, &gate, directory.admin_routes(None), measure),
                &stop,
            )
            .await;
        directory.wind_down().await;
        directory.close().await;
        Ok(())
    }
}

/// Waits for a database on another machine, which may be starting too. `None` if told to stop.
pub async fn open_directory(
    config: hayloft_directory::Config,
    engine: Arc<dyn Engine>,
    connector: Connector,
    gate: &Gate,
    stop: &CancellationToken,
) -> Result<Option<Arc<Directory>>> {
    let mut last_fault = None;
    while !stop.is_cancelled() {
        match Directory::open(config.clone(), engine.clone(), connector.clone(), gate.clone()).await
        {
            Err(fault) if engine.is_shared() && fault.code == Code::Unavailable => {
                if last_fault.replace(fault.clone()).as_ref() != Some(&fault) {
                    tracing::warn!("waiting, since {fault}");
                }
                tokio::time::sleep(DATABASE_RETRY_DELAY).await;
            }
            opened => return Ok(Some(opened?)),
        }
    }
    Ok(None)
}

/// Completes the admin API with what other services call.
pub fn directory_routes(
    directory: &Arc<Directory>,
    gate: &Gate,
    admin: Routes,
    measure: impl Fn(&mut Page) + Clone + Send + Sync + 'static,
) -> Router {
    let routes = admin.with_internal(
        directory::routes(directory.api(), gate)
            .merge(buckets::routes(directory.buckets_api(), gate)),
    );
    let directory = directory.clone();
    routes.finish(gate, measure, move || {
        let directory = directory.clone();
        async move { directory.check_ready().await }
    })
}

#[derive(clap::Args)]
pub struct StoreRole {
    #[command(flatten)]
    directories: DirectoryUrls,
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
        let (stop, _log) = self.process.begin()?;
        self.run_until(stop).await
    }

    pub async fn run_until(self, stop: CancellationToken) -> Result<()> {
        let gate = self.process.gate(self.process.secret.required()?, None);
        let listener = self.process.listen(&self.listen, "--listen").await?;
        if listener.is_on_every_address() && self.advertise.is_none() {
            bail!(
                "a Store that listens on every address needs --advertise, the URL that others reach it at"
            );
        }
        let config = self.store.config(self.data, self.advertise.unwrap_or_else(|| listener.url()));
        let lone = LoneStore::open(config).await?;
        let dialer = self.process.dialer(&gate.secret)?;
        let directories = self.directories.connect(&dialer);
        let connector = Connector::new(dialer, None);
        lone.store().start(&directories, &connector, &gate);
        announce(&format!("Store {} is listening on {}", lone.store().node(), listener.url()));
        let requests = listener.settings.requests.clone();
        let measured = lone.clone();
        let measure = move |page: &mut Page| {
            page.requests(&[("store", &requests)]);
            measured.store().measure(page);
        };
        let checked = lone.clone();
        let routes = Routes::default().with_internal(store::routes(lone.api(), &gate));
        let routes = routes.finish(&gate, measure, move || ready(checked.store().check_ready()));
        let take_disks_back = async {
            let _stop_if_it_fails = stop.drop_guard_ref();
            while stop.run_until_cancelled(lone.until_a_disk_answers()).await.is_some() {
                lone.open_again().await?.start(&directories, &connector, &gate);
            }
            anyhow::Ok(())
        };
        let ((), outcome) = tokio::join!(listener.serve(routes, &stop), take_disks_back);
        lone.store().close().await;
        outcome
    }
}

#[derive(clap::Args)]
pub struct CacheRole {
    #[command(flatten)]
    directories: DirectoryUrls,
    #[command(flatten)]
    cache: CacheFlags,
    #[command(flatten)]
    s3: S3Flags,
    #[command(flatten)]
    process: ProcessFlags,
}

impl CacheRole {
    pub async fn run(self) -> Result<()> {
        let (stop, _log) = self.process.begin()?;
        self.run_until(stop).await
    }

    pub async fn run_until(self, stop: CancellationToken) -> Result<()> {
        let gate = self.process.gate(self.process.secret.required()?, None);
        let listener = self.process.listen(&self.cache.listen, "--listen").await?;
        let dialer = self.process.dialer(&gate.secret)?;
        let directory = self.directories.connect(&dialer);
        let s3 = self.s3.listen(&self.process, None).await?;
        let config = self.cache.config(&listener)?;
        let requests = listener.settings.requests.clone();
        let cache =
            Cache::new(config, directory, Connector::new(dialer, None), gate, requests.clone());
        cache.start();
        announce(&format!("The Cache is listening on {}", listener.url()));
        if let Some(s3) = &s3 {
            announce(&format!("S3 is at {}", s3.listener.url()));
        }
        let measured = cache.clone();
        let s3_requests = s3.as_ref().map(|it| it.listener.settings.requests.clone());
        let (front, _) = cache.front(move |page| {
            page.requests(
                &[("public", &*requests)]
                    .into_iter()
                    .chain(s3_requests.as_deref().map(|it| ("s3", it)))
                    .collect::<Vec<_>>(),
            );
            measured.measure(page);
        });
        tokio::join!(listener.serve(front, &stop), S3Listener::serve(s3, &cache, &stop));
        cache.close().await;
        Ok(())
    }
}
