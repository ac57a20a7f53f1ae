//! The operator's commands. They reach a running cluster through `hayloft-client`, and open a
//! data folder only under its lock. They do not use `roles`.

mod accept_loss;
mod access;
pub mod backup;
pub mod cluster;

pub mod directory;
pub mod export;
mod front;
pub mod fsck;
pub mod import;
mod inspect;
mod layout;
pub mod lost_and_found;
mod offline;
mod patience;
pub mod photos;
mod prefix;
mod read_only;
pub mod s3;
mod s3_history;
mod s3_server;
pub mod settings;

mod write_off;
