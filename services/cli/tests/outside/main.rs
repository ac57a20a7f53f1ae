//! Tests that need other programs. `ops/test.sh` installs those and runs these.

#[path = "../harness/mod.rs"]
mod harness;

mod benchmarks;
mod browser;
mod cdn;
mod chaos;
mod clocks;
mod dashboard;
mod dashboard_words;
mod disk_calls;
mod formats;
mod gallery;
mod greeting;
mod leadership;
mod operations;
mod postgres;
mod postgres_faults;
mod postgres_logins;
mod rivals;
mod s3_clients;
mod syncs;
mod terminal;
mod tus_clients;
