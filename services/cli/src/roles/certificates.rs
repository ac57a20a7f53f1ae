//! A process's TLS files, which SIGHUP has it read again.

use std::sync::Arc;

use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::tls::{Identity, Trust};
use tokio::signal::unix::Signal;

#[derive(Clone)]
pub struct Certificates {
    pub identity: Option<Arc<Identity>>,
    pub trust: Trust,
}

impl Certificates {
    pub async fn reload_on(self, mut signals: Signal) {
        while signals.recv().await.is_some() {
            let files = self.clone();
            if let Err(fault) = blocking(move || files.reload()).await {
                tracing::error!("cannot read the TLS files again: {fault}");
            }
        }
    }

    fn reload(&self) {
        let own = self.identity.as_ref().map_or(Ok(()), |identity| identity.reload());
        let own = own.inspect_err(|it| tracing::error!("keeping the old certificate: {it}"));
        let trusted = self.trust.reload();
        let trusted =
            trusted.inspect_err(|it| tracing::error!("keeping the old authorities: {it}"));
        if own.and(trusted).is_ok() {
            tracing::info!("SIGHUP: any TLS files have been read again");
        }
    }
}
