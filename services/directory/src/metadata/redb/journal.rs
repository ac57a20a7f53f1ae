//! The commits that redb's file does not have yet. One write and one sync make a group of them
//! durable, where redb would write a page or more for each key.
//!
//! There are two files. One takes new records while the other's are being checkpointed, and is then
//! written over from its start. A record is a salt (8 bytes), a sequence number (8), a length (4), the
//! changes in postcard, and a CRC32 of all that. Every method blocks.
//!
//! Invariant: a record counts only under the salt that redb's file has, which is new at each start.
//! No record of another run or another database can therefore be replayed.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::units::KIB;
use hayloft_common::protocol::encoding::{checked, with_checksum};
use hayloft_common::runtime::disk::{Disk, File, files};

use crate::metadata::groups::Changes;

const FILE_NAMES: [&str; 2] = ["metadata.journal-0", "metadata.journal-1"];
const HEADER_BYTES: usize = 20;
/// Zeros are written ahead, so that most syncs need not change the file's length.
const GROWTH_BYTES: u64 = 256 * KIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub salt: u64,
    /// Of the last record that is included.
    pub sequence: u64,
}

pub struct Journal {
    /// Each with its length. The first takes new records.
    files: [(Arc<dyn File>, u64); 2],
    end: u64,
    has_failed: bool,
    pub position: Position,
}

pub fn paths(folder: &Path) -> [PathBuf; 2] {
    FILE_NAMES.map(|name| folder.join(name))
}

#[derive(Default)]
pub struct Replayed {
    pub changes: Changes,
    /// A later record is there, and so one before it was durable and has been lost.
    pub has_gap: bool,
}

/// The sequence number, the content and the length of the record that `bytes` starts with.
fn decode(bytes: &[u8], salt: u64) -> Option<(u64, &[u8], usize)> {
    let (sequence, rest) = bytes.strip_prefix(&salt.to_le_bytes())?.split_first_chunk()?;
    let length = HEADER_BYTES + u32::from_le_bytes(*rest.first_chunk()?) as usize + 4;
    Some((u64::from_le_bytes(*sequence), &checked(bytes.get(..length)?)?[HEADER_BYTES..], length))
}

/// All that follows `position` without a gap.
pub fn replay(folder: &Path, position: Position) -> io::Result<Replayed> {
    let mut records: BTreeMap<u64, Changes> = BTreeMap::new();
    for path in paths(folder) {
        let bytes = match files().read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            bytes => bytes?,
        };
        let mut at = 0;
        while at < bytes.len() {
            let Some((sequence, content, length)) = decode(&bytes[at..], position.salt) else {
                at += 1;
                continue;
            };
            if sequence > position.sequence {
                records.insert(sequence, postcard::from_bytes(content).map_err(io::Error::other)?);
            }
            at += length;
        }
    }
    let mut replayed = Replayed::default();
    for ((sequence, changes), expected) in records.into_iter().zip(position.sequence + 1..) {
        if sequence != expected {
            return Ok(Replayed { has_gap: true, ..replayed });
        }
        replayed.changes.extend(changes);
    }
    Ok(replayed)
}

/// Once redb's file has all that they hold.
pub fn remove(folder: &Path) {
    for path in paths(folder) {
        let _ = files().remove_file(&path);
    }
}

impl Journal {
    pub fn open(folder: &dyn Disk, position: Position) -> io::Result<Self> {
        let [first, second] = FILE_NAMES.map(|name| folder.create(name));
        let files = [(first?, 0), (second?, 0)];
        folder.sync_folder()?;
        Ok(Self { files, end: 0, has_failed: false, position })
    }

    /// The bytes of records since the last switch.
    pub fn bytes(&self) -> u64 {
        self.end
    }

    /// Calls `make_room` before the file grows. After an error the record may yet be replayed, unless
    /// the next one takes its place.
    pub fn append(&mut self, changes: &Changes, make_room: impl FnOnce(u64)) -> io::Result<()> {
        let Position { salt, sequence } =
            Position { sequence: self.position.sequence + 1, ..self.position };
        let header = [&salt.to_le_bytes()[..], &sequence.to_le_bytes(), &[0; 4]].concat();
        let mut record = postcard::to_extend(changes, header).map_err(io::Error::other)?;
        let content_bytes = u32::try_from(record.len() - HEADER_BYTES).map_err(io::Error::other)?;
        record[16..HEADER_BYTES].copy_from_slice(&content_bytes.to_le_bytes());
        let mut record = with_checksum(record);
        let (file, length) = &mut self.files[0];
        let end = self.end + record.len() as u64;
        if end > *length {
            record.resize((end.next_multiple_of(GROWTH_BYTES) - self.end) as usize, 0);
            make_room(record.len() as u64);
        }
        self.has_failed = true;
        let written_end = self.end + record.len() as u64;
        file.write(self.end, &[record.into()])?;
        file.sync()?;
        *length = (*length).max(written_end);
        self.end = end;
        self.position.sequence = sequence;
        self.has_failed = false;
        Ok(())
    }

    /// Goes on in the other file, all of which must have been checkpointed.
    pub fn switch(&mut self) -> io::Result<Position> {
        // A record that failed must not stay behind, with the same number as the next.
        if self.has_failed {
            self.append(&Changes::new(), drop)?;
        }
        self.files.swap(0, 1);
        self.end = 0;
        Ok(self.position)
    }
}
