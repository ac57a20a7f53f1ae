//! The copy of its log that a Directory which runs apart keeps on a Store.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::ids::NodeId;
use crate::model::position::Position;

/// Rises with each recovery of the catalog. A log of an earlier one has been made up for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// A request for a Store's copy. One of an earlier generation than the copy's changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ToLog<T> {
    /// Another Store may have taken over the address that this one had.
    pub node: NodeId,
    pub generation: Generation,
    pub what: T,
}

/// How far a copy has come. Of two, the greater is the later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogMark {
    pub generation: Generation,
    pub head: Position,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogReport {
    pub mark: LogMark,
    pub snapshot: Option<Position>,
    /// It is enough to make the database as of its head.
    pub is_whole: bool,
    pub wants_snapshot: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotPart {
    /// With whether the Directory has found a log there, of its own history.
    Begin {
        follows_log: bool,
    },
    Bytes {
        offset: u64,
        bytes: Bytes,
    },
    End,
}

/// What the Directory has a Store do with its copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LogOrder {
    /// Remove the entries that have been kept for that long, and that its snapshot covers.
    Trim(Duration),
    /// Nothing is taken unless the first follows its head.
    Append(Vec<Bytes>),
    /// The number tells one snapshot's parts from another's.
    Snapshot(u64, SnapshotPart),
    /// Remove it if it ends there, since the database has all that it has.
    Remove(Position),
    /// Likewise, but keep its files.
    SetAside(Position),
}
