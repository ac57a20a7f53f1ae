//! Judges what a home has against the history that is in use, and takes out what is not of it.
//!
//! Invariant: a log or a database is removed only if the history has all its commits.

use std::path::Path;
use std::sync::Arc;

use hayloft_common::model::position::Position;
use hayloft_log::LogFolder;

use crate::metadata::embedded::database::{Contents, Database};
use crate::metadata::embedded::earlier::mirror::Progress;
use crate::metadata::embedded::frozen::Frozen;
use crate::metadata::embedded::home::root_in;
use crate::metadata::embedded::replay::replay;
use crate::metadata::embedded::sequencer::Sequencer;
use crate::metadata::history::{self, Standing};
use crate::metadata::{Batch, EngineError, Fork, Logged, fork, loss_key, schema};

/// One that has been merged is no fork, and is not in the past either.
async fn standing(ours: &Sequencer, position: Position) -> Result<Standing, EngineError> {
    match ours.standing(position).await? {
        Standing::Apart if fork::is_merged(ours, position).await? => Ok(Standing::Spent),
        standing => Ok(standing),
    }
}

pub async fn standing_of_log(ours: &Sequencer, log: &LogFolder) -> Result<Standing, EngineError> {
    match log.outline().head {
        Some(head) => standing(ours, head).await,
        None => Ok(Standing::Past),
    }
}

pub async fn standing_of_database(
    ours: &Sequencer,
    database: &Arc<Database>,
) -> Result<Standing, EngineError> {
    match database.contents() {
        Contents::Nothing => Ok(Standing::Past),
        Contents::At(position) => standing(ours, position).await,
        Contents::Unnumbered => {
            Ok(Progress::of(ours).await?.standing_of(&Progress::of(database).await?))
        }
    }
}

/// Missing unless the database has all that the `log` has. The ids of an earlier release's forks can clash.
pub async fn for_merging(
    database: &Arc<Database>,
    log: Option<&Arc<LogFolder>>,
    folder: &Path,
) -> Result<Option<Fork>, EngineError> {
    let Some(head) = database.position() else { return Ok(None) };
    let logged = log.and_then(|log| log.outline().head).unwrap_or(head);
    if !history::includes(database, logged).await? || root_in(database).await?.is_none() {
        return Ok(None);
    }
    Ok(Some(Fork { engine: Arc::new(Frozen(database.clone())), head, folder: folder.to_owned() }))
}

/// One that was rebuilt from the volumes lacks every token, and has revoked none.
async fn shares_a_past(ours: &Sequencer, theirs: &Arc<Database>) -> Result<bool, EngineError> {
    if theirs.contents() == Contents::Unnumbered {
        return Ok(Progress::of(ours).await?.shares_a_past_with(&Progress::of(theirs).await?));
    }
    let first_term = async |log: &dyn Logged| {
        let first = log.rows(schema::under(vec![schema::TERM_ENDS]), 1).await?.pop();
        let end = first.and_then(|(_, it)| Position::from_bytes(&it));
        Ok::<_, EngineError>(end.unwrap_or(log.head().await?).term)
    };
    Ok(first_term(ours).await? == first_term(theirs).await?)
}

/// The ids of our tokens that the other side lacks, and so may have revoked.
async fn missing_tokens(
    ours: &Sequencer,
    theirs: &Arc<Database>,
    log: Option<&Arc<LogFolder>>,
) -> Result<Vec<u8>, EngineError> {
    replay(theirs, log.cloned().as_slice()).await?;
    if !shares_a_past(ours, theirs).await? {
        return Ok(Vec::new());
    }
    let table = schema::under(vec![schema::TOKENS]);
    let kept = theirs.rows(table.clone(), usize::MAX).await?;
    let mut tokens = ours.rows(table, usize::MAX).await?;
    tokens.retain(|(key, _)| kept.binary_search_by_key(&key, |(key, _)| key).is_err());
    Ok(tokens.iter().flat_map(|(key, _)| &key[1..]).copied().collect())
}

/// For a side that cannot be merged: the commit which says that the history lacks some of its commits.
pub async fn loss_of(
    ours: &Sequencer,
    database: Option<&Arc<Database>>,
    log: Option<&Arc<LogFolder>>,
) -> Batch {
    let mut revoked = Vec::new();
    if let Some(theirs) = database.filter(|it| it.contents() != Contents::Nothing) {
        // One that cannot be read says nothing.
        revoked = missing_tokens(ours, theirs, log).await.unwrap_or_default();
    }
    let mut batch = Batch::default();
    batch.put(loss_key(), revoked);
    batch
}
