//! Bringing a replica up to date from its peers.
//!
//! It uses `hosting`. It only ever adds needles and fates, so any of it can stop anywhere.

pub mod mirror;
pub mod peer_table;
pub mod proof;
pub mod pull;
pub mod transfer;
