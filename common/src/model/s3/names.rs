//! The names of buckets, objects and versions.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::fault::{Code, Fault};
use crate::model::ids::Sequence;
use crate::model::key::Key;

/// The bucket that holds the native keys.
pub const PHOTOS: &str = "photos";
/// The user who may do anything but break a lock.
pub const ROOT: &str = "root";
/// Owns what is uploaded with no signature. It is no valid name for a user.
pub const ANONYMOUS: &str = "*anonymous";
const KEY_BYTES_MAX: usize = 1024;

/// Any 1 to 1,024 bytes of UTF-8. Unlike a native key, it may hold `..` and control characters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectKey(String);

impl ObjectKey {
    pub fn new(text: String) -> Result<Self, Fault> {
        if !(1..=KEY_BYTES_MAX).contains(&text.len()) {
            return Err(Fault::new(
                Code::BadKey,
                format!("a key is 1 to {KEY_BYTES_MAX} bytes, and this one is {}", text.len()),
            ));
        }
        Ok(Self(text))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&Key> for ObjectKey {
    fn from(key: &Key) -> Self {
        Self(key.as_str().to_owned())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionId {
    /// What was written while versioning was off or suspended. A key has one at most.
    Null,
    Of(Sequence),
}

impl fmt::Display for VersionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => formatter.write_str("null"),
            Self::Of(sequence) => sequence.fmt(formatter),
        }
    }
}

impl FromStr for VersionId {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        if text == "null" { Ok(Self::Null) } else { text.parse().map(Self::Of) }
    }
}

pub fn check_bucket_name(name: &str) -> Result<(), Fault> {
    let is_label = |label: &str| {
        let is_plain =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        !label.is_empty()
            && label.bytes().all(is_plain)
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    if (3..=63).contains(&name.len())
        && name.split('.').all(is_label)
        && name.parse::<Ipv4Addr>().is_err()
    {
        return Ok(());
    }
    Err(Fault::bad_request(
        "a bucket's name is 3 to 63 lower-case letters, digits, dots and hyphens, as in a host's name, and is not an IP address",
    ))
}
