//! Where the Directory keeps its state: an ordered map of bytes with conditional, atomic commits.
//!
//! It uses nothing else in this crate. A commit that succeeds is durable, and every engine behaves
//! alike.

pub mod dump;
mod folder_lock;
mod groups;
mod mirrored;
mod postgres;
mod redb;
pub(crate) mod schema;
#[cfg(feature = "sled")]
mod sled;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::runtime::threads::blocking;

pub use self::mirrored::{Attendance, Mirrored};
pub use self::redb::Redb;

/// Opens `postgres://…`, `redb:FOLDER` or `sled:FOLDER`.
pub async fn open(url: &str) -> Result<Arc<dyn Engine>, EngineError> {
    let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
    let folder = Path::new(rest.strip_prefix("//").unwrap_or(rest));
    Ok(match scheme {
        "postgres" | "postgresql" => Arc::new(postgres::Postgres::open(url.trim()).await?),
        "redb" if !rest.is_empty() => Arc::new(Redb::open(folder).await?),
        #[cfg(feature = "sled")]
        "sled" if !rest.is_empty() => Arc::new(sled::Sled::open(folder).await?),
        #[cfg(not(feature = "sled"))]
        "sled" => {
            return Err(EngineError::BadUrl(
                "this Hayloft was built without the feature sled".into(),
            ));
        }
        _ => {
            return Err(EngineError::BadUrl(
                "it is postgres://…, redb:FOLDER or sled:FOLDER".into(),
            ));
        }
    })
}

/// An engine sets this key when it finds that it has lost commits which it had acknowledged.
pub const LOST_COMMITS: &[u8] = b"!";

pub type Pair = (Vec<u8>, Vec<u8>);

#[async_trait::async_trait]
pub trait Engine: Send + Sync {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError>;
    /// Up to `limit` pairs with keys in `range`, in byte order, from one moment.
    async fn scan(
        &self,
        range: std::ops::Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>, EngineError>;
    /// Applies all of the batch, durably, if all its conditions hold; otherwise none of it.
    /// After an error it may or may not have been applied.
    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError>;
    /// Whether other Directories may be using it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Lets the next start skip recovery. Later calls fail.
    async fn close(&self);
}

/// A key, and its value or none.
pub type Cell = (Vec<u8>, Option<Vec<u8>>);

/// A change to a sum that is kept as many rows. Those that are committed together share one new row.
#[derive(Clone, Debug)]
pub struct Summand {
    pub sum: u64,
    pub amounts: [i64; 2],
    /// Makes a row, with a key that no other has, of a sum and the amounts that are added to it.
    pub to_row: fn(u64, [i64; 2]) -> Pair,
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub conditions: Vec<Cell>,
    pub writes: Vec<Cell>,
    pub summand: Option<Summand>,
}

impl Batch {
    pub fn expect(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> &mut Self {
        self.conditions.push((key, value));
        self
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> &mut Self {
        self.writes.push((key, Some(value)));
        self
    }

    pub fn delete(&mut self, key: Vec<u8>) -> &mut Self {
        self.writes.push((key, None));
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Conflict,
}

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    #[error("the data folder {0} is in use by another Hayloft; stop that one, or choose another")]
    InUse(PathBuf),
    #[error("cannot use the metadata URL: {0}")]
    BadUrl(String),
    #[error("the Directory's disk is full; purge photos or make room on it")]
    NoSpace,
    #[error("the Directory has too many commits waiting; try again shortly")]
    Overloaded,
    #[error("no data folder that is present has the Directory's data")]
    NoCopy,
    #[error("the Directory's database failed: {0}")]
    Failed(String),
}

impl From<EngineError> for Fault {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::NoSpace => Code::NoSpace,
            EngineError::Overloaded => Code::Overloaded,
            EngineError::InUse(_)
            | EngineError::BadUrl(_)
            | EngineError::NoCopy
            | EngineError::Failed(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

/// Runs an embedded engine's file work.
async fn off_loop<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, EngineError> + Send + 'static,
) -> Result<T, EngineError> {
    blocking(work).await.map_err(|fault| EngineError::Failed(fault.detail))?
}
