//! Gives each commit its position, and answers once the log has it.
//!
//! Invariants:
//! - An entry shows only once every log in step has it durably.
//! - An entry that any log may have is never given up. So no two entries of one run share an index, and
//!   a log that has been dropped is only ever behind.
//! - After a log has left step, no client is answered until the others have begun a new term.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::{Position, Term};
use hayloft_common::runtime::patience::LAG_MAX;
use hayloft_log::{Changes, Entry, LogFolder};
use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use tokio::time::timeout;

use super::database::Database;
use super::holders::{Appended, Holders};
use super::rows::Rows;
use super::signal::Signal;
use crate::metadata::groups::{resolve, watched_keys};
use crate::metadata::history::{self, Standing};
use crate::metadata::root::RootSummary;
use crate::metadata::{Batch, EngineError, Logged, Outcome, Pair, on_log, schema, stamps};

/// What a log is marked with before it has the cluster's row.
const NO_CLUSTER: ClusterId = ClusterId(0);

#[derive(Default)]
struct Turn {
    /// Missing until the next entry begins one.
    term: Option<Term>,
    is_closed: bool,
}

pub struct Sequencer {
    pub rows: Arc<Rows>,
    pub holders: Holders,
    pub signal: Arc<Signal>,
    /// Held while an entry is made and appended, and while a log joins.
    turn: tokio::sync::Mutex<Turn>,
    /// An entry that failed in every log. The next to join takes it.
    unsettled: Mutex<Option<(Entry, Changes)>>,
    root: Mutex<Option<RootSummary>>,
}

fn no_log() -> EngineError {
    EngineError::Failed("no data folder can take its log; see `hayloft status`".into())
}

impl Sequencer {
    pub fn new(database: Arc<Database>, root: Option<RootSummary>) -> Self {
        let signal = Arc::new(Signal::default());
        Self {
            rows: Arc::new(Rows::new(database, signal.clone())),
            holders: Holders::new(signal.clone()),
            signal,
            turn: Default::default(),
            unsettled: Mutex::default(),
            root: root.into(),
        }
    }

    /// Of the last entry that a log may have.
    pub fn root(&self) -> Option<RootSummary> {
        *self.root.lock()
    }

    pub fn cluster(&self) -> ClusterId {
        self.root().map_or(NO_CLUSTER, |root| root.cluster)
    }

    /// Waits a little for a log, if all have just failed.
    async fn turn_to_append(&self) -> Result<MutexGuard<'_, Turn>, EngineError> {
        self.signal.wait_for(LAG_MAX, || (!self.holders.is_empty()).then_some(())).await;
        let turn = self.turn.lock().await;
        if turn.is_closed {
            return Err(EngineError::closed());
        }
        if self.holders.is_empty() { Err(no_log()) } else { Ok(turn) }
    }

    /// Those of the batches' conditions that exist.
    async fn stored(&self, batches: &[Batch]) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, EngineError> {
        let mut stored = BTreeMap::new();
        let mut older = Vec::new();
        {
            let view = self.rows.view.read();
            for key in watched_keys(batches) {
                match view.recent(key) {
                    Some(value) => stored.extend(value.clone().map(|value| (key.to_vec(), value))),
                    None => older.push(key),
                }
            }
        }
        if !older.is_empty() {
            let keys = older.iter().map(|key| key.to_vec()).collect();
            let values = older.iter().zip(self.rows.get_checkpointed(keys).await?);
            stored.extend(values.filter_map(|(key, value)| Some((key.to_vec(), value?))));
        }
        Ok(stored)
    }

    /// Must run to its end.
    pub async fn commit(&self, batches: Vec<Batch>) -> Result<Vec<Outcome>, EngineError> {
        self.rows.make_room().await?;
        let mut turn = self.turn_to_append().await?;
        let stored = self.stored(&batches).await?;
        let (outcomes, changes) = resolve(batches, &stored);
        let mut next = Some(changes).filter(|changes| !changes.is_empty());
        while let Some(changes) = next {
            let has_dropped_one = self.append(&mut turn, changes).await?;
            next = has_dropped_one.then(Changes::new);
        }
        Ok(outcomes)
    }

    /// Says whether a log has been dropped meanwhile.
    async fn append(&self, turn: &mut Turn, mut changes: Changes) -> Result<bool, EngineError> {
        assert!(self.unsettled.lock().is_none(), "a log that joins takes it");
        if self.holders.take_lost_one() {
            turn.term = None;
        }
        let term = *turn.term.get_or_insert_with(Term::random);
        let written_root = changes.get(&schema::cluster()).map(|it| RootSummary::of(it.as_ref()?));
        let root = written_root.unwrap_or_else(|| self.root());
        stamps::fill_in(&mut changes, self.rows.head().index.next());
        let entry = history::next_entry(self.rows.head(), term, &mut changes, &[])?;
        let cluster = root.map_or(NO_CLUSTER, |root| root.cluster);
        let appended = self.holders.append(cluster, &entry).await;
        if matches!(appended, Appended::Refused) {
            return Err(EngineError::NoSpace);
        }
        *self.root.lock() = root;
        if let Appended::Unknown(error) = appended {
            *self.unsettled.lock() = Some((entry, changes));
            return Err(error);
        }
        self.rows.publish(&entry, changes);
        Ok(matches!(appended, Appended::InPart))
    }

    /// Brings a log into step, with a gap if no other has what it lacks. Its head must be in the past.
    pub async fn join(&self, log: &Arc<LogFolder>) -> Result<(), EngineError> {
        // Commits wait only for the last few entries.
        let target = self.rows.head().index;
        while log.outline().head.is_some_and(|head| head.index < target)
            && self.copy_page(log).await?
        {}
        let turn = self.turn.lock().await;
        if turn.is_closed {
            return Err(EngineError::closed());
        }
        let patience = if self.holders.is_empty() { Duration::MAX } else { LAG_MAX };
        let slow = |_| EngineError::Failed("its disk is slow to answer".into());
        timeout(patience, self.finish_joining(log)).await.map_err(slow)??;
        if let Some((entry, changes)) = self.unsettled.lock().take() {
            self.rows.publish(&entry, changes);
        }
        assert_eq!(log.outline().head.unwrap_or_default(), self.rows.head());
        self.holders.add(log.clone());
        Ok(())
    }

    /// Says whether there was one.
    async fn copy_page(&self, log: &Arc<LogFolder>) -> Result<bool, EngineError> {
        let after = log.outline().head.unwrap_or(Position::START);
        let entries = self.entries_after(after).await?;
        let is_any = !entries.is_empty();
        let cluster = self.cluster();
        if is_any {
            on_log(log, move |log| log.append(cluster, &entries)).await?;
        }
        Ok(is_any)
    }

    async fn finish_joining(&self, log: &Arc<LogFolder>) -> Result<(), EngineError> {
        while log.outline().head.is_some() && self.copy_page(log).await? {}
        let head = self.rows.head();
        let cluster = self.cluster();
        let unsettled = self.unsettled.lock().as_ref().map(|(entry, _)| entry.clone());
        let finish = move |log: &Arc<LogFolder>| {
            let held = log.outline().head.unwrap_or(Position::START);
            if unsettled.as_ref().is_some_and(|entry| entry.position == held) {
                return Ok(());
            }
            if held != head {
                log.go_on_from(cluster, head)?;
            }
            log.append(cluster, unsettled.as_slice())
        };
        Ok(on_log(log, finish).await?)
    }

    /// It needs no database for a position that is recent.
    pub async fn standing(&self, position: Position) -> Result<Standing, EngineError> {
        let is_unsettled =
            self.unsettled.lock().as_ref().is_some_and(|it| it.0.position == position);
        if is_unsettled || self.rows.view.read().remembers(position) {
            return Ok(Standing::Past);
        }
        let has_no_database = self.rows.view.read().databases().is_empty();
        if has_no_database && !self.entries_after(position).await?.is_empty() {
            return Ok(Standing::Past);
        }
        self.until_appended().await;
        history::standing(self, position).await
    }

    /// Waits until every entry that a log in step has at the time of the call is in the history.
    pub async fn until_appended(&self) {
        drop(self.turn.lock().await);
    }

    /// Waits for the commit that is under way. Later ones fail.
    pub async fn close(&self) {
        self.turn.lock().await.is_closed = true;
    }
}

#[async_trait::async_trait]
impl Logged for Sequencer {
    async fn head(&self) -> Result<Position, EngineError> {
        Ok(self.rows.head())
    }

    async fn rows(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.rows.scan(range, limit).await
    }

    async fn entries_after(&self, after: Position) -> Result<Vec<Entry>, EngineError> {
        Ok(self.holders.entries_after(after, self.rows.head().index).await)
    }
}
