//! Whether a replica may answer reads. A file that has just been opened may be an old copy, as
//! after a snapshot is put back, and nothing in the file itself can show that.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It has not yet taken its peers' deletes, and serves nothing.
    Unverified,
    /// No peer could be asked, and the Directory has nothing against it. It serves, and goes on asking.
    Assumed,
    /// It has its peers' deletes and lacks some of their needles, so it cannot say "not here".
    Incomplete,
    Verified,
}

pub fn catching_up(volume: VolumeId) -> Fault {
    Fault::unavailable(format!(
        "a replica of volume {volume} is catching up with its peers; try again shortly"
    ))
}
