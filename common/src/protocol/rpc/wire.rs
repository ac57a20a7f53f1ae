//! A call's path, and a message's bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::model::fault::Fault;
use crate::protocol::encoding::{Encoding, checked, with_checksum};

pub fn path_of(encoding: Encoding, call: &str) -> String {
    format!("/internal/v{}/{call}", if encoding == Encoding::Named { 2 } else { 1 })
}

/// A message ends in a hash of itself, since TCP's own check is too weak for an only copy.
pub fn encode(encoding: Encoding, message: &impl Serialize) -> Result<Vec<u8>, Fault> {
    encoding.write(message, Vec::new()).map(with_checksum)
}

pub fn decode<T: DeserializeOwned>(encoding: Encoding, bytes: &[u8]) -> Result<T, Fault> {
    let damaged = || Fault::unavailable("a message between services failed its checksum");
    encoding.read(checked(bytes).ok_or_else(damaged)?)
}
