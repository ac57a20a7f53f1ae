//! Whether one copy of the Directory's data has all that another has.
//!
//! The entry that begins a term writes a row with the last position of the term before. Those rows are
//! kept for good, so the question has an answer however long ago the copies parted.

use hayloft_common::model::position::{Index, Position, Term};
use hayloft_log::{Changes, Entry, LogError};

use super::{EngineError, Logged, schema};

const RECENT_ENTRIES: u64 = 100_000;

/// Where a position stands to a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Past,
    /// It has commits of its own, and none that is still needed. It may be the one entry after the end of a
    /// term: a run that loses a folder begins a term before it answers, so no client was told of that entry.
    Spent,
    /// It is ahead, or has forked.
    Apart,
}

/// Adds the row that ends the term of `head`, if `term` is another.
pub fn next_entry(
    head: Position,
    term: Term,
    changes: &mut Changes,
    events: &[u8],
) -> Result<Entry, LogError> {
    if term != head.term && head != Position::START {
        changes.insert(schema::term_end(head.index), Some(head.to_bytes().into()));
    }
    Entry::new(head, term, changes, events)
}

/// The last position of the term that has this index.
async fn term_end(log: &dyn Logged, head: Position, index: Index) -> Result<Position, EngineError> {
    let later = schema::term_end(index)..schema::under(vec![schema::TERM_ENDS]).end;
    let Some((_, stored)) = log.rows(later, 1).await?.pop() else { return Ok(head) };
    let damaged = || EngineError::Failed("the end of one of its terms is damaged".into());
    Position::from_bytes(&stored).ok_or_else(damaged)
}

/// Up to that many of the recent ones, the latest first.
pub async fn last_term_ends(log: &dyn Logged, count: usize) -> Result<Vec<Position>, EngineError> {
    let first = Index(log.head().await?.index.0.saturating_sub(RECENT_ENTRIES));
    let recent = schema::term_end(first)..schema::under(vec![schema::TERM_ENDS]).end;
    let ends = log.rows(recent, usize::MAX).await?.into_iter().rev().take(count);
    Ok(ends.filter_map(|(_, stored)| Position::from_bytes(&stored)).collect())
}

/// In order, with the head as the last.
pub async fn all_term_ends(log: &dyn Logged) -> Result<Vec<Position>, EngineError> {
    let head = log.head().await?;
    let rows = log.rows(schema::under(vec![schema::TERM_ENDS]), usize::MAX).await?;
    let ends = rows.iter().filter_map(|(_, stored)| Position::from_bytes(stored));
    Ok(ends.filter(|end| end.index < head.index).chain([head]).collect())
}

pub async fn standing(log: &dyn Logged, position: Position) -> Result<Standing, EngineError> {
    let head = log.head().await?;
    if position == head || position == Position::START {
        return Ok(Standing::Past);
    }
    let end = term_end(log, head, position.index).await?;
    if end == position || end.term == position.term && end.index > position.index {
        return Ok(Standing::Past);
    }
    let before = Index(position.index.0.saturating_sub(1));
    let end = term_end(log, head, before).await?;
    let is_next = end.term == position.term && end.index.next() == position.index;
    Ok(if is_next { Standing::Spent } else { Standing::Apart })
}

pub async fn includes(log: &dyn Logged, position: Position) -> Result<bool, EngineError> {
    Ok(standing(log, position).await? == Standing::Past)
}
