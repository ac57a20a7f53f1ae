//! The Directory: which volumes exist and where, which take uploads, and what each key names.

mod admin;
mod api;
mod catalog;
mod directory;
mod jobs;
mod leases;
pub mod metadata;
mod observed;
mod plan;
mod schema;
mod status;
mod topology;

pub use directory::{Config, Directory};
