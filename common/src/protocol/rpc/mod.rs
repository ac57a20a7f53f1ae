//! Calls between services: a trait in one process, and the same trait over HTTP between several.
//!
//! Messages have the named encoding, so one can gain a field that has a default.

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
