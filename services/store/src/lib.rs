//! The Store: one node's disks and the volumes on them.

mod api;
mod disk;
mod folder;
mod hosted;
mod jobs;
mod pull;
mod queue;
mod shelf;
mod store;

pub use folder::{Folder, OpenError};
pub use store::{Config, Store};
