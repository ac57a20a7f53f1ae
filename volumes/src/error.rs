use std::io;
use std::sync::Arc;

use hayloft_common::model::ids::{ClusterId, Epoch, NeedleId, VolumeId};

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("disk error: {0}")]
    Io(Arc<io::Error>),
    #[error("the disk is full")]
    NoSpace,
    #[error("it takes no writes until it has been reopened, after this: {0}")]
    Stopped(Arc<Error>),
    #[error("it has format version {found}, and this Hayloft reads up to {known}; upgrade Hayloft")]
    NewerFormat { found: u32, known: u32 },
    #[error("it is of kind {0}, which this Hayloft does not know; upgrade Hayloft")]
    UnknownKind(u8),
    #[error("the file is not a Hayloft volume, or is damaged beyond recognition")]
    NotAVolume,
    #[error("the file holds volume {volume} of cluster {cluster}; move it back where it belongs")]
    Misplaced { volume: VolumeId, cluster: ClusterId },
    #[error("needle {0} is damaged")]
    Damaged(NeedleId),
    #[error("needle {0} may have been in a damaged part of the file")]
    MaybeLost(NeedleId),
    #[error("needle id {0} is taken")]
    IdTaken(NeedleId),
    #[error("the upload is malformed: {0}")]
    BadUpload(&'static str),
    #[error("this replica has been removed")]
    Retired,
    #[error("{0} has a file of it too; move away the one that is out of date")]
    Duplicate(String),
    #[error("{0}")]
    Stripe(&'static str),
    #[error("it is full")]
    Full,
    #[error("it is read-only")]
    ReadOnly,
    #[error("it has moved on to epoch {}", .0.0)]
    StaleEpoch(Epoch),
    #[error("a step was refused, since it would break the rule that {0}; please report this")]
    Invariant(&'static str),
}

/// Comes before a step that destroys something. In a release it fails that step, and no more.
#[track_caller]
pub(crate) fn require(holds: bool, invariant: &'static str) -> Result<()> {
    debug_assert!(holds, "{invariant}");
    if holds { Ok(()) } else { Err(Error::Invariant(invariant)) }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
