//! What the operations give back.

use hayloft_common::model::ids::Address;
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::protocol::directory::Row;

/// A photo as replies describe it. Without a key, the row's cookie is the address's.
#[derive(Clone, Debug)]
pub struct Stored {
    pub key: Option<Key>,
    pub row: Row,
}

impl Stored {
    pub fn of(address: Address, head: &Head, version: Version) -> Self {
        let (key, row) = Row::of(address, head, version);
        Self { key, row }
    }
}
