//! The cluster's format number.
//!
//! Each node reports the highest that it can read, and the cluster's rises once all can. Whatever an
//! earlier release would drop or misread is stored only from then on. The number never falls.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::fault::Fault;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub u16);

impl Format {
    /// That of releases 0.1.0 and 0.2.0, which report none.
    pub const UNNUMBERED: Self = Self(0);
    /// The bucket `photos` has versions, tags, ACLs, lifecycle rules and a quota.
    pub const ONE_CATALOG: Self = Self(1);
    /// The highest that this release reads.
    pub const LATEST: Self = Self::ONE_CATALOG;

    /// Refuses a program that reads no further than `readable`, in a cluster of this format.
    pub fn admit(self, readable: Self) -> Result<(), Fault> {
        if readable >= self {
            return Ok(());
        }
        Err(Fault::unavailable(format!(
            "this cluster has format {self}, and this program reads up to {readable}; upgrade it"
        )))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
