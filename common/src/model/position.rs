//! Places in the Directory's log.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::fault::Fault;
use crate::model::ids::random_u64;

/// Counts the entries, with no gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Index(pub u64);

impl Index {
    pub const MAX: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A stretch of entries that one run wrote to one set of folders. It is random, so none repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term(pub u64);

impl Term {
    pub fn random() -> Self {
        Self(random_u64().max(1))
    }
}

/// Of an entry, which has that of the one before in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryHash(pub u64);

/// Names an entry, and with it all that came before. Their order means something only within one history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub index: Index,
    pub term: Term,
    pub hash: EntryHash,
}

impl Position {
    /// Before the first entry of any log.
    pub const START: Self = Self { index: Index(0), term: Term(0), hash: EntryHash(0) };
    pub const BYTES: usize = 24;

    /// For rows that no log has led to, such as those of an earlier release.
    pub fn new_origin() -> Self {
        Self { index: Index(0), term: Term::random(), hash: EntryHash(random_u64()) }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let words = [self.index.0, self.term.0, self.hash.0].map(u64::to_le_bytes);
        words.as_flattened().try_into().expect("it has three words")
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&[index, term, hash], []) = bytes.as_chunks() else { return None };
        Some(Self {
            index: Index(u64::from_le_bytes(index)),
            term: Term(u64::from_le_bytes(term)),
            hash: EntryHash(u64::from_le_bytes(hash)),
        })
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:012}-{:016x}-{:016x}", self.index.0, self.term.0, self.hash.0)
    }
}

impl FromStr for Position {
    type Err = Fault;

    /// Takes only what [`fmt::Display`] gives.
    fn from_str(text: &str) -> Result<Self, Fault> {
        let parse = || {
            let (index, rest) = text.split_once('-')?;
            let (term, hash) = rest.split_once('-')?;
            Some(Self {
                index: Index(index.parse().ok()?),
                term: Term(u64::from_str_radix(term, 16).ok()?),
                hash: EntryHash(u64::from_str_radix(hash, 16).ok()?),
            })
        };
        let position = parse().filter(|position| position.to_string() == text);
        position.ok_or_else(|| Fault::bad_request("that is no position in a log"))
    }
}
