//! Looks after the data folders of `serve`: their Stores and, if there are several, the copies of
//! the Directory's data and of the secret.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::time::Instant;

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::{Gate, Secret};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::runtime::jobs::blocking;
use hayloft_common::runtime::jobs::{Job, Step};
use hayloft_common::runtime::patience::DISK_PATIENCE;
use hayloft_directory::Directory;
use hayloft_directory::metadata::{Home, Redb};
use hayloft_store::{OpenError, StoreSet};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::kept_files::{self, KeptFile, Occasion};

pub const INTERVAL: Duration = Duration::from_millis(500);
/// A start waits this long for the Directory's data to be copied, and the job does the rest.
const FIRST_COPY_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_COPY_POLL: Duration = Duration::from_millis(10);
const NEWCOMER_POLL: Duration = Duration::from_millis(50);
const SPREAD_PATIENCE: Duration = Duration::from_secs(5);

pub struct Folders {
    pub stores: Arc<StoreSet>,
    pub directory: Arc<Directory>,
    /// The metadata engine, if it is in the data folders.
    pub embedded: Option<Arc<Redb>>,
    /// Held while the secret is being spread.
    pub spreading: Arc<Mutex<()>>,
    pub is_secret_kept: bool,
    pub connector: Connector,
    pub gate: Gate,
    pub stop: CancellationToken,
    /// Why this job has stopped the process, if it has.
    pub fatal: Arc<Mutex<Option<OpenError>>>,
}

pub fn homes(stores: &StoreSet) -> Vec<Home> {
    stores.working_roots().into_iter().map(Home::in_data_folder).collect()
}

/// The folder from which a start takes that file, or in which it makes it.
pub async fn home_of(stores: &StoreSet, file: KeptFile) -> Option<PathBuf> {
    let roots = stores.working_roots();
    let first = roots.first()?.path().to_owned();
    if !stores.has_several_folders() {
        return Some(first);
    }
    let spread = blocking(move || kept_files::spread(&roots, file, Occasion::Start));
    match timeout(DISK_PATIENCE, spread).await {
        Ok(Ok(Some(latest))) => Some(latest.folder),
        _ => Some(first),
    }
}

impl Folders {
    fn wanted_copies(&self) -> usize {
        let losses = self.directory.erasure().map_or(1, |scheme| scheme.parity_rows.into());
        self.directory.replicas().max(losses + 1)
    }

    fn place_log(&self) {
        let Some(engine) = &self.embedded else { return };
        if self.stores.has_several_folders() {
            engine.keep_in(homes(&self.stores), self.wanted_copies());
        }
        self.stores.keep_room_for_snapshots(|folder| engine.next_snapshot_bytes(folder));
    }

    /// The Directory would take a folder that has gone on alone for one that is only behind.
    fn may_be_heard(&self, folder: &Path) -> bool {
        let is_in_use = self.stores.working_folders().iter().any(|it| it == folder);
        let is_judged = self.embedded.as_ref().is_none_or(|engine| engine.has_judged(folder));
        !is_in_use || is_judged && !self.directory.lacks_map_of(folder)
    }

    fn start_newcomers(&self) {
        for store in self.stores.newcomers() {
            if store.folders().iter().all(|folder| self.may_be_heard(folder)) {
                self.stores.enrol(&store);
                store.start(&self.directory.as_only_one(), &self.connector, &self.gate);
            }
        }
    }

    async fn spread_files(&self) -> Result<(), Fault> {
        let spreading = self.spreading.clone();
        let roots = self.stores.working_roots();
        let spread = move || {
            let _turn = spreading.try_lock()?;
            kept_files::spread(&roots, kept_files::S3_CREDENTIALS, Occasion::WhileRunning);
            let latest = kept_files::spread(&roots, kept_files::SECRET, Occasion::WhileRunning)?;
            Secret::new(&String::from_utf8_lossy(&latest.content)).ok()
        };
        // A dead disk may never answer.
        let secret = timeout(SPREAD_PATIENCE, blocking(spread)).await.unwrap_or(Ok(None))?;
        if let Some(secret) = secret.filter(|_| self.is_secret_kept)
            && self.gate.secret.replace(&secret)
        {
            tracing::info!("the secret has changed");
        }
        Ok(())
    }

    /// A rebuild drops keys and policies that an absent folder may still have.
    async fn rebuild_if_due(&self) -> Result<(), Fault> {
        let is_due = self.embedded.is_some() && self.directory.needs_rebuild();
        let is_any_away =
            !self.stores.absent_folders().is_empty() || !self.stores.newcomers().is_empty();
        if !is_due || is_any_away {
            return Ok(());
        }
        tracing::warn!(
            "the Directory's data is older than the volumes, so it is being rebuilt from them"
        );
        self.directory.begin_rebuild().await
    }

    pub async fn prepare(&self) -> Result<(), Fault> {
        let began = Instant::now();
        self.place_log();
        let is_copying = || self.embedded.as_ref().is_some_and(|engine| !engine.is_complete());
        while began.elapsed() < FIRST_COPY_PATIENCE && is_copying() {
            sleep(FIRST_COPY_POLL).await;
        }
        self.spread_files().await
    }
}

impl Job for Folders {
    async fn step(&mut self) -> Result<Step, Fault> {
        if let Err(error) = self.stores.review().await {
            *self.fatal.lock() = Some(error);
            self.stop.cancel();
            return Ok(Step::Idle(Duration::MAX));
        }
        self.place_log();
        if !self.stores.has_several_folders() {
            return Ok(Step::Idle(INTERVAL));
        }
        self.start_newcomers();
        self.spread_files().await?;
        self.rebuild_if_due().await?;
        Ok(Step::Idle(if self.stores.newcomers().is_empty() { INTERVAL } else { NEWCOMER_POLL }))
    }
}
