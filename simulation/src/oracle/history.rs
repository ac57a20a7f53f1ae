//! What was asked of one name, and what came back.

use std::fmt;

use super::photos::Photo;
use crate::world::clock::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    Photo(Photo),
    Marker(Photo),
}

impl Version {
    pub fn photo(self) -> Option<Photo> {
        match self {
            Self::Photo(photo) => Some(photo),
            Self::Marker(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    None,
    Absent,
    Is(Photo),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Put(Photo, Condition),
    /// Where there are versions, it leaves that marker.
    Delete {
        marker: Photo,
        condition: Condition,
    },
    /// By its address, or its version's id.
    Remove {
        version: Version,
        is_purge: bool,
    },
    Restore(Photo),
    /// Of the name's photos.
    EmptyTrash,
    Read,
    /// All the versions.
    List,
    /// A rebuild may give the name that version, whose write was in doubt.
    Adopt(Version),
    /// A salvage may end a token or an S3 key.
    Forget,
}

impl Request {
    /// The one that it would add to a name that keeps versions.
    pub fn version(self) -> Option<Version> {
        match self {
            Self::Put(photo, _) | Self::Restore(photo) => Some(Version::Photo(photo)),
            Self::Delete { marker, .. } => Some(Version::Marker(marker)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It may take effect at any time from its start, or never.
    Unknown,
    Done,
    /// It has changed nothing, and shows nothing.
    Refused,
    ConditionFailed,
    Saw(Option<Photo>),
    Listed {
        /// The oldest first, with `None` for a marker.
        shown: Vec<Option<Photo>>,
        /// The docs let the version of a write that is under way appear later, beneath others.
        unfinished: Vec<Version>,
    },
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub request: Request,
    pub outcome: Outcome,
    /// For a read that may be out of date, the earliest moment that it may show.
    pub began: Moment,
    /// When the answer came, or the client gave up.
    pub ended: Moment,
    /// Which way it went, for whoever reads a failure.
    pub route: String,
}

impl Operation {
    pub fn is_unknown(&self) -> bool {
        self.outcome == Outcome::Unknown
    }

    pub fn is_read(&self) -> bool {
        matches!(self.request, Request::Read | Request::List)
    }

    pub fn may_have_had_effect(&self) -> bool {
        !self.is_read() && matches!(self.outcome, Outcome::Unknown | Outcome::Done)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { request, outcome, route, .. } = self;
        let began = self.began.as_secs_f64();
        let ended = self.ended.as_secs_f64();
        write!(formatter, "{began:10.4} ..{ended:10.4}  {request:?} -> {outcome:?}  [{route}]")
    }
}
