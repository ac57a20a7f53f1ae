//! Finds the primary among the hosts, and logs in to it.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use hayloft_common::model::fault::with_causes;
use hayloft_common::model::ids::random_u64;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::config::{LoadBalanceHosts, SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::options::{Options, in_home};
use super::passwords;
use super::sql::{Layout, describe};
use super::tls::{self, Mode};
use crate::metadata::{EngineError, off_loop};

/// For each address, and for all of logging in: the kernel of a hung server still accepts.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// The options that the driver reads as they are.
const DRIVER_OPTIONS: [&str; 10] = [
    "channel_binding",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "load_balance_hosts",
    "options",
    "sslnegotiation",
    "tcp_user_timeout",
];

pub struct Connection {
    pub client: Client,
    /// Which of the hosts it leads to.
    pub host: usize,
    pub layout: Option<Layout>,
    driver: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Left alone, it would wait for a hung server's answer for ever.
        self.driver.abort();
    }
}

#[derive(Clone)]
struct Host {
    /// A name, an address, or the folder of a Unix socket.
    name: String,
    address: Option<IpAddr>,
    port: u16,
}

impl Host {
    fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

pub struct Servers {
    options: Arc<Options>,
    mode: Mode,
    /// All but the host and the password.
    config: Config,
    hosts: Vec<Host>,
    /// The host to try first.
    first: AtomicUsize,
}

fn hosts(options: &Options) -> Result<Vec<Host>, String> {
    let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| options.list(name));
    let count = names.len().max(addresses.len()).max(1);
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    if !(fits(&names) && fits(&addresses) && (fits(&ports) || ports.len() == 1)) {
        return Err("host, hostaddr and port have different numbers of entries".into());
    }
    let folder = SOCKET_FOLDERS[usize::from(!Path::new(SOCKET_FOLDERS[0]).is_dir())];
    let host = |at: usize| {
        let [name, address, port] = [&names, &addresses, &ports]
            .map(|list| list.get(at).or(list.first()).copied().filter(|it| !it.is_empty()));
        Ok(Host {
            name: name.or(address).unwrap_or(folder).to_owned(),
            address: address
                .map(str::parse)
                .transpose()
                .map_err(|_| "hostaddr is an IP address")?,
            port: port.map_or(Ok(5432), str::parse).map_err(|_| "a port is a number to 65535")?,
        })
    };
    (0..count).map(host).collect()
}

fn config(options: &Options) -> Result<Config, String> {
    let given = DRIVER_OPTIONS.iter().filter_map(|name| Some((*name, options.get(name)?)));
    let renamed = options.get("keepalives_count").map(|it| ("keepalives_retries", it));
    let pairs = given.chain(renamed).map(|(name, value)| {
        format!("{name}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"))
    });
    let mut config: Config = pairs.collect::<String>().parse().map_err(|it| with_causes(&it))?;
    let user = options.get("user").map_or_else(whoami::username, |user| Ok(user.to_owned()));
    let user =
        user.map_err(|error| format!("it names no user, and this one is unknown: {error}"))?;
    let program = options.get("application_name").or(options.get("fallback_application_name"));
    config.dbname(options.get("dbname").unwrap_or(&user)).user(&user);
    config.application_name(program.unwrap_or("hayloft"));
    // Only the primary will do: a standby's answers can be old.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(config)
}

fn password(options: &Options, config: &Config, host: &Host) -> Option<String> {
    options.get("password").map(str::to_owned).or_else(|| {
        let path = options.get("passfile").map(PathBuf::from).or_else(|| in_home(".pgpass"))?;
        let name = if SOCKET_FOLDERS.contains(&&*host.name) { "localhost" } else { &host.name };
        let port = host.port.to_string();
        let database = config.get_dbname()?;
        passwords::look_up(&path, [name, &port, database, config.get_user()?])
    })
}

impl Servers {
    /// Checks the options and their files, and does not connect. Blocks.
    pub fn new(url: &str) -> Result<Self, String> {
        let options = Options::gather(url)?;
        let mode = Mode::of(&options)?;
        let config = config(&options)?;
        let hosts = hosts(&options)?;
        if !hosts.iter().all(Host::is_socket) {
            tls::connector(&options, mode)?;
        }
        let is_random = config.get_load_balance_hosts() == LoadBalanceHosts::Random;
        let first = if is_random { random_u64() as usize % hosts.len() } else { 0 };
        Ok(Self { options: options.into(), mode, config, hosts, first: first.into() })
    }

    /// Tries the other hosts first from now on. One whose disk hangs may still let clients in.
    pub fn pass_over(&self, host: usize) {
        let next = (host + 1) % self.hosts.len();
        let _ = self.first.compare_exchange(host, next, Ordering::Relaxed, Ordering::Relaxed);
    }

    async fn connect_to(&self, host: &Host) -> Result<(Client, AbortHandle), String> {
        let mode = if host.is_socket() { Mode::Disable } else { self.mode };
        let options = self.options.clone();
        let mut config = self.config.clone();
        let own = host.clone();
        // The files are read each time, so that renewed ones need no restart.
        let read_files = off_loop(move || {
            password(&options, &config, &own).map(|it| config.password(it));
            config.host(&own.name).port(own.port);
            Ok(tls::connector(&options, mode).map(|tls| (config, tls)))
        });
        let (config, tls) = read_files.await.map_err(|error| error.to_string())??;

        let patience = config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let silent = |_| format!("no answer for {patience:?}");
        let addresses = if host.is_socket() || host.address.is_some() {
            vec![host.address]
        } else {
            let found = timeout(patience, tokio::net::lookup_host((&*host.name, host.port))).await;
            let found = found.map_err(silent)?.map_err(|error| error.to_string())?;
            found.map(|it| Some(it.ip())).collect()
        };
        let mut complaints = Vec::new();
        for address in addresses {
            let mut config = config.clone();
            address.map(|it| config.hostaddr(it));
            match timeout(patience, log_in(config, mode, &tls)).await.map_err(silent).flatten() {
                Ok(connected) => return Ok(connected),
                Err(complaint) => complaints.push(complaint),
            }
        }
        complaints.dedup();
        Err(complaints.join(", and "))
    }
}

async fn log_in(
    mut config: Config,
    mode: Mode,
    tls: &MakeRustlsConnect,
) -> Result<(Client, AbortHandle), String> {
    let mut attempt = async |mode: SslMode| {
        let (client, driver) = config.ssl_mode(mode).connect(tls.clone()).await?;
        Ok::<_, tokio_postgres::Error>((client, tokio::spawn(driver).abort_handle()))
    };
    let (first, second) = mode.attempts();
    match (attempt(first).await, second) {
        (Err(refusal), Some(second))
            if refusal.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
        {
            let both = |error| format!("{}, and then {}", describe(&refusal), describe(&error));
            attempt(second).await.map_err(both)
        }
        (outcome, _) => outcome.map_err(|error| describe(&error)),
    }
}

impl Manager for Servers {
    type Type = Connection;
    type Error = EngineError;

    async fn create(&self) -> Result<Connection, EngineError> {
        let first = self.first.load(Ordering::Relaxed);
        let mut complaints = Vec::new();
        for at in (first..self.hosts.len()).chain(0..first) {
            let host = &self.hosts[at];
            match self.connect_to(host).await {
                Ok((client, driver)) => {
                    self.first.store(at, Ordering::Relaxed);
                    return Ok(Connection { client, host: at, layout: None, driver });
                }
                Err(complaint) => {
                    // At once, since the caller may give up before the next has answered.
                    self.pass_over(at);
                    complaints.push(format!("at {}:{}: {complaint}", host.name, host.port));
                }
            }
        }
        complaints.sort();
        Err(EngineError::Failed(format!("PostgreSQL {}", complaints.join("; "))))
    }

    async fn recycle(&self, idle: &mut Connection, _: &Metrics) -> RecycleResult<EngineError> {
        if idle.client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}
