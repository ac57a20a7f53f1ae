//! A physical volume in figures.

use serde::{Deserialize, Serialize};

use crate::model::ids::{Epoch, NeedleId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub epoch: Epoch,
    /// The length of the file.
    pub bytes: u64,
    /// What compaction would take off that length.
    pub garbage_bytes: u64,
    /// Needles held, the trash included.
    pub needles: u64,
    /// Those of them that are chunks of large blobs.
    pub chunks: u64,
    pub highest_id: NeedleId,
    pub damaged_needles: u64,
    /// Stretches of damage that hide which needles they held.
    pub unidentified_damage: u64,
}

impl Usage {
    pub fn is_whole(self) -> bool {
        self.damaged_needles == 0 && self.unidentified_damage == 0
    }
}

/// How far a replica's file has come. It never falls, unless the file is put back to an old copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FilePosition {
    pub generation: u64,
    pub bytes: u64,
}
