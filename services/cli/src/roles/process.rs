//! What every role's process has: logs, listeners and an orderly stop.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use hayloft_common::web::{self, Handler};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::secret::SecretSource;

const BACKLOG: u32 = 4096;

#[derive(clap::Args)]
pub struct ProcessFlags {
    #[command(flatten)]
    pub secret: SecretSource,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "HAYLOFT_LOG_LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

impl ProcessFlags {
    /// Starts logging, and returns what SIGTERM and SIGINT cancel.
    pub fn begin(&self) -> Result<CancellationToken> {
        use tracing_subscriber::prelude::*;
        // Other crates' debug lines can hold request paths, and so cookies.
        let ours =
            tracing_subscriber::filter::Targets::new().with_target("hayloft", self.log_level);
        let lines =
            tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
        tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(ours).init();
        hayloft_volumes::raise_descriptor_limit();
        let stop = CancellationToken::new();
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let (mut signals, stop) = (signal(kind)?, stop.clone());
            tokio::spawn(async move {
                signals.recv().await;
                stop.cancel();
            });
        }
        Ok(stop)
    }
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(address: &str, flag: &str) -> Result<Self> {
        let bind = async {
            let address =
                tokio::net::lookup_host(address).await?.next().context("it names no address")?;
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            anyhow::Ok(Self { address: socket.local_addr()?, socket })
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
        format!("http://{address}")
    }

    pub async fn serve(self, handler: impl Handler, stop: &CancellationToken) {
        // On a worker, so that each connection's task starts on the thread that accepted it.
        let _ = tokio::spawn(web::serve(self.socket, handler, stop.clone())).await;
    }
}

/// A service goes on if no one reads what it prints.
pub fn announce(text: &str) {
    let _ = crate::output::say(text);
}
