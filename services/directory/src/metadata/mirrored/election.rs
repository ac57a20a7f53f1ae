//! Chooses among the copies that a start finds.

use std::cmp::Reverse;
use std::path::PathBuf;

use hayloft_common::runtime::patience::while_answering;

use super::clearing::clear;
use super::copy::FolderCopy;
use super::copy::History;
use crate::metadata::{Engine, EngineError, LOST_COMMITS, schema};

/// Reads the cluster's row. A restored database takes up the revision where the Stores have it, and so
/// outranks the one before.
pub type RevisionIn = fn(&[u8]) -> u64;

/// Which of a process's data folders are among those that are opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attendance {
    /// It has only one.
    Alone,
    Complete,
    /// One that is absent may have the only copy, so no new database is begun.
    Incomplete,
}

/// The copy that has come furthest, then those that are level with it, and their history.
pub async fn elect(
    folders: &[PathBuf],
    mut attendance: Attendance,
    revision_in: RevisionIn,
) -> Result<(Vec<FolderCopy>, History), EngineError> {
    let mut found = Vec::new();
    let mut failure = None;
    for folder in folders {
        let read = async {
            let copy = FolderCopy::open(folder).await?;
            let history = copy.history().await;
            let revision = copy
                .engine
                .get(schema::cluster())
                .await
                .ok()
                .flatten()
                .map_or(0, |root| revision_in(&root));
            if !matches!(history, Ok(Some(_))) {
                copy.close().await;
            }
            Ok(history?.map(|history| (copy, history, revision)))
        };
        if !FolderCopy::exists_in(folder).await {
            continue;
        }
        let outcome = match folders {
            [_] => Some(read.await),
            _ => while_answering(std::slice::from_ref(folder), read).await,
        };
        let Some(outcome) = outcome else {
            tracing::error!("going on without {folder:?}, whose disk does not answer");
            attendance = Attendance::Incomplete;
            continue;
        };
        match outcome {
            Ok(copy) => found.extend(copy),
            Err(error @ EngineError::InUse(_)) => return Err(error),
            Err(error) if folders.len() == 1 => return Err(error),
            Err(error) => failure = Some((folder, error)),
        }
    }
    failure.inspect(|(folder, error)| {
        tracing::error!("going on without the Directory's data in {folder:?}: {error}")
    });
    found.sort_by_key(|(_, history, revision)| Reverse((*revision, history.stamp.sequence)));
    let mut found = found.into_iter();
    let Some((first, history, _)) = found.next() else {
        if attendance == Attendance::Incomplete {
            return Err(EngineError::NoCopy);
        }
        let folder =
            folders.first().ok_or(EngineError::Failed("no data folder is usable".into()))?;
        clear(folder, &History::default()).await?;
        return Ok((vec![FolderCopy::open(folder).await?], History::default()));
    };
    let mut copies = vec![first.clone()];
    let mut merged = Vec::new();
    for (copy, theirs, _) in found {
        let behind_by = history.stamp.sequence.wrapping_sub(theirs.stamp.sequence);
        let has_same_term =
            history.includes(&theirs) && history.terms.last() == theirs.terms.last();
        if has_same_term
            && (behind_by == 0 || behind_by == 1 && catch_up(&first, &copy, &history).await.is_ok())
        {
            copies.push(copy);
            continue;
        } else if has_commits_of_its_own(&copy, &theirs, &history).await {
            tracing::warn!(
                "the Directory's data in {:?} and {:?} have each gone on alone",
                first.folder,
                copy.folder
            );
            merged.push((LOST_COMMITS.to_vec(), Some(Vec::new())));
            if history.has_diverged_from(&theirs) {
                merged.extend(
                    first.tokens_missing_from(&copy).await?.into_iter().map(|key| (key, None)),
                );
            }
        }
        copy.close().await;
    }
    for copy in copies.iter().filter(|_| !merged.is_empty()) {
        copy.write(merged.clone()).await?;
    }
    Ok((copies, history))
}

/// Another database that knows of no volume is only what a start that failed has left behind.
async fn has_commits_of_its_own(copy: &FolderCopy, theirs: &History, elected: &History) -> bool {
    if elected.includes(theirs) || theirs.terms.is_empty() {
        return false;
    }
    let volumes = copy.engine.scan(schema::under(vec![schema::VOLUMES]), 1).await;
    let knows_no_volume = volumes.is_ok_and(|rows| rows.is_empty());
    elected.has_diverged_from(theirs) || !knows_no_volume
}

async fn catch_up(
    ahead: &FolderCopy,
    behind: &FolderCopy,
    history: &History,
) -> Result<(), EngineError> {
    let mut writes = history.cells();
    for key in &history.stamp.keys {
        writes.push((key.clone(), ahead.engine.get(key.clone()).await?));
    }
    behind.write(writes).await
}
