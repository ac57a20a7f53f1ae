//! The storage engine's errors, as other services hear of them.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::VolumeId;
use hayloft_volumes::Error;

pub fn fault(volume: VolumeId, error: &Error) -> Fault {
    let (code, cure) = match error {
        Error::NoSpace => (Code::NoSpace, "; purge photos or add a disk"),
        // As a failure, it would have the upload go on without this replica.
        Error::Stopped(cause) if matches!(**cause, Error::NoSpace) => {
            (Code::NoSpace, "; purge photos or add a disk")
        }
        Error::Damaged(_) | Error::MaybeLost(_) => (Code::Damaged, "; see `hayloft status`"),
        Error::IdTaken(_) => (Code::IdTaken, ""),
        Error::BadUpload(_) => (Code::BadRequest, ""),
        Error::Full => (Code::VolumeFull, ""),
        Error::ReadOnly => (Code::ReadOnly, ""),
        Error::StaleEpoch(_) => (Code::StaleEpoch, ""),
        _ => (Code::Unavailable, ""),
    };
    Fault::new(code, format!("volume {volume}: {error}{cure}"))
}
