//! One folder's copy of a mirrored database, and how far it has come.
//!
//! A term is a stretch of commits that went to one set of copies. A copy whose last term is in
//! another's history has no acknowledged commit that the other lacks.

use std::collections::BTreeMap;
use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::random_u64;
use hayloft_common::runtime::disk::files;
use hayloft_common::runtime::patience::DISK_PATIENCE;
use serde::Deserialize;
use serde::Serialize;

use crate::metadata::{Batch, Cell, Engine, EngineError, Redb, off_loop, schema};

const TERMS_MAX: usize = 256;
const STAMP: u8 = b's';
const TERMS: u8 = b't';
const ENDS: u8 = b'e';
const JOINING: u8 = b'j';
/// How many rows a copy can have about itself.
const CELLS_MAX: usize = 4;

/// Part of every commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub sequence: u64,
    /// What that commit wrote, so that a copy which missed only it can catch up.
    pub keys: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub stamp: Stamp,
    pub terms: Vec<u64>,
    /// The last sequence of each term that is over. Release 0.2.0 did not record it.
    ends: BTreeMap<u64, u64>,
}

impl History {
    /// The writes that record the next commit, which is of those keys.
    pub fn advance(&mut self, keys: Vec<Vec<u8>>, begins_term: bool) -> Vec<Cell> {
        let last_sequence = self.stamp.sequence;
        self.stamp = Stamp { sequence: last_sequence + 1, keys };
        if begins_term {
            self.ends.extend(self.terms.last().map(|&term| (term, last_sequence)));
            self.terms.push(random_u64());
            self.terms.drain(..self.terms.len().saturating_sub(TERMS_MAX));
            self.ends.retain(|term, _| self.terms.contains(term));
            return self.cells();
        }
        vec![(schema::about_copy(STAMP), Some(schema::encode(&self.stamp)))]
    }

    /// The writes that make a copy count as having come this far.
    pub fn cells(&self) -> Vec<Cell> {
        let values = [
            (STAMP, Some(schema::encode(&self.stamp))),
            (TERMS, Some(schema::encode(&self.terms))),
            (ENDS, Some(schema::encode(&self.ends))),
            (JOINING, None),
        ];
        values.map(|(letter, value)| (schema::about_copy(letter), value)).into()
    }

    /// Whether the other went on alone from a past that they share.
    pub fn has_diverged_from(&self, other: &Self) -> bool {
        !self.includes(other) && other.terms.iter().any(|term| self.terms.contains(term))
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.terms.last().is_some_and(|term| self.terms.contains(term))
    }

    /// Stricter than [`Self::includes`], since this one may go back to a snapshot taken within that term.
    fn has_every_commit_of(&self, other: &Self) -> bool {
        let Some(term) = other.terms.last() else { return false };
        let is_current = self.terms.last() == Some(term);
        let end = if is_current { Some(&self.stamp.sequence) } else { self.ends.get(term) };
        end.is_some_and(|&end| other.stamp.sequence <= end)
    }
}

#[derive(Clone)]
pub struct FolderCopy {
    pub folder: PathBuf,
    pub engine: Arc<Redb>,
}

pub async fn in_time<T>(
    work: impl Future<Output = Result<T, EngineError>>,
) -> Result<T, EngineError> {
    tokio::time::timeout(DISK_PATIENCE, work)
        .await
        .map_err(|_| EngineError::Failed("its disk does not answer".into()))?
}

impl FolderCopy {
    pub async fn exists_in(folder: &Path) -> bool {
        let path = folder.join(Redb::FILE_NAME);
        in_time(off_loop(move || Ok(files().exists(&path)))).await.unwrap_or(false)
    }

    pub async fn open(folder: &Path) -> Result<Self, EngineError> {
        Ok(Self { folder: folder.to_owned(), engine: Arc::new(Redb::open(folder).await?) })
    }

    /// One that does not count until it has been filled.
    pub async fn create(folder: &Path) -> Result<Self, EngineError> {
        let copy = in_time(Self::open(folder)).await?;
        copy.write(vec![(schema::about_copy(JOINING), Some(Vec::new()))]).await.map(|()| copy)
    }

    /// `None` if it was never filled.
    pub async fn history(&self) -> Result<Option<History>, EngineError> {
        let get = |letter: u8| self.engine.get(schema::about_copy(letter));
        let unreadable = |fault: Fault| EngineError::Failed(fault.detail);
        let stamp = get(STAMP)
            .await?
            .map_or(Ok(Stamp::default()), |it| schema::decode(&it))
            .map_err(unreadable)?;
        let terms = get(TERMS)
            .await?
            .map_or(Ok(Vec::new()), |it| schema::decode(&it))
            .map_err(unreadable)?;
        let ends = get(ENDS)
            .await?
            .map_or(Ok(BTreeMap::new()), |it| schema::decode(&it))
            .map_err(unreadable)?;
        let is_filled =
            get(JOINING).await?.is_none() && self.engine.get(schema::cluster()).await?.is_some();
        Ok(is_filled.then_some(History { stamp, terms, ends }))
    }

    pub async fn write(&self, writes: Vec<Cell>) -> Result<(), EngineError> {
        in_time(self.engine.commit(Batch { writes, ..Batch::default() })).await.map(drop)
    }

    /// The keys of its tokens that the other lacks, and so may have revoked.
    pub async fn tokens_missing_from(&self, other: &Self) -> Result<Vec<Vec<u8>>, EngineError> {
        let mut missing = Vec::new();
        for (key, _) in self.engine.scan(schema::under(vec![schema::TOKENS]), usize::MAX).await? {
            if other.engine.get(key.clone()).await?.is_none() {
                missing.push(key);
            }
        }
        Ok(missing)
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(DISK_PATIENCE, self.engine.close()).await;
    }

    /// Whether `kept` is shown to have all that this one has.
    pub async fn is_needless_beside(&self, kept: &History) -> Result<bool, EngineError> {
        if let Some(history) = self.history().await? {
            return Ok(kept.has_every_commit_of(&history));
        }
        let is_joining = self.engine.get(schema::about_copy(JOINING)).await?.is_some();
        if is_joining && !kept.terms.is_empty() {
            return Ok(true);
        }
        let rows = self.engine.scan(Vec::new()..vec![u8::MAX], CELLS_MAX + 1).await?;
        Ok(rows.iter().all(|(key, _)| schema::is_about_copy(key)))
    }
}
