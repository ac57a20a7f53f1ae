//! This node's disks, its open volumes and their write queues.
//!
//! It uses only the storage engine, and calls no other node. File work never runs on the event loop,
//! apart from reads that the page cache can answer at once.

pub mod clock;
pub mod disk;
pub mod faults;
pub mod folder;
pub mod freshness;
pub mod host;
pub mod hosted;
mod limits;
mod queue;
pub mod registry;
pub mod report;
pub mod saved_state;
mod tasks;
