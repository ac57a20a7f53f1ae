//! The real binary, from outside. Nothing here needs any other program.

#[path = "../harness/mod.rs"]
mod harness;

mod bad_input;
mod commands;
mod compaction;
mod damage;
mod keys;
mod lifecycle;
mod start_up;
mod sweep;
mod trash;
mod uploads;
mod volumes;

/// The volume in an address.
fn volume_of(address: &str) -> u64 {
    address.split('/').nth(2).unwrap().parse().unwrap()
}
