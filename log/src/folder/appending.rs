//! Adding entries at the end.

use std::io;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::Position;

use super::LogFolder;
use super::inventory::Name;
use super::tail::Tail;
use crate::error::{LogError, is_lack_of_room};
use crate::format::entry::Entry;
use crate::format::header::{Header, Kind};

pub enum Writer {
    Open(Tail),
    NeedsSegment,
    /// Also after a failure, when only opening the folder again shows what the disk has.
    Closed,
}

impl LogFolder {
    fn does_not_follow(&self, expected: Position) -> LogError {
        LogError::DoesNotFollow { path: self.path().to_owned(), expected }
    }

    /// Goes on from `position`, with a gap if the log ends sooner. The caller has shown that all which
    /// the folder has is in the past of that.
    pub fn go_on_from(&self, cluster: ClusterId, position: Position) -> Result<(), LogError> {
        let mut writer = self.writer.lock();
        let head = self.inventory.lock().head();
        if head.is_some_and(|head| head != position && head.index >= position.index) {
            return Err(self.does_not_follow(position));
        }
        if self.can_take(&writer, cluster, position) {
            return Ok(());
        }
        self.begin_segment(&mut writer, cluster, position)
    }

    /// Each entry must follow the one before, and the first must follow the head.
    pub fn append(&self, cluster: ClusterId, entries: &[Entry]) -> Result<(), LogError> {
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return Ok(()) };
        let mut writer = self.writer.lock();
        let head = self.inventory.lock().head().unwrap_or(Position::START);
        let is_chain = entries.array_windows().all(|[one, next]| next.previous == one.position);
        if first.previous != head || !is_chain {
            return Err(self.does_not_follow(first.previous));
        }
        if !self.can_take(&writer, cluster, head) {
            self.begin_segment(&mut writer, cluster, head)?;
        }
        let records = self.make_room(&mut writer, entries)?;
        let tail = self.tail(&mut writer)?;
        if let Err(error) = tail.write(records, last.position) {
            *writer = Writer::Closed;
            return Err(self.shelf.failed()(error));
        }
        let mut inventory = self.inventory.lock();
        inventory.end = Some(last.position);
        let written = tail.as_file();
        if let Some(file) = inventory.find(written.name) {
            file.bytes = written.bytes;
        }
        Ok(())
    }

    /// Has later entries go to a new segment.
    pub fn end_segment(&self) -> Result<(), LogError> {
        let mut writer = self.writer.lock();
        let outline = self.outline();
        let Some((cluster, head)) = outline.cluster.zip(outline.head) else { return Ok(()) };
        let is_empty = matches!(&*writer, Writer::Open(tail) if tail.is_empty());
        if is_empty && self.can_take(&writer, cluster, head) {
            return Ok(());
        }
        self.begin_segment(&mut writer, cluster, head)
    }

    fn can_take(&self, writer: &Writer, cluster: ClusterId, head: Position) -> bool {
        let Writer::Open(tail) = writer else { return false };
        let mut inventory = self.inventory.lock();
        let is_sound = inventory.find(tail.as_file().name).is_some_and(|file| !file.is_damaged);
        is_sound && tail.last == head && tail.header.cluster == cluster
    }

    fn tail<'a>(&self, writer: &'a mut Writer) -> Result<&'a mut Tail, LogError> {
        match writer {
            Writer::Open(tail) => Ok(tail),
            _ => Err(self.closed()),
        }
    }

    fn closed(&self) -> LogError {
        self.shelf.failed()(io::Error::other("the log is closed"))
    }

    /// Returns the records for which it has made room.
    fn make_room(&self, writer: &mut Writer, entries: &[Entry]) -> Result<Vec<u8>, LogError> {
        let mut tail = self.tail(writer)?;
        let mut records = tail.records(entries);
        if tail.has_room_for(records.len()) {
            return Ok(records);
        }
        if tail.is_full(&self.shelf) {
            let cluster = tail.header.cluster;
            let last = tail.last;
            self.begin_segment(writer, cluster, last)?;
            tail = self.tail(writer)?;
            records = tail.records(entries);
        }
        self.with_room(|| tail.grow_for(&self.shelf, records.len()))?;
        Ok(records)
    }

    /// Gives up what it can for as long as the work finds the disk full.
    fn with_room<T>(&self, mut work: impl FnMut() -> io::Result<T>) -> Result<T, LogError> {
        loop {
            match work() {
                Err(error) if is_lack_of_room(&error) => {
                    if !self.shed() {
                        return Err(LogError::Full(self.path().to_owned()));
                    }
                }
                outcome => return outcome.map_err(self.shelf.failed()),
            }
        }
    }

    fn begin_segment(
        &self,
        writer: &mut Writer,
        cluster: ClusterId,
        start: Position,
    ) -> Result<(), LogError> {
        if matches!(writer, Writer::Closed) {
            return Err(self.closed());
        }
        let name = Name { position: start, kind: Kind::Segment };
        let mut inventory = self.inventory.lock();
        let namesake = inventory.find(name).copied();
        let last = inventory.segments.last().filter(|_| inventory.end == Some(start));
        let earlier = match namesake {
            Some(empty) => empty.header.and_then(|header| header.earlier),
            None => last.map(|file| file.name.position),
        };
        drop(inventory);

        // A failure may leave the new file there, and the old one must then take nothing more.
        *writer = Writer::NeedsSegment;
        if namesake.is_some_and(|file| file.is_damaged) {
            self.set_aside(name).map_err(self.shelf.failed())?;
        }
        let header = Header { earlier, ..Header::new(Kind::Segment, cluster, start) };
        let tail = self.with_room(|| Tail::begin(&self.shelf, header))?;
        let mut inventory = self.inventory.lock();
        inventory.add(tail.as_file());
        inventory.end = Some(start);
        *writer = Writer::Open(tail);
        Ok(())
    }
}
