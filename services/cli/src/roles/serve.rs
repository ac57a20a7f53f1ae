//! All three roles in one process, where a call between them is a function call.

use std::path::PathBuf;

use anyhow::Result;
use hayloft_cache::Cache;
use hayloft_common::model::fault::Code;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::rpc::parse_base_url;
use hayloft_common::protocol::store;
use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::metrics::Page;
use hayloft_store::Store;
use tokio_util::sync::CancellationToken;

use super::flags::{CacheFlags, DirectoryFlags, StoreFlags, replica_count};
use super::process::{Listener, ProcessFlags, announce};
use super::s3::{S3Flags, S3Listener};
use super::separate::{directory_routes, open_directory};
use crate::output::shell_word;
use crate::secret;

#[derive(clap::Args)]
pub struct Serve {
    /// The folder for the volumes and the Directory's files
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", default_value = "./data")]
    data: PathBuf,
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
    /// How many Stores hold each volume. Above 1, other Stores must join. The cluster keeps the number [default: 1]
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

impl Serve {
    pub async fn run(self) -> Result<()> {
        let (stop, _log) = self.process.begin()?;
        let (given_secret, directory_config) =
            (self.process.secret.given()?, self.directory.config(self.replicas, 1)?);
        let front = self.process.listen(&self.cache.listen, "--listen").await?;
        let admin = self.process.listen(&self.admin_listen, "--admin-listen").await?;

        let check_reachable = |replicas: usize| {
            let is_reachable = !admin.is_on_every_address() || self.admin_advertise.is_some();
            anyhow::ensure!(
                replicas <= 1 || is_reachable,
                "other Stores must reach this one, so give --admin-advertise"
            );
            Ok(())
        };
        check_reachable(self.replicas.map_or(1, usize::from))?;
        let url = self.admin_advertise.clone().unwrap_or_else(|| admin.url());
        let store_config = self.store.config(vec![self.data.clone()], url);
        let store = blocking(|| Store::open(store_config)).await??;
        let s3 = self.s3.listen(&self.process, Some(&self.data)).await?;
        let secret = given_secret.clone().map_or_else(|| secret::kept_in(&self.data), Ok)?;
        let gate = self
            .process
            .gate(secret, given_secret.is_none().then(|| self.data.join(secret::FILE_NAME)));
        let connector =
            Connector::new(self.process.dialer(&gate.secret)?, Some((store.node(), store.api())));
        let engine = self.directory.database.open(&self.data).await?;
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

        match store.announce(&*directory.api(), &connector, &gate).await {
            Err(fault) if fault.code == Code::WrongCluster => anyhow::bail!(
                "the Directory's data is missing, or is not that of these volumes; restore it, or run \
                 `hayloft directory rebuild --data {}`",
                shell_word(&self.data.to_string_lossy())
            ),
            announced => announced?,
        }
        store.start(&directories, &connector, &gate);
        // The Directory comes first, so that it is the one to vouch for new tokens.
        directory.start();
        cache.start();
        let greeting =
            self.greeting(&front, &admin, given_secret.is_some(), &directory.login_fragment());
        announce(
            &s3.iter().fold(greeting, |greeting, s3| format!("{greeting}\n{}", s3.greeting())),
        );
        let s3_requests = s3.as_ref().map(|it| it.listener.settings.requests.clone());

        let services = (directory.clone(), store.clone(), cache.clone());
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
            .with_internal(store::routes(store.api(), &gate));
        let admin_routes = directory_routes(&directory, &gate, admin_routes, measure);
        let admin_stop = CancellationToken::new();
        let serve_front = async {
            tokio::join!(front.serve(handler, &stop), S3Listener::serve(s3, &cache, &stop));
            admin_stop.cancel();
        };
        tokio::join!(serve_front, admin.serve(admin_routes, &admin_stop));
        cache.close().await;
        store.close().await;
        directory.close().await;
        Ok(())
    }

    fn greeting(
        &self,
        front: &Listener,
        admin: &Listener,
        is_secret_given: bool,
        login: &str,
    ) -> String {
        let kept = (!is_secret_given).then(|| self.data.join(secret::FILE_NAME));
        let token = match self.process.secret.secret_file.clone().or(kept) {
            Some(path) => {
                let path = std::path::absolute(&path).unwrap_or(path);
                format!("$(cat {})", shell_word(&path.to_string_lossy()))
            }
            None => format!("${}", secret::VARIABLE),
        };
        let (front, admin, data) = (front.url(), admin.url(), self.data.display());
        format!(
            "Hayloft is serving {data}\n  photos  {front}\n  admin   {admin}\n\n\
             The dashboard, by a link that logs in once:\n  {admin}/{login}\n\n\
             Store something and read it back (for a photo, put -T FILE in place of -d hello):\n  \
             curl -X PUT -d hello -H \"Authorization: Bearer {token}\" '{front}/photos/hello?cookie=c0ffee'\n  \
             curl '{front}/photos/hello?cookie=c0ffee'\n"
        )
    }
}
