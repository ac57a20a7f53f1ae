//! Looks after the data folders of a `serve` that has several: their Stores, the copies of the
//! Directory's data, and the secret.

use std::sync::Arc;
use std::time::Duration;
use std::time::Instant;

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::jobs::{Job, Step};
use hayloft_directory::Directory;
use hayloft_directory::metadata::Mirrored;
use hayloft_store::StoreSet;
use parking_lot::Mutex;

use super::kept_files;
use crate::shared_flags::Database;

pub const INTERVAL: Duration = Duration::from_millis(500);
/// A start waits this long for the Directory's data to be copied, and the job does the rest.
const FIRST_COPY_PATIENCE: Duration = Duration::from_secs(2);

pub struct Folders {
    pub stores: Arc<StoreSet>,
    pub directory: Arc<Directory>,
    pub mirrored: Option<Arc<Mirrored>>,
    /// Held while the secret is being spread.
    pub spreading: Arc<Mutex<()>>,
    pub is_secret_kept: bool,
    pub connector: Connector,
    pub gate: Gate,
}

impl Folders {
    /// Says whether there is more to do.
    async fn mirror(&self) -> Result<bool, Fault> {
        let Some(mirrored) = &self.mirrored else { return Ok(false) };
        let losses = self.directory.erasure().map_or(1, |scheme| scheme.parity_rows.into());
        let wanted = self.directory.replicas().max(losses + 1);
        let has_more =
            mirrored.keep_in(&Database::folders_in(&self.stores.working_folders()), wanted).await;
        if let revoked @ [_, ..] = &mirrored.take_revoked()[..] {
            self.directory.revoke_tokens(revoked).await?;
        }
        Ok(has_more?)
    }

    async fn spread_files(&self) -> Result<(), Fault> {
        let (spreading, folders) = (self.spreading.clone(), self.stores.working_folders());
        let spread = move || spreading.try_lock().and_then(|_turn| kept_files::spread(&folders));
        // A dead disk may never answer.
        let secret =
            tokio::time::timeout(10 * INTERVAL, blocking(spread)).await.unwrap_or(Ok(None))?;
        if secret
            .filter(|_| self.is_secret_kept)
            .is_some_and(|secret| self.gate.secret.replace(&secret))
        {
            tracing::info!("the secret has changed");
        }
        Ok(())
    }

    pub async fn prepare(&self) -> Result<(), Fault> {
        let began = Instant::now();
        while began.elapsed() < FIRST_COPY_PATIENCE && self.mirror().await.unwrap_or(true) {}
        self.spread_files().await
    }
}

impl Job for Folders {
    async fn step(&mut self) -> Result<Step, Fault> {
        for store in self.stores.review().await? {
            store.start(&self.directory.as_only_one(), &self.connector, &self.gate);
        }
        self.spread_files().await?;
        if self.mirrored.is_some() && self.directory.needs_rebuild() {
            tracing::warn!(
                "the Directory's data is older than the volumes, so it is being rebuilt from them"
            );
            self.directory.begin_rebuild().await?;
        }
        Ok(Step::Idle(if self.mirror().await? { Duration::ZERO } else { INTERVAL }))
    }
}
