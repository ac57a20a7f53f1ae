//! The operator's commands. They reach a running cluster through `hayloft-client`, and open a
//! data folder only under its lock. They do not use `roles`.

pub mod backup;
pub mod cluster;

pub mod directory;
pub mod export;
mod front;
pub mod fsck;
pub mod import;
mod inspect;
mod layout;
mod offline;
mod patience;
pub mod photos;
mod read_only;
pub mod s3;
pub mod settings;

mod write_off;
