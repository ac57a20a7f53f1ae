//! What the map records while its data folders are apart, and once they have met again.

use std::collections::BTreeSet;
use std::path::Path;

use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::position::Position;
use hayloft_common::model::units::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Doubt {
    /// The Stores of the folders that may have gone on alone.
    pub absent: BTreeSet<NodeId>,
    /// Those before it take no uploads.
    pub first_volume: VolumeId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Merging {
    /// Of the forks whose maps have been taken in.
    pub heads: BTreeSet<Position>,
    pub afterwards: Afterwards,
}

/// What the merged catalog still needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Afterwards {
    Trust,
    /// One side had found that it lacked commits, which are likely to be the other's.
    Search,
    /// Both had.
    Salvage,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MergeReport {
    pub at: Timestamp,
    pub folder: String,
    /// The folder went away again before the end.
    pub is_broken_off: bool,
    /// These are names of buckets.
    pub closed: Vec<String>,
    pub without_lifecycle: Vec<String>,
    pub renamed: Vec<String>,
}

impl MergeReport {
    /// It stands unless the merge ends.
    pub fn begun(folder: &Path) -> Self {
        Self {
            at: Timestamp::now(),
            folder: folder.display().to_string(),
            is_broken_off: true,
            closed: Vec::new(),
            without_lifecycle: Vec::new(),
            renamed: Vec::new(),
        }
    }

    pub fn words(&self) -> String {
        let outcome = match self.is_broken_off {
            true => {
                "went away again during its merge; bring it back, or its last changes stay lost"
            }
            false => {
                "has been merged; where both wrote one key, the earlier photo is in lost-and-found"
            }
        };
        let mut words = format!(
            "the data folder {:?} had gone on apart from the others, and {outcome}",
            self.folder
        );
        let notes = [
            (
                &self.closed,
                "the two differed on these buckets, which are closed to all but their owners",
            ),
            (
                &self.without_lifecycle,
                "these have lost their lifecycle rules, on which the two differed",
            ),
            (&self.renamed, "these had the name of another bucket"),
        ];
        for (names, note) in notes.into_iter().filter(|(names, _)| !names.is_empty()) {
            words += &format!("; {note}: {}", names.join(", "));
        }
        words
    }
}
