//! The Cache: the public API, the memory cache, and writes to replicas.
//!
//! `http` parses and renders, `photos` holds the operations, and the rest is what they work with.

mod cache;
mod heartbeat;
mod http;
mod ids;
mod map;
mod memory;
mod photos;

pub use cache::{Cache, Config};
