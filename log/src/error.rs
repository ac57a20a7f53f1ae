//! What can go wrong with a log's files.

use std::io;
use std::path::{Path, PathBuf};

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::Position;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("the log in {0:?} is in use")]
    InUse(PathBuf),
    #[error("{path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    /// Unlike after any other error, nothing has been written.
    #[error("the disk of {0:?} is full")]
    Full(PathBuf),
    #[error("{path:?} has format {format}, which is that of a newer Hayloft; start that one")]
    Newer { path: PathBuf, format: u32 },
    #[error("{path:?} is of cluster {theirs}, and this is cluster {ours}; move it away")]
    Foreign { path: PathBuf, ours: ClusterId, theirs: ClusterId },
    #[error("{path:?} is damaged or cut short at byte {offset}")]
    Damaged { path: PathBuf, offset: u64 },
    #[error("an entry of the log is malformed, or has over 256 MiB")]
    BadEntry,
    #[error("the log in {path:?} does not end at {expected}")]
    DoesNotFollow { path: PathBuf, expected: Position },
}

impl LogError {
    pub fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Io { path: path.to_owned(), cause }
    }

    pub fn is_lack_of_room(&self) -> bool {
        match self {
            Self::Full(_) => true,
            Self::Io { cause, .. } => is_lack_of_room(cause),
            _ => false,
        }
    }
}

pub(crate) fn is_lack_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
