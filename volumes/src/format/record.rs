//! A record: header, metadata, a CRC32 for each 64 KiB of data, data, padding to 8 bytes.
//!
//! Invariants:
//! - Checks form a chain with no gap. The header's hash covers every field, one of which covers
//!   the metadata and the table of CRCs, which covers the data.
//! - A header is valid only in its own file at its own offset, so bytes that a user uploaded are
//!   never taken for a record.

use std::ops::Range;

use bytes::Bytes;
use hayloft_common::model::ids::{Alternate, Cookie, NeedleId};
use hayloft_common::model::metadata::{self, Parent};
use hayloft_common::model::needle::{Checksum, DATA_BYTES_MAX, Head, METADATA_BYTES_MAX};
use hayloft_common::model::units::{KIB, MIB, Timestamp};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{number, put_number};

pub const HEADER_BYTES: u64 = 64;
pub const ALIGNMENT: u64 = 8;
/// Leaves room for a record that wraps the remains of the largest needle.
pub const RECORD_DATA_BYTES_MAX: u64 = DATA_BYTES_MAX + MIB;
pub const RECORD_BYTES_MAX: u64 = RECORD_DATA_BYTES_MAX + MIB;

const MAGIC: &[u8; 4] = b"HAYN";
const HASHED_BYTES: usize = 56;
const CHECKED_BLOCK_BYTES: u64 = 64 * KIB;

const _: () = assert!(HASHED_BYTES as u64 + 8 == HEADER_BYTES);
const _: () = assert!(HEADER_BYTES.is_multiple_of(ALIGNMENT));
const _: () = assert!(RECORD_DATA_BYTES_MAX <= u32::MAX as u64);
const _: () = assert!(HEADER_BYTES + METADATA_BYTES_MAX + table_bytes(RECORD_DATA_BYTES_MAX) < MIB);

/// A secret of each file that goes into every header's hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Salt(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Needle = 1,
    /// Facts about needles and the volume: tombstones, the membership and so on.
    Note = 2,
    /// Skips to the next block. Its data means nothing and has no checksums.
    Pad = 3,
    /// Has no content, and says only how far the file was durable.
    Mark = 4,
    /// Damaged bytes carried through compaction: those of needle `id`, or of id 0 if unknown.
    Remains = 5,
}

const KINDS: [Kind; 5] = [Kind::Needle, Kind::Note, Kind::Pad, Kind::Mark, Kind::Remains];

impl Kind {
    pub fn name(self) -> &'static str {
        ["needle", "note", "pad", "mark", "remains"][self as usize - 1]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// The next record is of the same write, which counts whole or not at all.
    pub continues: bool,
    pub keyed: bool,
    /// The second copy of a note.
    pub copy: bool,
    pub alternate: Alternate,
    pub id: NeedleId,
    pub cookie: Cookie,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    pub data_bytes: u64,
    pub metadata_bytes: u64,
    pub checksum: Checksum,
    /// Everything below this offset was on disk before this record could be.
    pub durable_offset: u64,
}

const fn table_bytes(data_bytes: u64) -> u64 {
    4 * data_bytes.div_ceil(CHECKED_BLOCK_BYTES)
}

fn block_checksums(data: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    data.chunks(CHECKED_BLOCK_BYTES as usize).map(|block| crc32fast::hash(block).to_le_bytes())
}

/// The metadata and the table of CRCs, and the checksum of the two.
pub fn preamble(metadata: &[u8], data: &[u8]) -> (Bytes, Checksum) {
    let mut preamble = Vec::with_capacity(metadata.len() + table_bytes(data.len() as u64) as usize);
    preamble.extend_from_slice(metadata);
    preamble.extend(block_checksums(data).flatten());
    let checksum = Checksum(crc32fast::hash(&preamble));
    (preamble.into(), checksum)
}

impl Header {
    pub fn of_kind(kind: Kind) -> Self {
        Self {
            kind,
            continues: false,
            keyed: false,
            copy: false,
            alternate: Alternate::ORIGINAL,
            id: NeedleId(0),
            cookie: Cookie(0),
            created: Timestamp(0),
            expires: None,
            data_bytes: 0,
            metadata_bytes: 0,
            checksum: Checksum(0),
            durable_offset: 0,
        }
    }

    pub fn encode(&self, salt: Salt, offset: u64) -> [u8; HEADER_BYTES as usize] {
        let mut bytes = [0; HEADER_BYTES as usize];
        bytes[..4].copy_from_slice(MAGIC);
        bytes[4] = self.kind as u8;
        bytes[5] = u8::from(self.continues) | u8::from(self.keyed) << 1 | u8::from(self.copy) << 2;
        bytes[6] = self.alternate.0;
        put_number(&mut bytes[8..16], self.id.0);
        put_number(&mut bytes[16..24], self.cookie.0);
        put_number(&mut bytes[24..32], self.created.0);
        put_number(&mut bytes[32..40], self.expires.map_or(0, |expires| expires.0.max(1)));
        put_number(&mut bytes[40..44], self.data_bytes);
        put_number(&mut bytes[44..48], self.checksum.0.into());
        put_number(&mut bytes[48..54], self.durable_offset);
        put_number(&mut bytes[54..56], self.metadata_bytes);
        let hash = xxh3_64_with_seed(&bytes[..HASHED_BYTES], offset) ^ salt.0;
        put_number(&mut bytes[HASHED_BYTES..], hash);
        bytes
    }

    pub fn decode(bytes: &[u8], salt: Salt, offset: u64) -> Option<Self> {
        let (header, implied) = Self::decode_with_any_salt(bytes, offset)?;
        (implied == salt).then_some(header)
    }

    /// The header, unchecked, and the salt under which it would be valid.
    pub fn decode_with_any_salt(bytes: &[u8], offset: u64) -> Option<(Self, Salt)> {
        let bytes = bytes.first_chunk::<{ HEADER_BYTES as usize }>()?;
        if !bytes.starts_with(MAGIC) {
            return None;
        }
        let expires = number(&bytes[32..40]);
        let header = Self {
            kind: KINDS.into_iter().find(|&kind| kind as u8 == bytes[4])?,
            continues: bytes[5] & 1 != 0,
            keyed: bytes[5] & 2 != 0,
            copy: bytes[5] & 4 != 0,
            alternate: Alternate(bytes[6]),
            id: NeedleId(number(&bytes[8..16])),
            cookie: Cookie(number(&bytes[16..24])),
            created: Timestamp(number(&bytes[24..32])),
            expires: (expires != 0).then(|| Timestamp(expires).min(Timestamp::MAX)),
            data_bytes: number(&bytes[40..44]),
            checksum: Checksum(number(&bytes[44..48]) as u32),
            durable_offset: number(&bytes[48..54]),
            metadata_bytes: number(&bytes[54..56]),
        };
        let (hashed, hash) = bytes.split_at(HASHED_BYTES);
        let plausible =
            header.data_bytes <= RECORD_DATA_BYTES_MAX && header.durable_offset <= offset;
        plausible.then(|| (header, Salt(xxh3_64_with_seed(hashed, offset) ^ number(hash))))
    }

    /// Where the data starts within the record.
    pub fn data_start(&self) -> u64 {
        let table = if self.kind == Kind::Pad { 0 } else { table_bytes(self.data_bytes) };
        HEADER_BYTES + self.metadata_bytes + table
    }

    pub fn record_bytes(&self) -> u64 {
        (self.data_start() + self.data_bytes).next_multiple_of(ALIGNMENT)
    }

    fn checked_preamble<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        let preamble = record.get(HEADER_BYTES as usize..self.data_start() as usize)?;
        (crc32fast::hash(preamble) == self.checksum.0).then_some(preamble)
    }

    /// All but the data, if intact. `record` need only reach as far as [`Self::data_start`].
    pub fn head(&self, record: &Bytes) -> Option<Head> {
        let metadata = &self.checked_preamble(record)?[..self.metadata_bytes as usize];
        Some(Head {
            cookie: self.cookie,
            created: self.created,
            expires: self.expires,
            data_bytes: self.data_bytes,
            checksum: self.checksum,
            metadata: record.slice_ref(metadata),
        })
    }

    /// The manifest that a chunk names, if its metadata is intact. `body` is what follows the header.
    pub fn parent(&self, body: &[u8]) -> Option<Parent> {
        let preamble = body.get(..(self.data_start() - HEADER_BYTES) as usize)?;
        let parent = metadata::parent(&preamble[..self.metadata_bytes as usize])?;
        (self.kind == Kind::Needle && crc32fast::hash(preamble) == self.checksum.0)
            .then_some(parent)
    }

    /// The least stretch of the data that has checksums of its own and holds `range`.
    pub fn blocks_around(&self, range: &Range<u64>) -> Range<u64> {
        let start = range.start / CHECKED_BLOCK_BYTES * CHECKED_BLOCK_BYTES;
        start..range.end.next_multiple_of(CHECKED_BLOCK_BYTES).min(self.data_bytes)
    }

    /// Whether `data` is exactly those blocks. `record` need only reach [`Self::data_start`].
    pub fn are_blocks_intact(&self, record: &[u8], blocks: &Range<u64>, data: &[u8]) -> bool {
        let Some(preamble) = self.checked_preamble(record) else { return false };
        let table = preamble[self.metadata_bytes as usize..].as_chunks().0.iter().copied();
        let table = table.skip((blocks.start / CHECKED_BLOCK_BYTES) as usize);
        data.len() as u64 == blocks.end - blocks.start
            && block_checksums(data).zip(table).all(|(found, stored)| found == stored)
    }

    /// The data, if the whole record is there and intact.
    pub fn data(&self, record: &Bytes) -> Option<Bytes> {
        let padded = record.get(self.data_start() as usize..self.record_bytes() as usize)?;
        let data = &padded[..self.data_bytes as usize];
        let intact = self.kind == Kind::Pad || {
            let table = &self.checked_preamble(record)?[self.metadata_bytes as usize..];
            block_checksums(data).eq(table.as_chunks().0.iter().copied())
        };
        intact.then(|| record.slice_ref(data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_is_checked_and_a_record_is_valid_only_in_place() {
        let metadata = b"metadata";
        let data = vec![7; 65_536 + 8];
        let (preamble, checksum) = preamble(metadata, &data);
        let metadata_bytes = metadata.len() as u64;
        let data_bytes = data.len() as u64;
        let header =
            Header { metadata_bytes, data_bytes, checksum, ..Header::of_kind(Kind::Needle) };
        let offset = 40 << 30;
        let record = [&header.encode(Salt(1), offset)[..], &preamble, &data].concat();
        let read = |record: &[u8], salt, offset| {
            Header::decode(record, salt, offset)?.data(&Bytes::copy_from_slice(record))
        };

        assert_eq!(read(&record, Salt(1), offset).unwrap(), data);
        assert_eq!(read(&record, Salt(2), offset), None);
        assert_eq!(read(&record, Salt(1), offset + 8), None);
        for bit in (0..800).chain(record.len() * 8 - 80..record.len() * 8) {
            let mut flipped = record.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(read(&flipped, Salt(1), offset), None, "bit {bit}");
        }
    }
}
