//! Which files a log's folder has, and what follows from that.

use std::time::Duration;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::{Index, Position};
use hayloft_common::model::units::{MIB, Timestamp};

use crate::format::header::{Header, Kind};

/// A small catalog is not written out again for every few entries.
const BYTES_BETWEEN_SNAPSHOTS_MIN: u64 = 32 * MIB;

/// A segment is named by the position before its first entry, and a snapshot by its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub position: Position,
    pub kind: Kind,
}

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        let (position, kind) = match text.split_once('.')? {
            (position, "log") => (position, Kind::Segment),
            (position, "snapshot") => (position, Kind::Snapshot),
            _ => return None,
        };
        Some(Self { position: position.parse().ok()?, kind })
    }

    pub fn text(self) -> String {
        match self.kind {
            Kind::Segment => format!("{}.log", self.position),
            Kind::Snapshot => format!("{}.snapshot", self.position),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct LogFile {
    pub name: Name,
    /// Missing if it is damaged.
    pub header: Option<Header>,
    pub bytes: u64,
    pub is_damaged: bool,
}

impl LogFile {
    pub fn sound_header(&self) -> Option<Header> {
        self.header.filter(|_| !self.is_damaged)
    }
}

/// What a folder has, in brief.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outline {
    pub cluster: Option<ClusterId>,
    /// The last position that it has. Missing if it has no file.
    pub head: Option<Position>,
    /// The latest that is not known to be damaged.
    pub snapshot: Option<Position>,
    /// Its files alone are enough to make the database as of `head`.
    pub is_whole: bool,
    /// Entries may have followed `head`, in a file that cannot be read.
    pub has_unreadable_end: bool,
    /// The most that its next snapshot can take.
    pub next_snapshot_bytes: u64,
}

/// Each list is in order.
#[derive(Debug, Default)]
pub struct Inventory {
    pub segments: Vec<LogFile>,
    pub snapshots: Vec<LogFile>,
    /// Of the last entry in the last segment.
    pub end: Option<Position>,
}

impl Inventory {
    fn list(&mut self, kind: Kind) -> &mut Vec<LogFile> {
        match kind {
            Kind::Segment => &mut self.segments,
            Kind::Snapshot => &mut self.snapshots,
        }
    }

    pub fn add(&mut self, file: LogFile) {
        let list = self.list(file.name.kind);
        match list.binary_search_by_key(&file.name, |it| it.name) {
            Ok(at) => list[at] = file,
            Err(at) => list.insert(at, file),
        }
    }

    pub fn find(&mut self, name: Name) -> Option<&mut LogFile> {
        let list = self.list(name.kind);
        let at = list.binary_search_by_key(&name, |it| it.name).ok()?;
        Some(&mut list[at])
    }

    pub fn forget(&mut self, name: Name) {
        self.list(name.kind).retain(|file| file.name != name);
    }

    pub fn all(&self) -> impl Iterator<Item = &LogFile> {
        self.snapshots.iter().chain(&self.segments)
    }

    pub fn snapshot(&self) -> Option<&LogFile> {
        self.snapshots.iter().rfind(|file| !file.is_damaged)
    }

    pub fn head(&self) -> Option<Position> {
        self.end.max(self.snapshots.last().map(|file| file.name.position))
    }

    /// The last segment that starts at or before `index`, and all that follow it.
    pub fn segments_from(&self, index: Index) -> &[LogFile] {
        let later = self.segments.partition_point(|file| file.name.position.index <= index);
        &self.segments[later.saturating_sub(1)..]
    }

    fn base(&self) -> Position {
        self.snapshot().map_or(Position::START, |file| file.name.position)
    }

    /// Those that may have entries which the snapshot lacks.
    fn uncovered(&self) -> &[LogFile] {
        self.segments_from(self.base().index)
    }

    fn is_whole(&self) -> bool {
        let base = self.base();
        let uncovered = self.uncovered();
        let reaches_back = |first: &LogFile| match self.snapshot() {
            Some(_) => first.name.position.index <= base.index,
            None => first.name.position == Position::START,
        };
        let is_joined = |[one, next]: &[LogFile; 2]| {
            next.header.is_some_and(|header| header.earlier == Some(one.name.position))
        };
        let is_unbroken = uncovered.first().is_some_and(reaches_back)
            && uncovered.iter().all(|file| !file.is_damaged)
            && uncovered.array_windows().all(is_joined)
            && self.end == self.head();
        is_unbroken || self.snapshot().is_some() && self.head() == Some(base)
    }

    fn uncovered_bytes(&self) -> u64 {
        self.uncovered().iter().map(|file| file.bytes).sum()
    }

    pub fn outline(&self) -> Outline {
        let headers = self.all().filter_map(|file| Some((file.name, file.header?)));
        Outline {
            cluster: headers.max_by_key(|&(name, _)| name).map(|(_, header)| header.cluster),
            head: self.head(),
            snapshot: self.snapshot().map(|file| file.name.position),
            is_whole: self.is_whole(),
            has_unreadable_end: self.segments.last().is_some_and(|file| file.header.is_none()),
            next_snapshot_bytes: self.snapshot().map_or(0, |it| it.bytes) + self.uncovered_bytes(),
        }
    }

    /// A snapshot is begun in a new segment, so an entry there may have removed a row that it has.
    pub fn is_snapshot_due(&self, kept_for: Duration) -> bool {
        if !self.is_whole() || self.all().any(|file| file.is_damaged && !self.is_covered(file)) {
            return true;
        }
        let snapshot_bytes = self.snapshot().map_or(0, |file| file.bytes);
        let first = self.uncovered().first().and_then(|file| file.header);
        let is_aged = |first: Header| Some(first.start) < self.end && is_older(first, kept_for);
        first.is_some_and(is_aged)
            || self.uncovered_bytes() > snapshot_bytes.max(BYTES_BETWEEN_SNAPSHOTS_MIN)
    }

    /// Whether the snapshot makes this file needless for making the database.
    pub fn is_covered(&self, file: &LogFile) -> bool {
        let Some(snapshot) = self.snapshot() else { return false };
        match file.name.kind {
            Kind::Snapshot => file.name < snapshot.name,
            Kind::Segment => self.uncovered().first().is_some_and(|first| file.name < first.name),
        }
    }
}

/// A clock that has been set back does not keep a file for good.
pub fn is_older(header: Header, age: Duration) -> bool {
    let now = Timestamp::now();
    now.since(header.created).max(header.created.since(now)) > age
}
