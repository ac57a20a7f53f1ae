//! The Directory: which volumes exist and where, which take uploads, and what each key names.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod admin;
mod api;
mod catalog;
mod cluster;
mod directory;
pub mod dump;
mod jobs;
mod leadership;
mod leases;
mod memberships;
pub mod metadata;
mod observed;
mod orders;
mod plan;
mod problems;
mod replication;
mod schema;
mod status;
mod stores;
mod topology;
mod trust;
mod volume_table;
mod write_off;

pub use directory::{Config, Directory};
pub use plan::Policy;
pub use replication::ReplicationFlags;
