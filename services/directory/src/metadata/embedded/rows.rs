//! Reading the rows from whichever database answers, and bringing the databases up to the log.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use hayloft_common::model::position::Position;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::patience::LAG_MAX;
use hayloft_log::{Changes, Entry};
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::database::Database;
use super::signal::Signal;
use super::stragglers;
use super::view::{View, merge};
use crate::metadata::{EngineError, Pair, off_loop};

/// A read waits this long for a database that has failed to be opened again.
const RETURN_PATIENCE: Duration = Duration::from_secs(3);
const TRIES_MAX: usize = 4;
/// Keys that change together share the pages that a checkpoint writes.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(4);
const CHECKPOINT_BYTES: usize = 4 * MIB as usize;
/// Commits wait for a checkpoint once there is this much.
const BACKLOG_BYTES_MAX: usize = 12 * MIB as usize;
/// On a full disk, the reserve must have room for the pages of each checkpoint.
const FULL_DISK_BACKLOG_MAX: usize = 128;

pub struct Rows {
    pub view: RwLock<View>,
    /// Held through a checkpoint, and while a database is admitted.
    pub(super) checkpointing: tokio::sync::Mutex<()>,
    changed: Notify,
    outgrown: Notify,
    /// Given when a database comes into step or leaves it.
    signal: Arc<Signal>,
}

fn no_database() -> EngineError {
    EngineError::Failed("no data folder has a database that works; see the log".into())
}

impl Rows {
    pub fn new(database: Arc<Database>, signal: Arc<Signal>) -> Self {
        Self {
            view: RwLock::new(View::on(database)),
            checkpointing: Default::default(),
            changed: Notify::new(),
            outgrown: Notify::new(),
            signal,
        }
    }

    pub fn head(&self) -> Position {
        self.view.read().head()
    }

    pub fn publish(&self, entry: &Entry, changes: Changes) {
        let mut view = self.view.write();
        view.publish(entry, changes);
        if view.backlog().1 >= CHECKPOINT_BYTES {
            self.outgrown.notify_one();
        }
        self.changed.notify_one();
    }

    pub async fn admit(&self, database: &Arc<Database>) -> bool {
        let _no_checkpoint = self.checkpointing.lock().await;
        let is_admitted = self.view.write().admit(database);
        if is_admitted {
            self.changed.notify_one();
            self.signal.give();
        }
        is_admitted
    }

    pub fn dismiss(&self, database: &Arc<Database>) {
        self.view.write().dismiss(database);
        self.signal.give();
    }

    /// The one that is read, and any that stands by.
    async fn databases(&self) -> Result<(Arc<Database>, Option<Arc<Database>>), EngineError> {
        let look = || {
            let view = self.view.read();
            Some((view.databases().first()?.clone(), view.databases().get(1).cloned()))
        };
        self.signal.wait_for(RETURN_PATIENCE, look).await.ok_or_else(no_database)
    }

    /// Runs `read` off the event loop. It may be run again, or twice at once. It gives `None` if its
    /// database has left step meanwhile.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl Fn(&Self, &Arc<Database>) -> Result<Option<T>, EngineError> + Send + Sync + 'static,
    ) -> Result<T, EngineError> {
        let read = Arc::new(read);
        let attempt = |database: Arc<Database>| {
            let rows = self.clone();
            let read = read.clone();
            database.reading(move |database| {
                read(&rows, database).inspect_err(|_| rows.dismiss(database))
            })
        };
        let mut failure = no_database();
        for _ in 0..TRIES_MAX {
            let (first, standby) = self.databases().await?;
            let outcome = match standby {
                None => attempt(first).await,
                Some(standby) => {
                    self.hedge(attempt(first), &standby, attempt(standby.clone())).await
                }
            };
            match outcome {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The standby takes over if the first is slow, and it is not.
    async fn hedge<T>(
        &self,
        first: impl Future<Output = Result<T, EngineError>>,
        standby: &Arc<Database>,
        second: impl Future<Output = Result<T, EngineError>>,
    ) -> Result<T, EngineError> {
        let mut first = pin!(first);
        if let Ok(outcome) = timeout(LAG_MAX, &mut first).await {
            return outcome;
        }
        match select(first, pin!(second)).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right((outcome, _)) => {
                tracing::warn!("reading from {:?}, since the other is slow", standby.folder());
                self.view.write().prefer(standby);
                outcome
            }
        }
    }

    /// For keys that had not changed since the last checkpoint when the caller looked.
    pub async fn get_checkpointed(
        self: &Arc<Self>,
        keys: Vec<Vec<u8>>,
    ) -> Result<Vec<Option<Vec<u8>>>, EngineError> {
        self.read(move |_, database| database.get_all(keys.iter().map(Vec::as_slice)).map(Some))
            .await
    }

    pub async fn scan(
        self: &Arc<Self>,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>, EngineError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.read(move |rows, database| {
            let base = Some(rows.view.read()).filter(|it| it.has(database)).map(|it| it.base());
            database.read(|table| {
                let view = Some(rows.view.read()).filter(|view| Some(view.base()) == base);
                let recent = view.map(|view| view.recent_in(&range, limit));
                recent.map(|recent| merge(table, recent, &range, limit)).transpose()
            })
        })
        .await
    }

    /// Returns once memory has room for more changes.
    pub async fn make_room(&self) -> Result<(), EngineError> {
        let is_too_long = || {
            let view = self.view.read();
            let (rows, bytes) = view.backlog();
            bytes >= BACKLOG_BYTES_MAX
                || rows >= FULL_DISK_BACKLOG_MAX
                    && view.databases().iter().all(|it| it.is_disk_full())
        };
        if !is_too_long() {
            return Ok(());
        }
        self.databases().await?;
        let _one_at_a_time = self.checkpointing.lock().await;
        if is_too_long() { self.write_backlog().await } else { Ok(()) }
    }

    pub async fn until_checkpoint_is_due(&self) {
        self.changed.notified().await;
        let _ = timeout(CHECKPOINT_DELAY, self.outgrown.notified()).await;
    }

    /// Moves the changes so far into the databases, while commits go on.
    pub async fn checkpoint(&self) -> Result<(), EngineError> {
        let _one_at_a_time = self.checkpointing.lock().await;
        self.write_backlog().await
    }

    async fn write_backlog(&self) -> Result<(), EngineError> {
        let head = self.head();
        while self.view.read().base().index < head.index {
            let frozen = self.view.write().freeze().expect("there are changes");
            let databases = self.view.read().databases().to_vec();
            let write = |database: Arc<Database>| {
                let frozen = frozen.clone();
                database.writing(move |database| {
                    let changes = frozen.changes.iter();
                    let changes = changes.map(|(key, value)| (&key[..], value.as_deref()));
                    database.write(changes, Some(frozen.position))
                })
            };
            let writes = Vec::from_iter(databases.iter().cloned().map(write));
            let outcomes = stragglers::outcomes(writes, |first| first + LAG_MAX).await;
            let mut outcome = Err(no_database());
            for (database, written) in databases.iter().zip(outcomes) {
                if !matches!(written, Some(Ok(()))) {
                    self.dismiss(database);
                }
                outcome = outcome.or_else(|error| written.unwrap_or(Err(error)));
            }
            outcome?;
            self.view.write().thaw();
            // Freeing many small rows takes a while.
            let _ = off_loop(move || {
                drop(frozen);
                Ok(())
            })
            .await;
        }
        Ok(())
    }
}
