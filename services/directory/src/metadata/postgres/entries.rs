//! The log in PostgreSQL: rows of the same table, written by the same transactions. Their keys sort after
//! all that a scan reaches, in any release.

use std::ops::Range;

use hayloft_common::model::format::Format;
use hayloft_common::model::position::{Index, Position, Term};
use hayloft_common::model::units::Timestamp;
use hayloft_log::{Changes, Entry};

use crate::metadata::history::next_entry;
use crate::metadata::{EngineError, loss_key, schema};

/// Its value is the position of the last entry.
pub const HEAD_KEY: &[u8] = b"\xffh";
const PREFIX: &[u8] = b"\xffe";

/// What this Directory knows of the log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    /// The furthest position.
    pub head: Option<Position>,
    /// Its first entry begins a term. After that it shares whichever term the log is in.
    pub has_written: bool,
}

fn start_of(index: Index) -> Vec<u8> {
    [PREFIX, &index.0.to_be_bytes()].concat()
}

pub fn from(first: Index) -> Range<Vec<u8>> {
    start_of(first)..start_of(Index::MAX)
}

pub fn at(index: Index) -> Range<Vec<u8>> {
    start_of(index)..start_of(index.next())
}

/// So that its position and its age can be had without its value.
fn key_of(entry: &Entry) -> Vec<u8> {
    let time = entry.time.0.to_be_bytes();
    [&start_of(entry.position.index)[..], &entry.position.to_bytes(), &time].concat()
}

pub fn parse_key(key: &[u8]) -> Option<(Position, Timestamp)> {
    let (position, time) = key.get(PREFIX.len() + 8..)?.split_last_chunk()?;
    Some((Position::from_bytes(position)?, Timestamp(u64::from_be_bytes(*time))))
}

impl Seen {
    /// Whether the database lacks a commit that it had, as after a fail-over or a restore. `there` is
    /// the entry that it now has at that index, unless that has been trimmed.
    pub fn is_lost_by(self, head: Option<Position>, there: Option<Position>) -> bool {
        let Some(seen) = self.head.filter(|&seen| Some(seen) != head) else { return false };
        head.is_none_or(|head| head.index <= seen.index) || there.is_some_and(|it| it != seen)
    }
}

fn is_logged(key: &[u8]) -> bool {
    !schema::is_sign_of_life(key) && !key.starts_with(PREFIX)
}

/// The commit that says so.
pub fn loss() -> Changes {
    Changes::from([(loss_key(), Some(Vec::new()))])
}

/// Adds the entry for these changes to them, and returns the new head. There is none for the planner's
/// sign of life, for trimming, or while a Directory of 0.2.0 may write.
pub fn number(
    changes: &mut Changes,
    head: Option<Position>,
    stored_format: Option<&[u8]>,
    begins_term: bool,
) -> Result<Option<Position>, EngineError> {
    let format = changes.get(&schema::format()).map_or(stored_format, Option::as_deref);
    let format = format.and_then(|stored| schema::decode::<Format>(stored).ok());
    if format.is_none_or(|format| format == Format::UNNUMBERED) {
        return Ok(None);
    }
    let (mut logged, unlogged): (Changes, Changes) =
        std::mem::take(changes).into_iter().partition(|(key, _)| is_logged(key));
    *changes = unlogged;
    if logged.is_empty() {
        return Ok(None);
    }
    let term = head.filter(|_| !begins_term).map_or_else(Term::random, |head| head.term);
    let entry = next_entry(head.unwrap_or_else(Position::new_origin), term, &mut logged, &[])?;
    changes.append(&mut logged);
    changes.insert(key_of(&entry), Some(entry.bytes().to_vec()));
    changes.insert(HEAD_KEY.to_vec(), Some(entry.position.to_bytes().into()));
    Ok(Some(entry.position))
}
