//! What every role's process has: logs, listeners and an orderly stop.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use hayloft_common::protocol::access_log::redacted;
use hayloft_common::protocol::auth::{Gate, Secret};
use hayloft_common::protocol::rpc::Dialer;
use hayloft_common::runtime::disk::raise_descriptor_limit;
use hayloft_common::runtime::jobs::{Runner, Schedule};
use hayloft_common::runtime::network;
use hayloft_common::runtime::tls::Identity;
use hayloft_common::runtime::web::{Server, Settings};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use super::certificates::Certificates;
use crate::secret::{RELOAD_INTERVAL, Reload, SecretSource};
use crate::shared_flags::interval;

const LOG_LINES_MAX: usize = 16_384;

#[derive(clap::Args)]
pub struct ProcessFlags {
    #[command(flatten)]
    pub secret: SecretSource,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "HAYLOFT_LOG_LEVEL", default_value = "info")]
    log_level: tracing::Level,
    #[arg(long, value_name = "FORMAT", env = "HAYLOFT_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// Log every request, with cookies and signatures left out
    #[arg(long, env = "HAYLOFT_ACCESS_LOG", action = clap::ArgAction::Set, value_name = "BOOL")]
    #[arg(num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    access_log: bool,
    /// Listen with TLS, with this PEM certificate chain
    #[arg(long, value_name = "FILE", env = "HAYLOFT_TLS_CERT")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", env = "HAYLOFT_TLS_KEY")]
    tls_key: Option<PathBuf>,
    /// Connections to one listener past this many get a 503
    #[arg(long, value_name = "N", env = "HAYLOFT_MAX_CONNECTIONS", default_value = "16384")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// How long a connection may take to send a request's headers, or stay idle
    #[arg(long, value_name = "TIME", env = "HAYLOFT_HEADER_TIMEOUT", default_value = "75s", value_parser = interval)]
    header_timeout: Duration,
    /// How long a body may make no progress, in either direction
    #[arg(long, value_name = "TIME", env = "HAYLOFT_STALL_TIMEOUT", default_value = "30s", value_parser = interval)]
    stall_timeout: Duration,
    #[arg(skip)]
    certificates: OnceLock<Certificates>,
}

impl ProcessFlags {
    /// Read once, so that a reload reaches every listener and client.
    fn certificates(&self) -> Result<&Certificates> {
        if let Some(certificates) = self.certificates.get() {
            return Ok(certificates);
        }
        let identity = match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Some(Identity::from_files(chain, key)?.into()),
            (None, None) => None,
            _ => anyhow::bail!("--tls-cert and --tls-key go together"),
        };
        let trust = self.secret.trust()?;
        Ok(self.certificates.get_or_init(|| Certificates { identity, trust }))
    }

    pub fn dialer(&self, secret: &Secret) -> Result<Dialer> {
        Ok(Dialer::new(secret.clone(), &self.certificates()?.trust)?)
    }

    pub async fn listen(&self, address: &str, flag: &str) -> Result<Listener> {
        let tls = self.certificates()?.identity.clone().map(Identity::server_config);
        // Half the descriptors, so that a flood of connections cannot keep a volume from opening.
        let connections_max =
            u64::from(self.max_connections).min(raise_descriptor_limit() / 2) as usize;
        let Self { header_timeout, stall_timeout, .. } = *self;
        Listener::bind(
            address,
            flag,
            Settings {
                tls,
                connections_max,
                header_timeout,
                stall_timeout,
                access_log: self.access_log.then_some(redacted),
                requests: Arc::default(),
            },
        )
        .await
    }

    /// Follows changes to the secret's file, which is `kept` if no other was given.
    pub fn gate(&self, secret: Secret, kept: Option<PathBuf>) -> Gate {
        if let Some(path) = self.secret.secret_file.clone().or(kept) {
            let schedule = Schedule::named("secret").retrying_within(RELOAD_INTERVAL);
            Runner::default().spawn(schedule, Reload { path, secret: secret.clone() });
        }
        Gate::new(secret)
    }

    /// Starts logging, and heeds SIGHUP.
    /// Returns what SIGTERM and SIGINT cancel, and what flushes the log when dropped.
    pub fn begin(&self) -> Result<(CancellationToken, WorkerGuard)> {
        use tracing_subscriber::prelude::*;
        let hangups = signal(SignalKind::hangup())?;
        // Other crates' debug lines can hold request paths, and so cookies.
        let ours =
            tracing_subscriber::filter::Targets::new().with_target("hayloft", self.log_level);
        // Lines are dropped rather than let a log that no one reads hold up a request.
        let (writer, flusher) = NonBlockingBuilder::default()
            .buffered_lines_limit(LOG_LINES_MAX)
            .finish(std::io::stderr());
        let lines = tracing_subscriber::fmt::layer()
            .with_target(false)
            .with_writer(writer)
            .log_internal_errors(false);
        let lines = if self.log_format == "json" {
            lines.json().flatten_event(true).boxed()
        } else {
            lines.boxed()
        };
        tracing_subscriber::registry().with(lines).with(ours).init();

        tokio::spawn(self.certificates()?.clone().reload_on(hangups));
        let stop = CancellationToken::new();
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let mut signals = signal(kind)?;
            let stop = stop.clone();
            tokio::spawn(async move {
                signals.recv().await;
                stop.cancel();
            });
        }
        Ok((stop, flusher))
    }
}

pub struct Listener {
    socket: network::Listener,
    address: SocketAddr,
    pub settings: Settings,
}

impl Listener {
    async fn bind(address: &str, flag: &str, settings: Settings) -> Result<Self> {
        let bind = async {
            let address =
                tokio::net::lookup_host(address).await?.next().context("it names no address")?;
            let (socket, address) = network::Listener::bind(address)?;
            anyhow::Ok(Self { address, socket, settings })
        };
        bind.await.map_err(|error| {
            anyhow::anyhow!("cannot listen on {address}: {error}; give {flag} a free HOST:PORT")
        })
    }

    pub fn is_on_every_address(&self) -> bool {
        self.address.ip().is_unspecified()
    }

    /// A URL that works from this machine.
    pub fn url(&self) -> String {
        let mut address = self.address;
        if self.is_on_every_address() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        format!("http{}://{address}", if self.settings.tls.is_some() { "s" } else { "" })
    }

    pub async fn serve(self, server: impl Server, stop: &CancellationToken) {
        // On a worker, so that each connection's task starts on the thread that accepted it.
        let _ = tokio::spawn(server.serve(self.socket, self.settings, stop.clone())).await;
    }
}

/// Whether systemd keeps what is printed. A terminal may have inherited its variables.
fn is_output_logged() -> bool {
    let is_set = |name| std::env::var_os(name).is_some();
    (is_set("JOURNAL_STREAM") || is_set("INVOCATION_ID")) && !std::io::stdout().is_terminal()
}

/// A service goes on if no one reads what it prints. A paragraph with a login link is kept out of
/// the journal, which others can read.
pub fn announce(text: &str) {
    let is_logged = is_output_logged();
    let paragraphs = text.split("\n\n").map(|paragraph| match paragraph.contains("#login=") {
        true if is_logged => {
            "The dashboard is at the admin URL. Log in with the secret or a token."
        }
        _ => paragraph,
    });
    let _ = crate::output::say(&paragraphs.collect::<Vec<_>>().join("\n\n"));
}
