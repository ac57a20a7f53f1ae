//! A copy of the Directory's data that has gone on alone, and waits to be merged into the one in use.
//!
//! The engine leaves it as it is until a commit records that it has been merged.

use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::position::{Index, Position, Term};

use super::history::{all_term_ends, includes};
use super::{Batch, Engine, EngineError, Logged, schema};

#[derive(Clone)]
pub struct Fork {
    /// Its rows, which cannot be changed.
    pub engine: Arc<dyn Engine>,
    pub head: Position,
    pub folder: PathBuf,
}

fn log_of(engine: &dyn Engine) -> &dyn Logged {
    engine.log().expect("only an engine with a log forks")
}

fn merged_key(term: Term) -> Vec<u8> {
    [&[schema::MERGED_TERMS][..], &term.0.to_be_bytes()].concat()
}

/// Whether a merge has taken in all that led to that position.
pub(super) async fn is_merged(ours: &dyn Logged, position: Position) -> Result<bool, EngineError> {
    let row = ours.rows(schema::under(merged_key(position.term)), 1).await?.pop();
    let end = row.and_then(|(_, stored)| Position::from_bytes(&stored));
    Ok(end.is_some_and(|end| end.index >= position.index))
}

/// Whether all that led to that position is in the history, or has been merged into it.
pub async fn has_taken_in(ours: &dyn Logged, position: Position) -> Result<bool, EngineError> {
    Ok(includes(ours, position).await? || is_merged(ours, position).await?)
}

impl Fork {
    /// One that has been opened again is another.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.engine, &other.engine)
    }

    /// The engine takes a moment to notice.
    pub async fn is_merged_into(&self, ours: &dyn Engine) -> Result<bool, EngineError> {
        is_merged(log_of(ours), self.head).await
    }

    /// Whether it has all that the other has.
    pub async fn includes(&self, other: &Self) -> Result<bool, EngineError> {
        includes(log_of(&*self.engine), other.head).await
    }

    /// That of the last entry which both have. Missing if one began with a salvage or an upgrade of its own.
    pub async fn last_common_index(&self, ours: &dyn Engine) -> Result<Option<Index>, EngineError> {
        let our_ends = all_term_ends(log_of(ours)).await?;
        let their_ends = all_term_ends(log_of(&*self.engine)).await?;
        let pairs = our_ends.iter().zip(&their_ends);
        let shared = pairs.take_while(|(ours, theirs)| ours.term == theirs.term);
        Ok(shared.last().map(|(ours, theirs)| ours.index.min(theirs.index)))
    }

    /// The commit after which the engine sets it aside, with any copy that is in its past.
    pub async fn record_of_merge(&self, ours: &dyn Engine) -> Result<Batch, EngineError> {
        let common = self.last_common_index(ours).await?;
        let mut ends = all_term_ends(log_of(&*self.engine)).await?;
        ends.retain(|end| Some(end.index) > common);
        let earlier = self.engine.scan(schema::under(vec![schema::MERGED_TERMS]), usize::MAX);
        ends.extend(earlier.await?.iter().filter_map(|(_, stored)| Position::from_bytes(stored)));
        ends.sort();
        let mut batch = Batch::default();
        for end in ends {
            if !is_merged(log_of(ours), end).await? {
                batch.put(merged_key(end.term), end.to_bytes().into());
            }
        }
        Ok(batch)
    }
}
