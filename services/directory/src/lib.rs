//! The Directory: which volumes exist and where, which take uploads, and what each key names.
//!
//! `metadata`, `catalog`, `cluster`, `plan`, `jobs`, and then `admin` and `api`, each use only those
//! before them. `directory` puts them together. All that must outlast a restart is in the metadata
//! engine, so any number of Directories can share one.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod admin;
mod api;
mod buckets_api;
mod catalog;
mod cluster;
mod compat;
mod config;
mod directory;
mod jobs;
pub mod metadata;
mod plan;
mod settings_rows;

pub use cluster::replication::ReplicationFlags;
pub use compat::*;
pub use config::Config;
pub use directory::Directory;
pub use jobs::FOLDERS_JOB;
pub use plan::Policy;
