//! What Hayloft's parts share: ids, the messages between services, errors and plumbing.
//!
//! Without the `service` feature this is plain data, with no network and no async runtime.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

pub mod added;
pub mod fault;
pub mod holdings;
pub mod ids;
pub mod key;
pub mod manifest;
pub mod membership;
pub mod metadata;
pub mod needle;
pub mod units;
pub mod usage;

#[cfg(feature = "service")]
pub mod api;
#[cfg(feature = "service")]
pub mod auth;
#[cfg(feature = "service")]
mod batching;
#[cfg(feature = "service")]
pub mod directory;
#[cfg(feature = "service")]
pub mod encoding;
#[cfg(feature = "service")]
pub mod jobs;
#[cfg(feature = "service")]
pub mod metrics;
#[cfg(feature = "service")]
pub mod peers;
#[cfg(feature = "service")]
pub mod replicas;
#[cfg(feature = "service")]
pub mod rpc;
#[cfg(feature = "service")]
pub mod store;
#[cfg(feature = "service")]
pub mod tls;
#[cfg(feature = "service")]
pub mod web;
#[cfg(feature = "service")]
pub mod workers;
