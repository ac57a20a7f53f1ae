//! The operator's commands. They reach a running cluster through `hayloft-client`, and open a
//! data folder only under its lock. They do not use `roles`.

pub mod backup;
pub mod cluster;
mod conflicts;
pub mod directory;
pub mod export;
pub mod fsck;
pub mod import;
mod inspect;
mod layout;
mod offline;
pub mod photos;
mod read_only;
pub mod s3;
pub mod settings;
mod transfer;
mod write_off;
