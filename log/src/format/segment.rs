//! After its header a segment has records, and then zeros. A record is the file's salt, the length
//! of an entry (4 bytes), its hash (8) and the entry.

use bytes::Bytes;
use hayloft_common::model::position::Position;

use super::entry::Entry;
use super::{take_u32, take_u64};

const FRAME_BYTES: usize = 20;

pub fn push_record(bytes: &mut Vec<u8>, salt: u64, entry: &Entry) {
    bytes.extend(salt.to_le_bytes());
    bytes.extend((entry.bytes().len() as u32).to_le_bytes());
    bytes.extend(entry.position.hash.0.to_le_bytes());
    bytes.extend_from_slice(entry.bytes());
}

/// An intact entry, and the offset that follows its record.
#[derive(Clone, Debug)]
pub struct Record {
    pub entry: Entry,
    pub end: u64,
}

/// All that can be read of a part of a segment.
#[derive(Debug, Default)]
pub struct Scan {
    pub records: Vec<Record>,
    /// The first place where bad bytes or a missing entry come before a later one.
    pub hole: Option<u64>,
    /// What follows the last record, without the zeros at its end.
    pub remainder: Bytes,
}

fn entry_at(bytes: &Bytes, at: usize, salt: u64) -> Option<Entry> {
    let mut rest = bytes.get(at..)?.strip_prefix(&salt.to_le_bytes())?;
    let entry_bytes = take_u32(&mut rest)? as usize;
    let hash = take_u64(&mut rest)?;
    let entry = Entry::parse(bytes.slice_ref(rest.get(..entry_bytes)?)).ok()?;
    (entry.position.hash.0 == hash).then_some(entry)
}

/// `bytes` start at `offset`, with what follows the entry at `last`.
pub fn scan(bytes: &Bytes, offset: u64, salt: u64, mut last: Position) -> Scan {
    let marker = salt.to_le_bytes();
    let finder = memchr::memmem::Finder::new(&marker);
    let mut scan = Scan::default();
    let mut end = 0;
    let mut from = 0;
    while let Some(at) = finder.find(&bytes[from..]).map(|skipped| from + skipped) {
        let is_later = |entry: &Entry| entry.position.index > last.index;
        let Some(entry) = entry_at(bytes, at, salt).filter(is_later) else {
            from = at + 1;
            continue;
        };
        if at != end || entry.previous != last {
            scan.hole.get_or_insert(offset + end as u64);
        }
        last = entry.position;
        end = at + FRAME_BYTES + entry.bytes().len();
        from = end;
        scan.records.push(Record { entry, end: offset + end as u64 });
    }
    let remainder_bytes = bytes[end..].iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1);
    scan.remainder = bytes.slice(end..end + remainder_bytes);
    scan
}
