//! The Cache: the public API, the memory cache, and writes to replicas.
//!
//! `http` parses and renders, `photos` holds the operations, and the rest is what they work with.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod cache;
mod http;
mod ids;
mod images;
mod jobs;
mod links;
mod map;
mod memory;
mod photos;
mod volumes;

pub use cache::{Admission, Cache, Config};
pub use http::Front;
pub use images::{Size, Sizes};
