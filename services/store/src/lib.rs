//! The Store: one node's disks and the volumes on them.
//!
//! `hosting`, `replication`, `striping`, `jobs` and `api` each use only those before them. `store` puts
//! them together, `lone` runs one Store, and `set` runs a Store for each of several folders.
//!
//! A write is on disk before it is answered, and a replica refuses older epochs.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod api;
mod claim;
mod config;
mod hosting;
mod jobs;
mod lone;
mod mounts;
mod replication;
mod set;
mod store;
mod striping;

pub use config::Config;
pub use hosting::folder::{Folder, OpenError};
pub use jobs::scrub::BOOKMARK_NAME as SCRUB_BOOKMARK_NAME;
pub use lone::LoneStore;
pub use replication::mirror::Mirror;
pub use set::StoreSet;
pub use store::Store;
