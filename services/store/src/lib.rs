//! The Store: one node's disks and the volumes on them.

mod api;
mod folder;
mod hosted;
mod jobs;
mod queue;
mod store;

pub use folder::{Folder, OpenError};
pub use store::{Config, Store};
