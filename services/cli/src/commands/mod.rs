//! The operator's commands.

pub mod backup;
pub mod cluster;
pub mod directory;
pub mod export;
pub mod fsck;
pub mod import;
mod inspect;
mod layout;
mod offline;
pub mod photos;
pub mod settings;
