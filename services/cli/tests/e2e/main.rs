//! The real binary, from outside. Nothing here needs any other program.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod backups;
mod bad_input;
mod batches;
mod bucket_commands;
mod commands;
mod compaction;
mod damage;
mod dead_disks;
mod disk_mishaps;
mod engines;
mod everyday;
mod exports;
mod fixtures;
mod healing;
mod import_losses;
mod imports;
mod keys;
mod large_blobs;
mod lifecycle;
mod limits;
mod lost_volumes;
mod old_files;
mod races;
mod reads;
mod rebuilds;
mod replica_count;
mod replicas;
mod resumable;
mod s3_answers;
mod s3_durability;
mod s3_model;
mod s3_policies;
mod s3_refusals;
mod s3_requests;
mod sessions;
mod several_disks;
mod signed;
mod sizes;
mod stale_catalog;
mod start_up;
mod stripes;
mod stripes_offline;
mod sweep;
mod tiers;
mod transports;
mod trash;
mod upload_options;
mod uploads;
mod volumes;
#[cfg(target_os = "linux")]
mod workers;
