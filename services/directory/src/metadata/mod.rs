//! Where the Directory keeps its state: an ordered map of bytes with conditional, atomic commits.
//!
//! It uses nothing else in this crate. A commit that succeeds is durable, and every engine behaves
//! alike.

pub mod dump;
mod embedded;
mod folder_lock;
mod fork;
mod groups;
pub(crate) mod history;
mod postgres;
mod reading;
mod root;
pub(crate) mod schema;
#[cfg(feature = "sled")]
mod sled;
pub(crate) mod snapshot;
pub(crate) mod stamps;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::position::Position;
use hayloft_common::runtime::threads::blocking;
use hayloft_log::{Entry, LogError, LogFolder};

pub use self::embedded::{Attendance, DATABASE_FOLDER, Home, LOG_FOLDER, Opening, Redb};
pub use self::fork::{Fork, has_taken_in};

/// How an engine looks after its log.
#[derive(Clone, Copy, Debug)]
pub struct Upkeep {
    /// How long an entry is kept, and how long a snapshot may go on having a row that has been removed.
    pub kept_for: Duration,
    pub scrub_interval: Duration,
}

impl Upkeep {
    /// For a command, which leaves that to the next run of the Directory.
    pub const NONE: Self =
        Self { kept_for: Duration::MAX, scrub_interval: Duration::from_secs(1 << 30) };
}

/// Opens `postgres://…`, `redb:FOLDER` or `sled:FOLDER`.
pub async fn open(url: &str) -> Result<Arc<dyn Engine>, EngineError> {
    open_with(url, Upkeep::NONE).await
}

pub async fn open_with(url: &str, upkeep: Upkeep) -> Result<Arc<dyn Engine>, EngineError> {
    let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
    let folder = Path::new(rest.strip_prefix("//").unwrap_or(rest));
    Ok(match scheme {
        "postgres" | "postgresql" => Arc::new(postgres::Postgres::open(url.trim(), upkeep).await?),
        "redb" if !rest.is_empty() => {
            let homes = vec![Home::of_database(folder).await?];
            Arc::new(Redb::open_in(homes, Opening::alone(upkeep)).await?)
        }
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

/// An engine sets a key that starts with this when it finds that it lacks commits which were acknowledged.
/// The value is the ids of the tokens that those may have revoked.
pub const LOST_COMMITS: &[u8] = b"!";

fn loss_key() -> Vec<u8> {
    [LOST_COMMITS, &random_u64().to_be_bytes()].concat()
}

pub type Pair = (Vec<u8>, Vec<u8>);

#[async_trait::async_trait]
pub trait Engine: Send + Sync {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError>;
    /// Up to `limit` pairs with keys in `range`, in byte order, from one moment.
    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError>;
    /// Applies all of the batch, durably, if all its conditions hold; otherwise none of it.
    /// After an error it may or may not have been applied.
    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError>;
    /// Whether other Directories may be using it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Missing in an engine that numbers no commits.
    fn log(&self) -> Option<&dyn Logged> {
        None
    }

    /// What an operator should know of the copies that it keeps.
    fn trouble(&self) -> Option<String> {
        None
    }

    /// The copies that have gone on alone, and are yet to be merged.
    fn forks(&self) -> Vec<Fork> {
        Vec::new()
    }

    /// Whether it has a copy that may yet turn out to be one of those.
    fn is_judging(&self) -> bool {
        false
    }

    /// Lets the next start skip recovery. Later calls fail.
    async fn close(&self);
}

/// Rows, and the log that has led to them.
#[async_trait::async_trait]
pub trait Logged: Send + Sync {
    /// The position of the last commit.
    async fn head(&self) -> Result<Position, EngineError>;
    /// As [`Engine::scan`].
    async fn rows(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError>;
    /// A few megabytes of those that follow, in order. None if that position is the head, is not in this
    /// history, or is no longer kept.
    async fn entries_after(&self, after: Position) -> Result<Vec<Entry>, EngineError>;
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
    #[error("it has gone on alone, and is being merged")]
    Forked,
    #[error("{path:?} is damaged ({what})")]
    Damaged { path: PathBuf, what: String },
    /// It is another cluster's or a newer release's, or needs something of its owner first.
    #[error("{0}")]
    Refused(String),
    #[error("the Directory's database failed: {0}")]
    Failed(String),
}

impl EngineError {
    fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Failed(format!("{}: {error}", path.display())),
        }
    }

    fn closed() -> Self {
        Self::Failed("it is closed".into())
    }
}

impl From<LogError> for EngineError {
    fn from(error: LogError) -> Self {
        match error {
            _ if error.is_lack_of_room() => Self::NoSpace,
            LogError::InUse(path) => Self::InUse(path),
            LogError::Newer { .. } | LogError::Foreign { .. } => Self::Refused(error.to_string()),
            _ => Self::Failed(format!("its log: {error}")),
        }
    }
}

impl From<EngineError> for Fault {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::NoSpace => Code::NoSpace,
            EngineError::Overloaded => Code::Overloaded,
            EngineError::InUse(_)
            | EngineError::BadUrl(_)
            | EngineError::NoCopy
            | EngineError::Forked
            | EngineError::Damaged { .. }
            | EngineError::Refused(_)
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

/// Likewise.
fn on_log<
    T: Send + 'static,
    Work: FnOnce(&Arc<LogFolder>) -> Result<T, LogError> + Send + 'static,
>(
    log: &Arc<LogFolder>,
    work: Work,
) -> impl Future<Output = Result<T, LogError>> + use<T, Work> {
    let log = log.clone();
    async move {
        let path = log.path().to_owned();
        let failed = |fault: Fault| LogError::Io { path, cause: io::Error::other(fault.detail) };
        blocking(move || work(&log)).await.map_err(failed)?
    }
}
