//! Lost-and-found.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct LostItems {
    pub items: Vec<LostItem>,
    /// Present if there may be more.
    pub next: Option<String>,
}

/// An upload that has no key, and that may have been acknowledged.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct LostItem {
    pub id: String,
    /// The one that it was written to. Missing if that has been deleted.
    pub bucket: Option<String>,
    pub key: String,
    pub size: u64,
    pub created: String,
    pub reason: String,
    /// Where the public API serves it.
    pub address: String,
}
