//! All three roles in one process, where a call between them is a function call.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use anyhow::Result;
use hayloft_cache::Cache;
use hayloft_common::model::fault::Code;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::rpc::parse_base_url;
use hayloft_common::protocol::store;
use hayloft_common::runtime::jobs::Schedule;
use hayloft_common::runtime::metrics::Page;
use hayloft_directory::FOLDERS_JOB;
use hayloft_directory::metadata::{Attendance, Engine, EngineError, Opening, Redb, Upkeep};
use hayloft_store::StoreSet;
use tokio_util::sync::CancellationToken;

use super::flags::{CacheFlags, DirectoryFlags, StoreFlags, replica_count};
use super::folders::{self, Folders};
use super::kept_files;
use super::process::{Listener, ProcessFlags, announce};
use super::s3::{S3Flags, S3Listener};
use super::separate::{directory_routes, open_directory};
use crate::output::shell_word;
use crate::secret;

#[derive(clap::Args)]
pub struct Serve {
    /// A folder for the volumes and the Directory's files. Give one for each disk, and any one may then be lost
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", default_value = "./data")]
    data: Vec<PathBuf>,
    /// Where the admin API listens
    #[arg(
        long,
        value_name = "ADDRESS",
        env = "HAYLOFT_ADMIN_LISTEN",
        default_value = "127.0.0.1:8090"
    )]
    admin_listen: String,
    /// The URL at which Stores that join reach the admin listener
    #[arg(long, value_name = "URL", env = "HAYLOFT_ADMIN_ADVERTISE", value_parser = parse_base_url)]
    admin_advertise: Option<String>,
    /// How many Stores hold each volume. Each data folder is a Store, and others can join. The cluster keeps the number [default: 1, or with several folders 2, or M+1 with --erasure]
    #[arg(long, value_name = "N", env = "HAYLOFT_REPLICAS", value_parser = replica_count())]
    replicas: Option<u8>,
    #[command(flatten)]
    cache: CacheFlags,
    #[command(flatten)]
    s3: S3Flags,
    #[command(flatten)]
    directory: DirectoryFlags,
    #[command(flatten)]
    store: StoreFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

fn no_catalog(stores: &StoreSet) -> anyhow::Error {
    anyhow::anyhow!(
        "{}, and {:?} may have it; bring the absent folders back or, if they are lost for good, \
         make them again, empty",
        EngineError::NoCopy,
        stores.absent_folders()
    )
}

fn advice_to_rebuild(stores: &StoreSet) -> String {
    let flag = |folder: &PathBuf| format!(" --data {}", shell_word(&folder.to_string_lossy()));
    let flags: String = stores.working_folders().iter().map(flag).collect();
    format!("run `hayloft directory rebuild{flags}`")
}

fn missing_catalog(stores: &StoreSet) -> anyhow::Error {
    anyhow::anyhow!(
        "the Directory's data is missing, or is not that of these volumes; restore it, or {}",
        advice_to_rebuild(stores)
    )
}

/// Has the Stores report to the Directory.
async fn introduce(Folders { stores, directory, connector, gate, .. }: &Folders) -> Result<()> {
    let announce = async || stores.announce(&*directory.api(), connector, gate).await;
    // An empty database becomes theirs only once it has heard one that has its log.
    let announced = match announce().await {
        Err(fault) if fault.code == Code::WrongCluster => announce().await,
        announced => announced,
    };
    match announced {
        Err(fault) if fault.code == Code::WrongCluster => Err(missing_catalog(stores)),
        announced => Ok(announced?),
    }
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let (stop, _log) = self.process.begin()?;
        self.run_until(stop).await
    }

    pub async fn run_until(self, stop: CancellationToken) -> Result<()> {
        let given_secret = self.process.secret.given()?;
        let mut directory_config = self.directory.config(self.replicas, 1)?;
        let front = self.process.listen(&self.cache.listen, "--listen").await?;
        let admin = self.process.listen(&self.admin_listen, "--admin-listen").await?;

        let folder_count = self.data.len() + self.store.warm_data.len();
        let has_several = folder_count > 1;
        directory_config.replication.folders = has_several.then_some(folder_count);
        let check_reachable = |replicas: usize| {
            let is_reachable = !admin.is_on_every_address() || self.admin_advertise.is_some();
            anyhow::ensure!(
                replicas <= folder_count || is_reachable,
                "other Stores must reach this one, so give --admin-advertise"
            );
            Ok(())
        };
        check_reachable(self.replicas.map_or(1, usize::from))?;
        let url = self.admin_advertise.clone().unwrap_or_else(|| admin.url());
        let store_config = self.store.config(self.data.clone(), url);
        let stores = StoreSet::open(store_config).await?;
        let home_of =
            async |file| folders::home_of(&stores, file).await.context("no data folder is usable");
        let secret_home = home_of(kept_files::SECRET).await?;
        let s3_home = home_of(kept_files::S3_CREDENTIALS).await?;
        let (engine, embedded) =
            self.open_database(&stores, directory_config.log_kept_for()).await?;
        directory_config.runs_apart = embedded.is_none();
        directory_config.salvaged_cluster = stores.cluster().filter(|_| embedded.is_some());
        let present = stores.stores().iter().map(|store| store.node()).collect();
        directory_config.present_folders = embedded.is_some().then_some(present);
        let s3 = self.s3.listen(&self.process, Some(&s3_home)).await?;
        let secret = given_secret.clone().map_or_else(|| secret::kept_in(&secret_home), Ok)?;
        let secret_file = given_secret.is_none().then(|| secret_home.join(secret::FILE_NAME));
        let gate = self.process.gate(secret, secret_file.clone().filter(|_| !has_several));
        let connector =
            Connector::new(self.process.dialer(&gate.secret)?, Some(stores.in_process()));
        let Some(directory) =
            open_directory(directory_config, engine, connector.clone(), &gate, &stop).await?
        else {
            return Ok(());
        };
        check_reachable(directory.replicas())?;
        let directories = directory.as_only_one();
        let requests = [&front, &admin].map(|listener| listener.settings.requests.clone());
        let cache = Cache::new(
            self.cache.config(&front)?,
            directories.clone(),
            connector.clone(),
            gate.clone(),
            requests[0].clone(),
        );

        let folders = Folders {
            stores: stores.clone(),
            directory: directory.clone(),
            embedded,
            spreading: Arc::default(),
            is_secret_kept: given_secret.is_none(),
            connector: connector.clone(),
            gate: gate.clone(),
            stop: stop.clone(),
            fatal: Arc::default(),
        };
        introduce(&folders).await?;
        stores.forget_other_folders().await;
        let fatal = folders.fatal.clone();
        let keeper = directory.runner_for_folders();
        for store in &stores.stores() {
            store.start(&directories, &connector, &gate);
        }
        if has_several {
            folders.prepare().await?;
        }
        keeper.spawn(Schedule::named(FOLDERS_JOB).retrying_within(folders::INTERVAL), folders);
        // The Directory comes first, so that it is the one to vouch for new tokens.
        directory.start();
        cache.start();
        let greeting = self.greeting(&front, &admin, secret_file, &directory.login_fragment());
        announce(
            &s3.iter().fold(greeting, |greeting, s3| format!("{greeting}\n{}", s3.greeting())),
        );
        let s3_requests = s3.as_ref().map(|it| it.listener.settings.requests.clone());

        let services = (directory.clone(), stores.clone(), cache.clone());
        let measure = move |page: &mut Page| {
            let listeners = [("public", &*requests[0]), ("admin", &requests[1])].into_iter();
            page.requests(
                &listeners.chain(s3_requests.as_deref().map(|it| ("s3", it))).collect::<Vec<_>>(),
            );
            services.0.measure(page);
            services.1.measure(page);
            services.2.measure(page);
        };
        let (handler, public_routes) = cache.front(measure.clone());
        let admin_routes = directory
            .admin_routes(Some(public_routes))
            .with_internal(store::routes(stores.api(), &gate));
        let admin_routes = directory_routes(&directory, &gate, admin_routes, measure);
        let admin_stop = CancellationToken::new();
        let serve_front = async {
            tokio::join!(front.serve(handler, &stop), S3Listener::serve(s3, &cache, &stop));
            admin_stop.cancel();
        };
        tokio::join!(serve_front, admin.serve(admin_routes, &admin_stop));
        cache.close().await;
        keeper.stop().await;
        directory.wind_down().await;
        stores.close().await;
        directory.close().await;
        let fatal = fatal.lock().take();
        fatal.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Also gives the engine itself, if it is in the data folders.
    async fn open_database(
        &self,
        stores: &StoreSet,
        kept_for: Duration,
    ) -> Result<(Arc<dyn Engine>, Option<Arc<Redb>>)> {
        let upkeep = Upkeep { kept_for, scrub_interval: self.store.scrub_interval };
        if !self.directory.database.is_in_data_folder() {
            return Ok((self.directory.database.open(&[], None, upkeep).await?, None));
        }
        let attendance = if !stores.has_several_folders() {
            Attendance::Alone
        } else if stores.is_new() || stores.absent_folders().is_empty() {
            Attendance::Complete
        } else {
            Attendance::Incomplete
        };
        let opening = Opening { attendance, cluster: stores.cluster(), upkeep };
        let engine = match Redb::open_in(folders::homes(stores), opening).await {
            Err(EngineError::NoCopy) => return Err(no_catalog(stores)),
            Err(damage @ EngineError::Damaged { .. }) => {
                anyhow::bail!("{damage}; move it away, and {}", advice_to_rebuild(stores))
            }
            opened => Arc::new(opened?),
        };
        if stores.cluster().is_some() && engine.is_empty() && attendance != Attendance::Complete {
            engine.close().await;
            return Err(match attendance {
                Attendance::Alone => missing_catalog(stores),
                _ => no_catalog(stores),
            });
        }
        Ok((engine.clone(), Some(engine)))
    }

    fn greeting(
        &self,
        front: &Listener,
        admin: &Listener,
        kept: Option<PathBuf>,
        login: &str,
    ) -> String {
        let token = match self.process.secret.secret_file.clone().or(kept) {
            Some(path) => {
                let path = std::path::absolute(&path).unwrap_or(path);
                format!("$(cat {})", shell_word(&path.to_string_lossy()))
            }
            None => format!("${}", secret::VARIABLE),
        };
        let folders = self
            .data
            .iter()
            .chain(&self.store.warm_data)
            .map(|folder| folder.display().to_string());
        let front = front.url();
        let admin = admin.url();
        let data = Vec::from_iter(folders).join(", ");
        format!(
            "Hayloft is serving {data}\n  photos  {front}\n  admin   {admin}\n\n\
             The dashboard, by a link that logs in once:\n  {admin}/{login}\n\n\
             Store something and read it back (for a photo, put -T FILE in place of -d hello):\n  \
             curl -X PUT -d hello -H \"Authorization: Bearer {token}\" '{front}/photos/hello?cookie=c0ffee'\n  \
             curl '{front}/photos/hello?cookie=c0ffee'\n"
        )
    }
}
