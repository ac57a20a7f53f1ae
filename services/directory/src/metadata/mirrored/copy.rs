//! One folder's copy of a mirrored database, and how far it has come.
//!
//! A term is a stretch of commits that went to one set of copies. A copy whose last term is in
//! another's history has no acknowledged commit that the other lacks.

use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::random_u64;
use serde::Deserialize;
use serde::Serialize;

use crate::metadata::{Batch, Cell, Engine, EngineError, Redb, off_loop, schema};

const TERMS_MAX: usize = 256;
/// A dead disk may never answer.
pub const DISK_PATIENCE: Duration = Duration::from_secs(20);
const STAMP: u8 = b's';
const TERMS: u8 = b't';
const JOINING: u8 = b'j';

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
}

impl History {
    /// The writes that record the next commit, which is of those keys.
    pub fn advance(&mut self, keys: Vec<Vec<u8>>, begins_term: bool) -> Vec<Cell> {
        self.stamp = Stamp { sequence: self.stamp.sequence + 1, keys };
        if begins_term {
            self.terms.push(random_u64());
            self.terms.drain(..self.terms.len().saturating_sub(TERMS_MAX));
            return self.cells();
        }
        vec![(schema::about_copy(STAMP), Some(schema::encode(&self.stamp)))]
    }

    /// The writes that make a copy count as having come this far.
    pub fn cells(&self) -> Vec<Cell> {
        let values = [
            (STAMP, Some(schema::encode(&self.stamp))),
            (TERMS, Some(schema::encode(&self.terms))),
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
}

#[derive(Clone)]
pub struct FolderCopy {
    pub folder: PathBuf,
    pub engine: Arc<Redb>,
}

fn file_error(folder: &Path, error: std::io::Error) -> EngineError {
    EngineError::Failed(format!("{}: {error}", folder.display()))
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
        in_time(off_loop(move || Ok(path.exists()))).await.unwrap_or(false)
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
        let is_filled =
            get(JOINING).await?.is_none() && self.engine.get(schema::cluster()).await?.is_some();
        Ok(is_filled.then_some(History { stamp, terms }))
    }

    pub async fn write(&self, writes: Vec<Cell>) -> Result<(), EngineError> {
        in_time(self.engine.commit(Batch { conditions: Vec::new(), writes })).await.map(drop)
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

    /// Empties a folder that has no open copy. One with commits that `kept` lacks is set aside.
    pub async fn clear(folder: &Path, kept: &History) -> Result<(), EngineError> {
        if !Self::exists_in(folder).await {
            return Ok(());
        }
        let is_needless = match in_time(Self::open(folder)).await {
            Err(error @ EngineError::InUse(_)) => return Err(error),
            Err(_) => false,
            Ok(copy) => {
                let history = copy.history().await;
                copy.close().await;
                history.is_ok_and(|history| history.is_none_or(|it| kept.includes(&it)))
            }
        };
        let (folder, aside) = (folder.to_owned(), folder.with_extension("set-aside"));
        in_time(off_loop(move || {
            if is_needless {
                return std::fs::remove_dir_all(&folder)
                    .map_err(|error| file_error(&folder, error));
            }
            tracing::warn!(
                "setting aside {folder:?}, which is damaged or is another database, as {aside:?}"
            );
            let _ = std::fs::remove_dir_all(&aside);
            std::fs::rename(&folder, aside).map_err(|error| file_error(&folder, error))
        }))
        .await
    }
}
