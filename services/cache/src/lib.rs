//! The Cache: the public API, the memory cache, and writes to replicas.
//!
//! `http` and `s3` are two faces on `objects`, which works with `cluster`, `memory` and `images`.
//! `cache` puts them together. A Cache keeps nothing that a restart would lose.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod cache;
mod cluster;
mod config;
mod http;
mod images;
mod memory;
mod objects;
mod s3;
mod web;

pub use cache::Cache;
pub use config::{Admission, Config, S3Config};
pub use http::Front;
pub use images::{Size, Sizes, worker as image_worker};
pub use s3::S3Front;
#[cfg(feature = "fuzzing")]
pub use s3::fuzzing;
