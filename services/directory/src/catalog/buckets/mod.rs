//! The catalog of the buckets, of which `photos` is one: their settings, versions, uploads and usage.
//!
//! Invariants, each kept by a single commit:
//! - A write commits only if its bucket's settings are still those that it acted on.
//! - A version and the owner entry of its needle come and go together.
//! - A version that is locked is never removed, and its retention never weakened.

mod aspects;
mod census;
mod current;
mod edit;
mod keys;
mod listing;
#[cfg(test)]
mod listing_races;
mod lost;
mod mending;
mod registry;
mod rows;
#[cfg(test)]
pub(crate) mod tests;
mod union;
mod uploads;
mod usage;
mod versions;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use self::census::Census;
pub use self::census::Progress;
pub use self::keys::{BUCKETS, TABLES_OF_BUCKETS};
use self::listing::Lister;
use self::lost::LostAndFound;
use self::registry::Registry;
use self::rows::Rows;
pub use self::rows::decision;
pub use self::union::Conflicts;
pub use self::uploads::Uploads;
use self::usage::Ledger;
pub use self::versions::Removed;
use self::versions::Versions;
use crate::metadata::Engine;

pub struct BucketCatalog {
    pub registry: Registry,
    pub versions: Versions,
    pub lister: Lister,
    pub uploads: Uploads,
    pub usage: Ledger,
    pub census: Census,
    pub lost: LostAndFound,
}

impl BucketCatalog {
    pub fn new(engine: Arc<dyn Engine>, has_changed: Arc<AtomicBool>) -> Self {
        let rows = Rows::new(engine, has_changed);
        Self {
            registry: Registry(rows.clone()),
            versions: Versions(rows.clone()),
            lister: Lister(rows.clone()),
            uploads: Uploads(rows.clone()),
            census: Census(rows.clone()),
            lost: LostAndFound(rows.clone()),
            usage: Ledger(rows),
        }
    }
}
