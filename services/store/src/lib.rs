//! The Store: one node's disks and the volumes on them.
//!
//! `hosting`, `replication`, `jobs` and `api` each use only those before them, and `store` puts them
//! together. A write is on disk before it is answered, and a replica refuses older epochs.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod api;
mod config;
mod hosting;
mod jobs;
mod replication;
mod store;

pub use config::Config;
pub use hosting::folder::{Folder, OpenError};
pub use jobs::scrub::BOOKMARK_NAME as SCRUB_BOOKMARK_NAME;
pub use replication::mirror::Mirror;
pub use store::Store;
