//! Bringing a database up from a log, and making one from a snapshot.

use std::sync::Arc;

use hayloft_common::model::position::{Index, Position};
use hayloft_common::model::units::MIB;
use hayloft_log::{Change, Entry, LogFolder, Piece, StoredSnapshot};

use super::database::{Caches, Database};
use super::holders::PAGE_BYTES;
use super::home::Home;
use crate::metadata::{EngineError, on_log};

/// Rows that are written together share their pages.
const BYTES_PER_WRITE: usize = 8 * MIB as usize;

/// Blocks.
fn apply(database: &Database, entries: &[Entry]) -> Result<(), EngineError> {
    let Some((first, last)) = entries.first().zip(entries.last()) else { return Ok(()) };
    assert_eq!(database.position(), Some(first.previous), "entries are applied in order");
    let mut changes: Vec<Change<'_>> = entries.iter().flat_map(Entry::changes).collect();
    // It keeps the order of each key's changes.
    changes.sort_by_key(|&(key, _)| key);
    database.write(changes, Some(last.position))
}

/// Applies a few megabytes of the entries that follow its position, up to the index `until`. Says
/// whether there were any.
pub async fn replay_page(
    database: &Arc<Database>,
    logs: &[Arc<LogFolder>],
    until: Index,
) -> Result<bool, EngineError> {
    let Some(mut reached) = database.position() else { return Ok(false) };
    let mut entries = Vec::new();
    let mut bytes = 0;
    for log in logs {
        while bytes < BYTES_PER_WRITE
            && log.outline().head.is_some_and(|it| it.index > reached.index)
        {
            let page =
                on_log(log, move |log| log.entries_after(reached, until, PAGE_BYTES)).await?;
            let Some(last) = page.last() else { break };
            reached = last.position;
            bytes += page.iter().map(|entry| entry.bytes().len()).sum::<usize>();
            entries.extend(page);
        }
    }
    if entries.is_empty() {
        return Ok(false);
    }
    database.clone().writing(move |database| apply(database, &entries)).await.map(|()| true)
}

/// As far as these logs lead. Where they differ, the earlier one is followed.
pub async fn replay(database: &Arc<Database>, logs: &[Arc<LogFolder>]) -> Result<(), EngineError> {
    while replay_page(database, logs, Index::MAX).await? {}
    Ok(())
}

/// Where a database that is made from this log would start, if one can be. Reads all of the snapshot, so
/// that no part is applied of one that is damaged.
pub async fn sound_base(log: &Arc<LogFolder>) -> Result<Option<Position>, EngineError> {
    while let Some(position) = log.outline().snapshot {
        let verify = move |log: &Arc<LogFolder>| {
            let mut snapshot = log.read_snapshot(position)?;
            while let Piece::Changes(_) = snapshot.next_piece()? {}
            Ok(())
        };
        if on_log(log, verify).await.is_ok() {
            return Ok(Some(position));
        }
    }
    let first = on_log(log, |log| log.entries_after(Position::START, Index::MAX, 1)).await?;
    Ok(Some(Position::START).filter(|_| !first.is_empty() || log.outline().head.is_none()))
}

/// A new database that is being filled from a snapshot. It counts as empty until that has ended.
pub struct Filling {
    pub database: Arc<Database>,
    /// Missing for a log that goes back to its start.
    snapshot: Option<StoredSnapshot>,
}

impl Filling {
    /// The home must have no database.
    pub async fn begin(
        home: &Home,
        log: &Arc<LogFolder>,
        base: Position,
        caches: &Caches,
    ) -> Result<Self, EngineError> {
        let open = move |log: &Arc<LogFolder>| {
            (base != Position::START).then(|| log.read_snapshot(base)).transpose()
        };
        let snapshot = on_log(log, open).await?;
        let database = home.open_database(caches).await?;
        assert_eq!(database.position(), None, "it is new");
        Ok(Self { database, snapshot })
    }

    /// Writes a few megabytes. `None` once it is whole.
    pub async fn step(self) -> Result<Option<Self>, EngineError> {
        self.database.clone().writing(move |_| self.write_blocks()).await
    }

    fn write_blocks(mut self) -> Result<Option<Self>, EngineError> {
        let Some(snapshot) = &mut self.snapshot else {
            return self.database.write([], Some(Position::START)).map(|()| None);
        };
        let enough = snapshot.offset() + BYTES_PER_WRITE as u64;
        let mut blocks = Vec::new();
        let mut end = None;
        while end.is_none() && snapshot.offset() < enough {
            match snapshot.next_piece()? {
                Piece::Changes(block) => blocks.push(block),
                Piece::End(position) => end = Some(position),
            }
        }
        self.database.write(Vec::from_iter(blocks.iter().flat_map(|it| it.changes())), end)?;
        Ok(end.is_none().then_some(self))
    }
}
