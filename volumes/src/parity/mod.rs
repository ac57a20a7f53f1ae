//! A stripe's parity: computing it, decoding with it, and the files that hold it.

pub mod coding;
pub mod file;
