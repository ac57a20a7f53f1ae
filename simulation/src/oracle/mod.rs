//! Judges what the clients saw, and what the drives lost.
//!
//! It allows what the docs state as a limit, each at a place that says so, and nothing else.

pub mod erasure;
pub mod history;
mod last_listing;
pub mod ledger;
mod linearizability;
mod model;
pub mod photos;
