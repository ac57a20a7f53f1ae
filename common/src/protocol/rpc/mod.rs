//! Calls between services: a trait in one process, and the same trait over HTTP between several.
//!
//! Each call has two routes: `/internal/v2/…` takes the named encoding, and `/internal/v1/…` the
//! positional one of release 0.1.0. A caller tries the first, and falls back on the second.

mod batching;
mod client;
pub(crate) mod server;
mod service;
mod transport;
pub(crate) mod wire;

pub(crate) use batching::{Batchable, Batcher};
pub use client::{Dialer, Remote, is_loopback, parse_base_url};
pub(crate) use service::{route, send, service};
pub use transport::{http_client, why_no_answer};
