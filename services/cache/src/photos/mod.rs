//! The operations behind the public API. They know nothing of HTTP.

mod append;
mod batch;
mod blob;
mod conditions;
mod delete;
mod put;
mod read;
mod receive;
mod trash;

use hayloft_common::directory::Row;
use hayloft_common::ids::Address;
use hayloft_common::key::Key;
use hayloft_common::needle::{Head, Version};

pub use append::{Content, StoredSize};
pub use batch::Entry;
pub use conditions::{Conditions, Tags, Validators, Verdict};
pub use hayloft_common::manifest::INLINE_BYTES_MAX;
pub use read::{Found, Request};
pub use receive::{Arriving, Buffer, Payload};
pub use trash::{TrashCursor, TrashListing};

/// A photo as replies describe it. Without a key, the row's cookie is the address's.
#[derive(Clone, Debug)]
pub struct Stored {
    pub key: Option<Key>,
    pub row: Row,
}

impl Stored {
    fn of(address: Address, head: &Head, version: Version) -> Self {
        let (key, row) = Row::of(address, head, version);
        Self { key, row }
    }
}
