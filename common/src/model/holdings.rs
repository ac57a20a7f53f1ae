//! What a replica holds, in terms that do not depend on where in its file it holds it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::model::ids::{Alternate, NeedleId};
use crate::model::needle::{Fate, Upload};

const IDS_PER_SPAN: u64 = 1024;

/// A run of ids that replicas compare as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span(u64);

impl Span {
    pub fn of(id: NeedleId) -> Self {
        Self(id.0 / IDS_PER_SPAN)
    }

    pub fn ids(self) -> RangeInclusive<u64> {
        let first = self.0.saturating_mul(IDS_PER_SPAN);
        first..=first.saturating_add(IDS_PER_SPAN - 1)
    }
}

/// A sum of hashes, so the order in which needles arrived does not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digests {
    pub spans: BTreeMap<Span, Digest>,
    /// False if damage hides some of what the replica once held.
    pub is_complete: bool,
}

impl Digests {
    pub fn total(&self) -> Digest {
        Digest(self.spans.values().fold(0, |total, digest| total.wrapping_add(digest.0)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// How many sizes of the photo it has, damaged or not.
    pub parts: u16,
    pub fate: Option<Fate>,
}

/// What a replica can give of a needle.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Exported {
    /// With every byte checked.
    Whole(Upload),
    Gone,
    /// Damaged, or not there.
    Unavailable,
}

/// What is left of a photo that has damage in some of its sizes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Salvaged {
    /// With the sizes that are intact, if any is. The original may not be among them.
    pub intact: Option<Upload>,
    pub damaged: Vec<Alternate>,
}
