//! Tests on file systems of their own, which need root. `ops/test-as-root.sh` runs them.

#[path = "../harness/mod.rs"]
mod harness;

mod file_systems;
mod full_disk;
mod making_room;
mod mount;
mod power_cuts;
mod s3_full_disk;
mod s3_mount;
mod two_disks;
