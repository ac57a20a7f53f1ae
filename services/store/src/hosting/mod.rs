//! This node's disks, its open volumes and their write queues.
//!
//! It uses only the storage engine, and calls no other node. File work never runs on the event loop,
//! apart from reads that need no wait.

pub mod backlog;
pub mod clock;
mod decoders;
pub mod disk;
pub mod faults;
pub mod folder;
pub mod freshness;
pub mod held_log;
pub mod host;
pub mod hosted;
pub mod limits;
pub mod parity;
mod queue;
mod reader;
pub mod registry;
pub mod report;
mod ring;
pub mod saved_state;
pub mod set_aside;
mod small_file;
mod tasks;
