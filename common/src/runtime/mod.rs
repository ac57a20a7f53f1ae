//! Plumbing that knows nothing of photos: disks, background jobs, metrics, TLS and the HTTP server.
//!
//! It uses only `model`. Every queue and wait here is bounded, and what blocks says so.

#[cfg(feature = "disk")]
pub mod disk;
#[cfg(feature = "service")]
pub mod jobs;
#[cfg(feature = "service")]
pub mod metrics;
#[cfg(feature = "service")]
pub mod network;
#[cfg(all(feature = "disk", feature = "service"))]
pub mod patience;
#[cfg(feature = "service")]
mod pool;
pub mod request_id;
#[cfg(any(feature = "disk", feature = "service"))]
pub mod seam;
#[cfg(feature = "service")]
pub mod threads;
#[cfg(feature = "service")]
pub mod tls;
#[cfg(feature = "service")]
pub mod uptime;
#[cfg(feature = "service")]
pub mod web;
#[cfg(feature = "service")]
pub mod workers;
