//! The segment that takes new entries.

use std::io;
use std::sync::Arc;

use hayloft_common::model::extent::{BLOCK_BYTES, Extent};
use hayloft_common::model::position::Position;
use hayloft_common::model::units::{KIB, MIB};
use hayloft_common::runtime::disk::{File, Need};

use super::inventory::{LogFile, Name};
use super::shelf::Shelf;
use crate::error::LogError;
use crate::format::entry::Entry;
use crate::format::header::{self, Header};
use crate::format::segment::{self, Scan};

/// A start reads all of the last one.
const SEGMENT_BYTES: u64 = 8 * MIB;
/// Only a segment that has ended can be removed to make room.
const FULL_DISK_SEGMENT_BYTES: u64 = 256 * KIB;
/// Zeros are written ahead, so that most syncs need not change the file's length.
const GROWTH_BYTES_MAX: u64 = 256 * KIB;

pub struct Tail {
    file: Arc<dyn File>,
    pub header: Header,
    pub last: Position,
    end: u64,
    length: u64,
}

impl Tail {
    pub fn begin(shelf: &Shelf, header: Header) -> io::Result<Self> {
        shelf.reserve.make_room(4 * BLOCK_BYTES, Need::Reclaim);
        let (file, draft) = shelf.draft()?;
        let name = Name { position: header.start, kind: header.kind };
        let written = file.write(0, &[header.encode().into()]);
        if let Err(error) = written.and_then(|()| shelf.install(&*file, &name.text())) {
            let _ = shelf.folder.remove(&draft);
            return Err(error);
        }
        let end = header::BYTES as u64;
        Ok(Self { file, header, last: header.start, end, length: end })
    }

    /// Goes by what the disk really holds. Also returns the offset of any hole.
    pub fn recover(shelf: &Shelf, header: Header) -> Result<(Self, Option<u64>), LogError> {
        let name = Name { position: header.start, kind: header.kind };
        let path = shelf.path_of(name);
        let failed = LogError::at(&path);
        let file = shelf.open(name)?;
        file.sync().and_then(|()| file.forget_cached()).map_err(&failed)?;
        let length = file.length().map_err(&failed)?;
        let start = header::BYTES as u64;
        let bytes = file.read(Extent::between(start, length)).map_err(&failed)?;
        let Scan { records, hole, remainder } =
            segment::scan(&bytes.into(), start, header.salt, header.start);
        let last = records.last().map_or(header.start, |record| record.entry.position);
        let end = records.last().map_or(start, |record| record.end);
        let mut tail = Self { file, header, last, end, length };
        if !remainder.is_empty() {
            let aside = tail.cut_off(shelf, remainder).map_err(&failed)?;
            tracing::warn!("{path:?} ends in an entry that is torn; its bytes are kept as {aside}");
        }
        Ok((tail, hole))
    }

    fn cut_off(&mut self, shelf: &Shelf, remainder: bytes::Bytes) -> io::Result<String> {
        let aside = shelf.free_name(self.as_file().name, "torn")?;
        shelf.reserve.make_room(remainder.len() as u64, Need::Reclaim);
        let (draft, _) = shelf.draft()?;
        draft.write(0, &[remainder])?;
        shelf.install(&*draft, &aside)?;
        self.file.truncate(self.end)?;
        self.length = self.end;
        self.file.sync().map(|()| aside)
    }

    pub fn as_file(&self) -> LogFile {
        let name = Name { position: self.header.start, kind: self.header.kind };
        LogFile { name, header: Some(self.header), bytes: self.end, is_damaged: false }
    }

    pub fn is_empty(&self) -> bool {
        self.last == self.header.start
    }

    pub fn records(&self, entries: &[Entry]) -> Vec<u8> {
        let mut records = Vec::new();
        for entry in entries {
            segment::push_record(&mut records, self.header.salt, entry);
        }
        records
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.end + bytes as u64 <= self.length
    }

    pub fn is_full(&self, shelf: &Shelf) -> bool {
        self.end >= SEGMENT_BYTES
            || self.end >= FULL_DISK_SEGMENT_BYTES && shelf.reserve.spare_bytes() == 0
    }

    /// Writes only zeros, so a failure leaves the log as it was.
    pub fn grow_for(&mut self, shelf: &Shelf, bytes: usize) -> io::Result<()> {
        let needed = self.end + bytes as u64;
        let length = (needed + needed.min(GROWTH_BYTES_MAX)).next_multiple_of(BLOCK_BYTES);
        shelf.reserve.make_room(length - self.length, Need::Reclaim);
        self.file.write(self.length, &[vec![0; (length - self.length) as usize].into()])?;
        self.length = length;
        Ok(())
    }

    /// After an error the records may or may not be there, and this must not be used again.
    pub fn write(&mut self, records: Vec<u8>, last: Position) -> io::Result<()> {
        assert!(self.has_room_for(records.len()), "it has grown first");
        let end = self.end + records.len() as u64;
        self.file.write(self.end, &[records.into()])?;
        self.file.sync()?;
        self.end = end;
        self.last = last;
        Ok(())
    }
}
