//! A call's path, and a message's bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::model::fault::Fault;
use crate::protocol::encoding::{Encoding, checked, with_checksum};

pub fn path_of(call: &str) -> String {
    format!("/internal/v2/{call}")
}

/// A message ends in a hash of itself, since TCP's own check is too weak for an only copy.
pub fn encode(message: &impl Serialize) -> Result<Vec<u8>, Fault> {
    Encoding::Named.write(message, Vec::new()).map(with_checksum)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    let damaged = || Fault::unavailable("a message between services failed its checksum");
    Encoding::Named.read(checked(bytes).ok_or_else(damaged)?)
}
