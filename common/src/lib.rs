//! What Hayloft's parts share, in three layers. Each may use only those before it.
//!
//! - [`model`]: plain data, with no I/O.
//! - [`runtime`]: disks, jobs, metrics, TLS and the HTTP server, which know nothing of photos.
//! - [`protocol`]: what the services say to each other and to clients.
//!
//! Without the `service` feature there is no network and no async runtime.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod compat;
pub mod model;
#[cfg(feature = "service")]
pub mod protocol;
pub mod runtime;

pub use compat::*;
