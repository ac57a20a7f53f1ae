//! The operator's commands.

pub mod cluster;
pub mod photos;
