//! The commits that a redb file of 0.2.0 does not have yet, in two files beside it.
//!
//! A record is a salt (8 bytes), a sequence number (8), a length (4), the changes in postcard, and a CRC32
//! of all that. It counts only under the salt that redb's file has. All of this blocks.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use hayloft_common::protocol::encoding::checked;
use hayloft_common::runtime::disk::{Disk, files};
use hayloft_log::Changes;

const FILE_NAMES: [&str; 2] = ["metadata.journal-0", "metadata.journal-1"];
const HEADER_BYTES: usize = 20;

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

/// All that follows the record numbered `last` without a gap.
pub fn replay(folder: &Path, salt: u64, last: u64) -> io::Result<Replayed> {
    let mut records: BTreeMap<u64, Changes> = BTreeMap::new();
    for path in paths(folder) {
        let bytes = match files().read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            bytes => bytes?,
        };
        let mut at = 0;
        while at < bytes.len() {
            let Some((sequence, content, length)) = decode(&bytes[at..], salt) else {
                at += 1;
                continue;
            };
            if sequence > last {
                records.insert(sequence, postcard::from_bytes(content).map_err(io::Error::other)?);
            }
            at += length;
        }
    }
    let mut replayed = Replayed::default();
    for ((sequence, changes), expected) in records.into_iter().zip(last + 1..) {
        if sequence != expected {
            return Ok(Replayed { has_gap: true, ..replayed });
        }
        replayed.changes.extend(changes);
    }
    Ok(replayed)
}

/// Once redb's file has all that they hold.
pub fn remove(folder: &dyn Disk) {
    for name in FILE_NAMES {
        let _ = folder.remove(name);
    }
}
