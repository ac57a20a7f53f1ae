//! One function for each of S3's operations. Each parses, asks for leave, calls `objects` and renders.
//!
//! An operation that returns a race has changed nothing, and is run again.

mod attributes;
pub mod buckets;
pub mod complete;
pub mod copy;
pub mod delete;
pub mod lifecycle;
pub mod listing;
pub mod multipart;
pub mod properties;
pub mod read;
mod reply;
pub mod settings;
pub mod write;
