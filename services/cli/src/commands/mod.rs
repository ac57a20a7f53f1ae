//! The operator's commands.

pub mod cluster;
pub mod fsck;
mod inspect;
pub mod photos;
