//! The real binary, from outside. Nothing here needs any other program.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod bad_input;
mod batches;
mod circles;
mod commands;
mod compaction;
mod damage;
mod engines;
mod healing;
mod keys;
mod large_blobs;
mod lifecycle;
mod limits;
mod reads;
mod replicas;
mod signed;
mod sizes;
mod start_up;
mod sweep;
mod transports;
mod trash;
mod upload_options;
mod uploads;
mod volumes;
