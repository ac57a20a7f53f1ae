//! The operator's commands.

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
pub mod settings;
mod transfer;
mod write_off;
