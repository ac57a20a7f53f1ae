//! The keys and values in the metadata engine. Numbers in keys are big-endian, so that they sort.
//!
//! | Key                 | Value                                                |
//! |---------------------|------------------------------------------------------|
//! | `c`                 | The cluster: its id, and the version of its map      |
//! | `f`                 | Its format number, for commits to be conditional on  |
//! | `n` node            | A Store                                              |
//! | `j`                 | A stamp that changes with the tokens, keys and users |
//! | `t` token           | A token's hash and limits                            |
//! | `v` version, volume | A logical volume, under the version that changed it  |
//! | `p`, `h`            | Which Directory plans, and its sign of life          |
//! | `i` volume          | The first needle id not yet leased                   |
//! | `k` namespace, key  | The current version of a key of `photos`             |
//! | `o` volume, needle  | The key that names that needle, or a claim on it     |
//! | `q` volume, needle  | A needle queued for deletion, with its version       |
//! | `l` volume, needle  | An upload in lost-and-found                          |
//! | `a` access key      | An S3 key                                            |
//! | `m` name            | An S3 user                                           |
//! | `T` index           | The last position of a term of the log               |
//! | `M` term            | The last position of a term that has been merged in  |
//! | `C` key             | A stamp: the entry that last changed that row        |
//! | `!` random          | A sign that commits have been lost, until it is read |
//! | `#` letter          | How far one of 0.2.0's mirrored databases had come   |
//!
//! `catalog/buckets/keys.rs` lists the tables of buckets. The cluster, Stores, tokens, volumes, S3
//! keys and users are JSON, which can gain fields. The rest are a version byte, the positional
//! encoding, and a CRC32 of all that. A row that uses a field added since 0.1.0 has its named
//! encoding after the positional one, where that release does not look.

use std::ops::Range;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NeedleId, NodeId, TokenId, VolumeId};
use hayloft_common::model::key::Namespace;
use hayloft_common::model::position::Index;
use hayloft_common::protocol::directory::MapVersion;
use hayloft_common::protocol::encoding::{Encoding, checked, with_checksum};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const ROW_VERSION: u8 = 1;
/// A Directory that plans changes the value of `h` this often.
pub const PLANNER_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

pub const STORES: u8 = b'n';
pub const TOKENS: u8 = b't';
pub const VOLUMES: u8 = b'v';
pub const OWNERS: u8 = b'o';
pub const QUEUE: u8 = b'q';
pub const LOST: u8 = b'l';
pub const ACCESS_KEYS: u8 = b'a';
pub const USERS: u8 = b'm';
pub const TERM_ENDS: u8 = b'T';
pub const MERGED_TERMS: u8 = b'M';
pub const STAMPS: u8 = b'C';
pub const NEXT_IDS: u8 = b'i';
pub const ABOUT_COPY: u8 = b'#';
/// Their rows say how a database came about, and so mean nothing in another.
pub const HISTORY_TABLES: [u8; 4] = [TERM_ENDS, MERGED_TERMS, STAMPS, ABOUT_COPY];

pub fn cluster() -> Vec<u8> {
    vec![b'c']
}

pub fn format() -> Vec<u8> {
    vec![b'f']
}

pub fn credentials() -> Vec<u8> {
    vec![b'j']
}

pub fn store(node: NodeId) -> Vec<u8> {
    [&[STORES][..], &node.0.to_be_bytes()].concat()
}

pub fn token(id: TokenId) -> Vec<u8> {
    [&[TOKENS][..], &id.0.to_be_bytes()].concat()
}

/// The version comes first, so that one scan finds all that has changed since another.
pub fn volume(changed: MapVersion, volume: VolumeId) -> Vec<u8> {
    [&[VOLUMES][..], &changed.0.to_be_bytes(), &volume.0.to_be_bytes()].concat()
}

pub fn planner() -> Vec<u8> {
    vec![b'p']
}

pub fn planner_heartbeat() -> Vec<u8> {
    vec![b'h']
}

pub fn term_end(index: Index) -> Vec<u8> {
    [&[TERM_ENDS][..], &index.0.to_be_bytes()].concat()
}

pub fn is_about_history(key: &[u8]) -> bool {
    key.first().is_some_and(|table| HISTORY_TABLES.contains(table))
}

/// Whether it only says that a Directory is running, and so is no entry of the log.
pub fn is_sign_of_life(key: &[u8]) -> bool {
    matches!(key, b"p" | b"h")
}

/// Whether a database that is loaded from another's log keeps its own. Ids start above all that were used.
pub fn is_local(key: &[u8]) -> bool {
    is_about_history(key) || is_sign_of_life(key) || matches!(key.first(), Some(&NEXT_IDS | b'!'))
}

pub fn next_id(volume: VolumeId) -> Vec<u8> {
    by_volume(NEXT_IDS, volume)
}

/// Takes text, since a listing's prefix need not be a key.
pub fn row(key: &str) -> Vec<u8> {
    [b"k", &Namespace::default().0.to_be_bytes()[..], key.as_bytes()].concat()
}

pub fn by_name(table: u8, name: &str) -> Vec<u8> {
    [&[table], name.as_bytes()].concat()
}

pub fn by_volume(table: u8, volume: VolumeId) -> Vec<u8> {
    [&[table][..], &volume.0.to_be_bytes()].concat()
}

pub fn by_needle(table: u8, volume: VolumeId, needle: NeedleId) -> Vec<u8> {
    [&by_volume(table, volume)[..], &needle.0.to_be_bytes()].concat()
}

pub fn needle_of(key: &[u8]) -> Result<(VolumeId, NeedleId), Fault> {
    let parse = || {
        let (volume, needle) = key.get(1..)?.split_first_chunk()?;
        let needle = u64::from_be_bytes(needle.try_into().ok()?);
        Some((VolumeId(u32::from_be_bytes(*volume)), NeedleId(needle)))
    };
    parse().ok_or_else(unreadable)
}

/// Every key that starts with `prefix`, whose first byte is a table's letter.
pub fn under(prefix: Vec<u8>) -> Range<Vec<u8>> {
    let mut end = prefix.clone();
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    prefix..end
}

/// No key is this long, and all of these bytes.
pub fn everything() -> Range<Vec<u8>> {
    Vec::new()..vec![u8::MAX; 64]
}

/// The first key after `key`.
pub fn after(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

pub fn encode<T: Serialize + DeserializeOwned + PartialEq>(value: &T) -> Vec<u8> {
    let write = |encoding: Encoding, bytes| {
        encoding.write(value, bytes).expect("plain data always encodes")
    };
    let bytes = write(Encoding::Positional, vec![ROW_VERSION]);
    let is_whole = Encoding::Positional.read(&bytes[1..]).is_ok_and(|read: T| read == *value);
    with_checksum(if is_whole { bytes } else { write(Encoding::Named, bytes) })
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    let encoded = checked(bytes).and_then(|row| row.strip_prefix(&[ROW_VERSION]));
    match encoded.and_then(|encoded| postcard::take_from_bytes(encoded).ok()) {
        Some((value, [])) => Ok(value),
        Some((_, named)) => Encoding::Named.read(named).map_err(|_| unreadable()),
        None => Err(unreadable()),
    }
}

pub fn encode_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data always encodes")
}

pub fn decode_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    serde_json::from_slice(bytes).map_err(|_| unreadable())
}

pub fn unreadable() -> Fault {
    Fault::new(
        Code::Internal,
        "the Directory's database has a row that is damaged or from a newer Hayloft",
    )
}

/// A conditional commit is tried this often before the caller is asked to come back.
pub const TRIES_MAX: usize = 64;

pub fn contended() -> Fault {
    Fault::new(Code::Overloaded, "too many others are changing the same thing; try again shortly")
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Later {
        count: u32,
        #[serde(default, with = "hayloft_common::model::added")]
        label: String,
    }

    #[test]
    fn a_row_gains_a_field_and_the_first_release_still_reads_it() {
        let row = |label: &str| Later { count: 7, label: label.into() };
        assert_eq!(encode(&row("")), encode(&7u32));
        let extended = encode(&row("new"));
        assert_eq!(decode::<Later>(&extended).unwrap(), row("new"));
        assert_eq!(postcard::from_bytes::<u32>(&checked(&extended).unwrap()[1..]), Ok(7));
    }
}
