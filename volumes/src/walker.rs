//! Reads a volume file from one record to the next, past the page cache and past any damage.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::units::MIB;

use crate::error::Result;
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note;
use crate::format::record::{ALIGNMENT, HEADER_BYTES, Header, Kind, Salt};
use crate::format::superblock::COPY_OFFSETS;
use crate::index::Record;
use hayloft_common::runtime::disk::File;

const WINDOW_BYTES: u64 = MIB;
const READ_TRIES: usize = 3;
/// If the superblocks will not read either, it is the disk that has failed and not its needles.
const UNREADABLE_BLOCKS_PER_CHECK: u32 = 16;

pub enum Found {
    /// A valid header, and the record's bytes, which may be damaged.
    Record(Record, Bytes),
    /// Bytes with no valid header, up to the next one.
    Gap(Extent),
}

impl Found {
    pub fn extent(&self) -> Extent {
        match self {
            Self::Record(record, _) => record.extent(),
            Self::Gap(gap) => *gap,
        }
    }
}

/// All that a walk needs of a file.
pub trait ReadDirect: Send + Sync {
    fn read_direct(&self, extent: Extent) -> std::io::Result<Vec<u8>>;
}

struct Whole(Arc<dyn File>);

impl ReadDirect for Whole {
    fn read_direct(&self, extent: Extent) -> std::io::Result<Vec<u8>> {
        self.0.read_direct(extent)
    }
}

pub struct Walker {
    file: Arc<dyn ReadDirect>,
    salt: Salt,
    pub position: u64,
    window: Bytes,
    window_start: u64,
    pub unreadable: Unreadable,
}

impl Walker {
    pub fn new(file: Arc<dyn File>, salt: Salt, position: u64) -> Self {
        Self::over(Arc::new(Whole(file)), salt, position)
    }

    pub fn over(file: Arc<dyn ReadDirect>, salt: Salt, position: u64) -> Self {
        let window = Bytes::new();
        Self { file, salt, position, window, window_start: 0, unreadable: Unreadable::default() }
    }

    /// What comes next below `limit`.
    pub fn next(&mut self, limit: u64) -> Result<Option<Found>> {
        let offset = self.position;
        if offset >= limit {
            return Ok(None);
        }
        let Some(header) = self.header_at(offset, limit)? else {
            let salt = self.salt;
            let is_header = |bytes: &[u8], at: u64| Header::decode(bytes, salt, at).is_some();
            let resume = self.search(offset + ALIGNMENT, limit, is_header)?;
            self.position = resume.unwrap_or(limit.next_multiple_of(ALIGNMENT));
            return Ok(Some(Found::Gap(Extent::between(offset, self.position))));
        };
        let extent = Extent { offset, bytes: header.record_bytes() };
        let bytes = self.bytes(extent, limit)?;
        let facts = header.data(&bytes).and_then(|data| match header.kind {
            Kind::Note => note::decode(&data),
            _ => Some(Vec::new()),
        });
        self.position = extent.end();
        let parent = header.parent(&bytes[HEADER_BYTES as usize..]);
        let intact = facts.is_some();
        let facts = facts.unwrap_or_default();
        let record = Record { offset, header, intact, facts, parent };
        Ok(Some(Found::Record(record, bytes)))
    }

    fn header_at(&mut self, offset: u64, limit: u64) -> Result<Option<Header>> {
        let bytes = self.bytes(Extent { offset, bytes: HEADER_BYTES }, limit)?;
        Ok(Header::decode(&bytes, self.salt, offset))
    }

    /// The first aligned offset from `start` whose bytes satisfy `is_wanted`.
    pub fn search(
        &mut self,
        mut start: u64,
        limit: u64,
        is_wanted: impl Fn(&[u8], u64) -> bool,
    ) -> Result<Option<u64>> {
        const STRIDE_BYTES: u64 = 16 * BLOCK_BYTES;
        while start < limit {
            let stride = Extent { offset: start, bytes: STRIDE_BYTES + HEADER_BYTES };
            let bytes = self.bytes(stride, limit)?;
            let mut candidates =
                (0..bytes.len().min(STRIDE_BYTES as usize)).step_by(ALIGNMENT as usize);
            if let Some(at) = candidates.find(|&at| is_wanted(&bytes[at..], start + at as u64)) {
                return Ok(Some(start + at as u64));
            }
            start += STRIDE_BYTES;
        }
        Ok(None)
    }

    /// The part of `extent` that is below `limit`.
    pub fn bytes(&mut self, extent: Extent, limit: u64) -> Result<Bytes> {
        let start = extent.offset.min(limit);
        let end = extent.end().min(limit);
        let held = Extent { offset: self.window_start, bytes: self.window.len() as u64 };
        if start < held.offset || end > held.end() {
            let kept = if held.contains(start) {
                self.window.slice((start - held.offset) as usize..)
            } else {
                Bytes::new()
            };
            let read_from = start + kept.len() as u64;
            let read_to =
                end.max(read_from + WINDOW_BYTES).next_multiple_of(BLOCK_BYTES).min(limit);
            // One allocation: a buffer for what is kept would have every size in turn, and the allocator
            // would hold pages for each.
            let window = [&kept[..], &self.read(Extent::between(read_from, read_to))?].concat();
            self.window = window.into();
            self.window_start = start;
        }
        Ok(self
            .window
            .slice((start - self.window_start) as usize..(end - self.window_start) as usize))
    }

    /// Exactly `extent.bytes` bytes, with zeros for what is missing or unreadable.
    fn read(&mut self, extent: Extent) -> Result<Vec<u8>> {
        let mut bytes = match self.file.read_direct(extent) {
            Ok(bytes) => bytes,
            Err(_) => self.unreadable.read_blocks(|block| self.file.read_direct(block), extent)?,
        };
        bytes.resize(extent.bytes as usize, 0);
        Ok(bytes)
    }
}

/// The blocks that the disk would not read. They are passed on as zeros.
#[derive(Default)]
pub struct Unreadable {
    blocks: u32,
    /// Where the last one ends.
    pub end: u64,
}

impl Unreadable {
    pub fn read_by_block(&mut self, file: &dyn File, extent: Extent) -> Result<Vec<u8>> {
        self.read_blocks(|block| file.read_direct(block), extent)
    }

    fn read_blocks(
        &mut self,
        read_direct: impl Fn(Extent) -> std::io::Result<Vec<u8>>,
        extent: Extent,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut start = extent.offset;
        while start < extent.end() {
            let end = (start + 1).next_multiple_of(BLOCK_BYTES).min(extent.end());
            let read = || read_direct(Extent::between(start, end));
            match (1..READ_TRIES).fold(read(), |outcome, _| outcome.or_else(|_| read())) {
                Ok(block) => bytes.extend(block),
                Err(error) => {
                    self.end = self.end.max(end);
                    let still_reads = |offset| read_direct(Extent { offset, bytes: 1 }).is_ok();
                    let has_disk_failed = self.blocks.is_multiple_of(UNREADABLE_BLOCKS_PER_CHECK)
                        && !COPY_OFFSETS.into_iter().any(still_reads);
                    if !is_bad_sector(&error) || has_disk_failed {
                        return Err(error.into());
                    }
                    self.blocks += 1;
                }
            }
            bytes.resize((end - extent.offset) as usize, 0);
            start = end;
        }
        Ok(bytes)
    }
}

/// As opposed to a lack of memory or descriptors, which says nothing of the data.
pub fn is_bad_sector(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG | libc::EILSEQ | libc::ENODATA))
}
