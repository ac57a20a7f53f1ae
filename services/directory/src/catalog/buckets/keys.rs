//! The keys of the buckets' tables. Each value is the named encoding and a CRC32.
//!
//! | Key                         | Value                                                    |
//! |-----------------------------|----------------------------------------------------------|
//! | `b` name                    | The bucket's identity                                    |
//! | `B` bucket                  | The bucket, with its settings                            |
//! | `r` bucket                  | What each write to it is conditional on                  |
//! | `e` bucket                  | Its usage                                                |
//! | `d` bucket, random          | A change to that, until it is added in                   |
//! | `s` bucket, key             | The current version                                      |
//! | `k` namespace, key          | Likewise, in `photos`. `current.rs` has its forms        |
//! | `g`                         | How far the old rows of `photos` have been counted       |
//! | `w` bucket, key, sequence   | A noncurrent version, newest first                       |
//! | `u` bucket, key, upload     | A multipart upload                                       |
//! | `y` manifest, number        | A part                                                   |
//! | `x` manifest                | A completed upload, whose stray chunks are to be removed |
//!
//! Where more follows a key, each of its bytes is raised by one and a zero ends it. That keeps the
//! order, and UTF-8 has no byte 255.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, BucketId, Sequence};

use crate::metadata::schema;

pub const NAMES: u8 = b'b';
pub const BUCKETS: u8 = b'B';
pub const FENCES: u8 = b'r';
pub const USAGE: u8 = b'e';
pub const USAGE_CHANGES: u8 = b'd';
pub const CENSUS: u8 = b'g';
pub const CURRENT: u8 = b's';
pub const NONCURRENT: u8 = b'w';
pub const UPLOADS: u8 = b'u';
pub const PARTS: u8 = b'y';
pub const COMPLETED: u8 = b'x';

pub const TABLES_OF_BUCKETS: [u8; 11] = [
    NAMES,
    BUCKETS,
    FENCES,
    USAGE,
    USAGE_CHANGES,
    CENSUS,
    CURRENT,
    NONCURRENT,
    UPLOADS,
    PARTS,
    COMPLETED,
];

pub fn by_bucket(table: u8, bucket: BucketId) -> Vec<u8> {
    [&[table][..], &bucket.0.to_be_bytes()].concat()
}

pub fn bucket_of(key: &[u8]) -> Result<BucketId, Fault> {
    let bytes = key.get(1..).and_then(<[u8]>::first_chunk).ok_or_else(schema::unreadable)?;
    Ok(BucketId(u64::from_be_bytes(*bytes)))
}

/// One bucket's part of a table that is in order of object key.
pub struct Table {
    start: Vec<u8>,
    is_raised: bool,
}

impl Table {
    pub fn current(bucket: BucketId) -> Self {
        let start =
            if bucket == BucketId::PHOTOS { schema::row("") } else { by_bucket(CURRENT, bucket) };
        Self { start, is_raised: false }
    }

    pub fn noncurrent(bucket: BucketId) -> Self {
        Self { start: by_bucket(NONCURRENT, bucket), is_raised: true }
    }

    pub fn uploads(bucket: BucketId) -> Self {
        Self { start: by_bucket(UPLOADS, bucket), is_raised: true }
    }

    /// What the entries of every key with that prefix start with.
    pub fn prefix(&self, prefix: &str) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.start.len() + prefix.len() + 9);
        bytes.extend(&self.start);
        bytes.extend(prefix.bytes().map(|byte| byte + u8::from(self.is_raised)));
        bytes
    }

    pub fn entry(&self, key: &str, number: u64) -> Vec<u8> {
        [&self.prefix(key)[..], &[0], &number.to_be_bytes()].concat()
    }

    /// What follows every entry of that key.
    pub fn after(&self, key: &str) -> Vec<u8> {
        [self.prefix(key), vec![u8::from(self.is_raised)]].concat()
    }

    pub fn key_of(&self, entry: &[u8]) -> Result<String, Fault> {
        let bytes =
            entry[self.start.len()..].iter().take_while(|&&byte| byte != 0 || !self.is_raised);
        String::from_utf8(bytes.map(|byte| byte - u8::from(self.is_raised)).collect())
            .map_err(|_| schema::unreadable())
    }
}

pub fn noncurrent(bucket: BucketId, key: &str, sequence: Sequence) -> Vec<u8> {
    Table::noncurrent(bucket).entry(key, !sequence.0)
}

pub fn by_manifest(table: u8, manifest: Address) -> Vec<u8> {
    schema::by_needle(table, manifest.volume, manifest.needle)
}

pub fn part(manifest: Address, number: u16) -> Vec<u8> {
    [&by_manifest(PARTS, manifest)[..], &number.to_be_bytes()].concat()
}
