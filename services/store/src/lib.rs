//! The Store: one node's disks and the volumes on them.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod api;
mod clock;
mod disk;
mod folder;
mod freshness;
mod hosted;
mod jobs;
mod memo;
mod mirror;
mod pull;
mod queue;
mod shelf;
mod store;
mod transfer;

pub use folder::{Folder, OpenError};
pub use jobs::scrub::BOOKMARK_NAME as SCRUB_BOOKMARK_NAME;
pub use mirror::Mirror;
pub use store::{Config, Store};
