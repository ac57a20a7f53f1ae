//! What release 0.2.0 kept in place of the log. It is only read, to take its data over.

pub mod journal;
pub mod mirror;
