//! Reading entries back.

use std::io;

use hayloft_common::model::extent::Extent;
use hayloft_common::model::position::{Index, Position};

use super::LogFolder;
use super::inventory::LogFile;
use crate::error::LogError;
use crate::format::entry::Entry;
use crate::format::header;
use crate::format::segment::{self, Record};

const BOOKMARKS_MAX: usize = 16;

/// Where a reader has stopped, so that it need not start at the top of the segment again.
#[derive(Clone, Copy)]
pub struct Bookmark {
    salt: u64,
    position: Position,
    offset: u64,
}

impl LogFolder {
    /// The entries that follow `after` with no gap, from one segment and up to the index `until`. They
    /// stop once they have `bytes_max`. There are none if this log does not go on from there.
    pub fn entries_after(
        &self,
        after: Position,
        until: Index,
        bytes_max: usize,
    ) -> Result<Vec<Entry>, LogError> {
        let inventory = self.inventory.lock();
        let until = until.min(inventory.end.unwrap_or_default().index);
        let first = inventory.segments_from(after.index).first().copied();
        drop(inventory);
        let has_it = |file: &LogFile| file.name.position.index <= after.index;
        let Some(file) = first.filter(has_it).filter(|_| after.index < until) else {
            return Ok(Vec::new());
        };
        let Some(salt) = file.header.map(|header| header.salt) else { return Ok(Vec::new()) };

        let top = Bookmark { salt, position: file.name.position, offset: header::BYTES as u64 };
        let is_its_own = |it: &&Bookmark| it.salt == salt && it.position == after;
        let from = self.bookmarks.lock().iter().find(is_its_own).copied().unwrap_or(top);
        let records = self.records_from(file, from)?;
        let mut entries = Vec::new();
        let mut stop = Bookmark { position: after, ..from };
        let mut bytes = 0;
        for Record { entry, end } in records {
            if entry.position.index <= after.index {
                continue;
            }
            if entry.previous != stop.position || entry.position.index > until || bytes >= bytes_max
            {
                break;
            }
            stop = Bookmark { salt, position: entry.position, offset: end };
            bytes += entry.bytes().len();
            entries.push(entry);
        }
        if !entries.is_empty() {
            let mut bookmarks = self.bookmarks.lock();
            bookmarks.push_front(stop);
            bookmarks.truncate(BOOKMARKS_MAX);
        }
        Ok(entries)
    }

    fn records_from(&self, file: LogFile, from: Bookmark) -> Result<Vec<Record>, LogError> {
        let path = self.shelf.path_of(file.name);
        let extent = Extent::between(from.offset, file.bytes);
        let bytes = match self.shelf.folder.open(&file.name.text()).and_then(|it| it.read(extent)) {
            // It may have been trimmed meanwhile, and is otherwise missed by the scrub.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            bytes => bytes.map_err(LogError::at(&path))?,
        };
        let scan = segment::scan(&bytes.into(), from.offset, from.salt, from.position);
        if let Some(offset) = self.flaw_in(file, &scan, from.position) {
            self.note_damage(file.name, &LogError::Damaged { path, offset });
        }
        Ok(scan.records)
    }

    /// For a scan from `from` to the end that `file` had.
    pub(super) fn flaw_in(
        &self,
        file: LogFile,
        scan: &segment::Scan,
        from: Position,
    ) -> Option<u64> {
        let last = scan.records.last();
        let end = last.map_or(header::BYTES as u64, |record| record.end);
        let last = last.map_or(from, |record| record.entry.position);
        let inventory = self.inventory.lock();
        let is_short = match inventory.segments_from(file.name.position.index) {
            [this, ..] if this.name != file.name || this.bytes != file.bytes => false,
            [_, next, ..] => {
                let follows = next.header.is_some_and(|it| it.earlier == Some(file.name.position));
                follows && next.name.position != last
            }
            _ => inventory.end != Some(last),
        };
        scan.hole.or((is_short || !scan.remainder.is_empty()).then_some(end))
    }
}
