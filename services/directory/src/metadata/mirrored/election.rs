//! Chooses among the copies that a start finds.

use std::cmp::Reverse;
use std::path::PathBuf;

use super::copy::FolderCopy;
use super::copy::History;
use crate::metadata::{Cell, Engine, EngineError, LOST_COMMITS, schema};

/// The copy that has come furthest, then those that are level with it, and their history.
pub async fn elect(folders: &[PathBuf]) -> Result<(Vec<FolderCopy>, History), EngineError> {
    let (mut found, mut failure) = (Vec::new(), None);
    for folder in folders {
        let read = async {
            let copy = FolderCopy::open(folder).await?;
            let history = copy.history().await;
            if !matches!(history, Ok(Some(_))) {
                copy.close().await;
            }
            Ok(history?.map(|history| (copy, history)))
        };
        match if FolderCopy::exists_in(folder).await { read.await } else { Ok(None) } {
            Ok(copy) => found.extend(copy),
            Err(error @ EngineError::InUse(_)) => return Err(error),
            Err(error) if folders.len() == 1 => return Err(error),
            Err(error) => failure = Some((folder, error)),
        }
    }
    failure.inspect(|(folder, error)| {
        tracing::error!("going on without the Directory's data in {folder:?}: {error}")
    });
    found.sort_by_key(|(_, history)| Reverse(history.stamp.sequence));
    let mut found = found.into_iter();
    let Some((first, history)) = found.next() else {
        let folder =
            folders.first().ok_or(EngineError::Failed("no data folder is usable".into()))?;
        FolderCopy::clear(folder, &History::default()).await?;
        return Ok((vec![FolderCopy::open(folder).await?], History::default()));
    };
    let (mut copies, mut merged) = (vec![first.clone()], Vec::new());
    for (copy, theirs) in found {
        let behind_by = history.stamp.sequence - theirs.stamp.sequence;
        let has_same_term =
            history.includes(&theirs) && history.terms.last() == theirs.terms.last();
        if has_same_term
            && (behind_by == 0 || behind_by == 1 && catch_up(&first, &copy, &history).await.is_ok())
        {
            copies.push(copy);
            continue;
        } else if !history.includes(&theirs) && !theirs.terms.is_empty() {
            tracing::warn!(
                "the Directory's data in {:?} and {:?} have each gone on alone",
                first.folder,
                copy.folder
            );
            merged.push((LOST_COMMITS.to_vec(), Some(Vec::new())));
            if theirs.terms.iter().any(|term| history.terms.contains(term)) {
                merged.extend(revocations(&first, &copy).await?);
            }
        }
        copy.close().await;
    }
    for copy in copies.iter().filter(|_| !merged.is_empty()) {
        copy.write(merged.clone()).await?;
    }
    Ok((copies, history))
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

/// A token that only one of them has may have been revoked in the other.
async fn revocations(kept: &FolderCopy, other: &FolderCopy) -> Result<Vec<Cell>, EngineError> {
    let mut revoked = Vec::new();
    for (key, _) in kept.engine.scan(schema::under(vec![schema::TOKENS]), usize::MAX).await? {
        if other.engine.get(key.clone()).await?.is_none() {
            revoked.push((key, None));
        }
    }
    Ok(revoked)
}
