//! The ordered map: a database, and above it in memory the changes that are only in the log.
//!
//! Invariants:
//! - A change shows only once it is durable.
//! - Each database in step is at `base` or later, and no further than `head`. So any can be read.
//! - A change leaves memory only once every database in step has it durably.

use std::ops::Range;
use std::sync::Arc;

use hayloft_common::model::position::Position;
use hayloft_log::{Changes, Entry};
use redb::ReadableTable;

use super::database::{Database, Table};
use crate::metadata::Pair;

/// What a checkpoint is writing, or has failed to.
pub struct Frozen {
    pub changes: Changes,
    pub position: Position,
}

pub struct View {
    newest: Changes,
    /// Of the entries that made `newest`.
    newest_bytes: usize,
    frozen: Option<Arc<Frozen>>,
    base: Position,
    head: Position,
    /// Those in step. The first is read.
    databases: Vec<Arc<Database>>,
}

impl View {
    pub fn on(database: Arc<Database>) -> Self {
        let head = database.position().expect("only one that is numbered is put to use");
        Self {
            newest: Changes::new(),
            newest_bytes: 0,
            frozen: None,
            base: head,
            head,
            databases: vec![database],
        }
    }

    pub fn base(&self) -> Position {
        self.base
    }

    pub fn head(&self) -> Position {
        self.head
    }

    pub fn databases(&self) -> &[Arc<Database>] {
        &self.databases
    }

    pub fn has(&self, database: &Arc<Database>) -> bool {
        self.databases.iter().any(|other| Arc::ptr_eq(other, database))
    }

    /// Whether it has been there lately, which needs no database to tell.
    pub fn remembers(&self, position: Position) -> bool {
        let frozen = self.frozen.as_ref().map(|frozen| frozen.position);
        [Some(self.base), frozen, Some(self.head)].contains(&Some(position))
    }

    /// The number of rows, and the bytes of their entries, that the next checkpoint will write.
    pub fn backlog(&self) -> (usize, usize) {
        (self.newest.len(), self.newest_bytes)
    }

    pub fn publish(&mut self, entry: &Entry, changes: Changes) {
        assert_eq!(entry.previous, self.head, "entries show in order");
        self.newest.extend(changes);
        self.newest_bytes += entry.bytes().len();
        self.head = entry.position;
    }

    /// The key's value or none, if it has changed since the last checkpoint.
    pub fn recent(&self, key: &[u8]) -> Option<&Option<Vec<u8>>> {
        self.newest.get(key).or_else(|| self.frozen.as_ref()?.changes.get(key))
    }

    /// The changes that can bear on the first `limit` pairs.
    pub fn recent_in(&self, range: &Range<Vec<u8>>, limit: usize) -> Changes {
        let mut found = Changes::new();
        let frozen = self.frozen.as_ref().map(|frozen| &frozen.changes);
        for layer in std::iter::once(&self.newest).chain(frozen) {
            let mut values = 0;
            for (key, value) in layer.range(range.clone()) {
                if values >= limit {
                    break;
                }
                let kept = found.entry(key.clone()).or_insert_with(|| value.clone());
                values += usize::from(kept.is_some());
            }
        }
        found
    }

    /// What a checkpoint is to write, if anything.
    pub fn freeze(&mut self) -> Option<Arc<Frozen>> {
        if self.frozen.is_none() && self.head != self.base {
            let changes = std::mem::take(&mut self.newest);
            self.newest_bytes = 0;
            self.frozen = Some(Arc::new(Frozen { changes, position: self.head }));
        }
        self.frozen.clone()
    }

    /// Lets the frozen changes go, and with them each database that lacks them.
    pub fn thaw(&mut self) {
        self.base = self.frozen.take().expect("a checkpoint has written them").position;
        let base = self.base.index;
        self.databases.retain(|it| it.position().is_some_and(|position| position.index >= base));
    }

    /// The caller has shown it to be of this history. Says whether it has come far enough.
    pub fn admit(&mut self, database: &Arc<Database>) -> bool {
        let is_in_step = |it: Position| (self.base.index..=self.head.index).contains(&it.index);
        if !self.has(database) && database.position().is_some_and(is_in_step) {
            let place = if database.has_large_cache { 0 } else { self.databases.len() };
            self.databases.insert(place, database.clone());
        }
        self.has(database)
    }

    pub fn dismiss(&mut self, database: &Arc<Database>) {
        self.databases.retain(|other| !Arc::ptr_eq(other, database));
    }

    pub fn prefer(&mut self, database: &Arc<Database>) {
        self.databases.sort_by_key(|other| !Arc::ptr_eq(other, database));
    }
}

/// The first `limit` pairs of the table as `recent` changes it.
pub fn merge(
    table: &Table,
    recent: Changes,
    range: &Range<Vec<u8>>,
    limit: usize,
) -> Result<Vec<Pair>, redb::Error> {
    let mut recent = recent.into_iter().peekable();
    let mut pairs = Vec::new();
    for row in table.range(range.start.as_slice()..range.end.as_slice())? {
        let (key, value) = row?;
        let mut is_changed = false;
        while let Some((changed, value)) =
            recent.next_if(|(changed, _)| changed.as_slice() <= key.value())
        {
            is_changed = changed == key.value();
            pairs.extend(value.map(|value| (changed, value)));
        }
        if !is_changed {
            pairs.push((key.value().to_vec(), value.value().to_vec()));
        }
        if pairs.len() >= limit {
            break;
        }
    }
    pairs.extend(recent.filter_map(|(key, value)| Some((key, value?))));
    pairs.truncate(limit);
    Ok(pairs)
}
