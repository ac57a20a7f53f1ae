//! The operations behind the public API. They know nothing of HTTP.

mod append;
mod delete;
mod put;
mod read;
mod trash;

pub use append::Content;
pub use put::{Conditions, Tags};
pub use trash::TrashCursor;

use hayloft_common::directory::Row;
use hayloft_common::ids::Address;
use hayloft_common::key::Key;
use hayloft_common::metadata::Metadata;
use hayloft_common::needle::{Head, Version};

/// A photo as replies describe it. Without a key, the row's cookie is the address's.
#[derive(Clone, Debug)]
pub struct Stored {
    pub key: Option<Key>,
    pub row: Row,
}

impl Stored {
    fn of(address: Address, head: &Head, version: Version) -> Self {
        let Metadata { content_type, key } = Metadata::decode(&head.metadata);
        let cookie = key.as_ref().map_or(address.cookie, |(_, cookie)| *cookie);
        let Head { checksum, data_bytes, created, expires, .. } = *head;
        let row =
            Row { cookie, address, version, checksum, data_bytes, content_type, created, expires };
        Self { key: key.map(|(key, _)| key), row }
    }
}
