//! The real binary, from outside. Nothing here needs any other program.

#[path = "../harness/mod.rs"]
mod harness;

mod bad_input;
mod commands;
mod compaction;
mod damage;
mod engines;
mod healing;
mod keys;
mod lifecycle;
mod replicas;
mod start_up;
mod sweep;
mod trash;
mod uploads;
mod volumes;
