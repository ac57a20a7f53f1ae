//! The name that an application gives a photo.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::model::fault::{Code, Fault};
use crate::model::ids::Cookie;

const KEY_BYTES_MAX: usize = 1024;

/// Everything but RFC 3986's unreserved characters.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Key(String);

impl Key {
    /// Parses the part of a request's path after `/photos/`.
    pub fn from_path(encoded: &str) -> Result<Self, Fault> {
        let bad = |detail: &str| Fault::new(Code::BadKey, detail);
        let is_escape = |after: &str| {
            after.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
        };
        if !encoded.split('%').skip(1).all(is_escape) {
            return Err(bad("the key has a % without two hex digits; write a percent sign as %25"));
        }
        let decoded = percent_decode_str(encoded).decode_utf8();
        decoded.map_err(|_| bad("the key is not UTF-8 after percent-decoding"))?.parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The path that writes it.
    pub fn path(&self) -> String {
        format!("/photos/{}", utf8_percent_encode(&self.0, RESERVED_IN_PATH))
    }

    /// The path and query that read it.
    pub fn url(&self, cookie: Cookie) -> String {
        format!("{}?cookie={cookie}", self.path())
    }
}

impl TryFrom<String> for Key {
    type Error = Fault;

    fn try_from(text: String) -> Result<Self, Fault> {
        let problem = if text.is_empty() || text.len() > KEY_BYTES_MAX {
            format!("a key is 1 to {KEY_BYTES_MAX} bytes, and this one is {}", text.len())
        } else if text.chars().any(char::is_control) {
            "a key cannot hold control characters".to_owned()
        } else if text.split('/').any(|segment| matches!(segment, "." | "..")) {
            "a key cannot have a . or .. segment, since clients and proxies remove them".to_owned()
        } else {
            return Ok(Self(text));
        };
        Err(Fault::new(Code::BadKey, problem))
    }
}

impl FromStr for Key {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A set of keys of its own. Every key is in the default one today.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Namespace(pub u32);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_survive_their_own_path() {
        for text in ["a", "a//b/", "/a", "a+b c", "100%", "猫?#&.jpg", "...", "a\\b", ".a/b."] {
            let key: Key = text.parse().unwrap();
            assert_eq!(Key::from_path(&key.path()["/photos/".len()..]).unwrap(), key);
        }
    }

    #[test]
    fn malformed_keys_are_refused() {
        let long = "k".repeat(1025);
        for bad in ["", ".", "a/../b", "a/%2e", "a%00", "a%0a", "%c2%85", "%ff", "5%", "%zz", &long]
        {
            assert_eq!(Key::from_path(bad).unwrap_err().code, Code::BadKey, "{bad:?}");
        }
    }
}
