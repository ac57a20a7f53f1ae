//! The records of a file that is to replace a volume's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::File;

use crate::appender::Appender;
use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::format::note::Fact;
use crate::format::record::{HEADER_BYTES, Header, Kind, RECORD_DATA_BYTES_MAX, Salt};
use crate::format::superblock::Superblock;
use crate::index::{Entry, Index};
use crate::walker::Unreadable;

/// Small, since a reader can wait behind a step's sync, and a writer behind the last step.
pub const STEP_BYTES: u64 = 2 * MIB;
const READER_WAITS_MAX: usize = 1000;

/// Drafts are renamed by their paths, so a volume must never have two in the making.
pub struct DraftTurn(Arc<AtomicBool>);

impl DraftTurn {
    pub fn take(is_taken: &Arc<AtomicBool>) -> Result<Self> {
        if is_taken.swap(true, Ordering::SeqCst) {
            return Err(Error::Stripe("another file is being made to replace its own"));
        }
        Ok(Self(is_taken.clone()))
    }
}

impl Drop for DraftTurn {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

pub struct Draft {
    pub file: Arc<dyn File>,
    pub superblock: Superblock,
    /// Of what has been flushed.
    pub index: Index,
    pub appender: Appender,
}

impl Draft {
    pub fn flush(&mut self) -> Result<()> {
        let extent = self.appender.extent();
        self.file.write_direct(extent.offset, &self.appender.pieces())?;
        self.file.sync()?;
        for record in &self.appender.records {
            self.index.apply(record);
        }
        self.appender = Appender::in_draft(self.superblock.salt, extent.end());
        Ok(())
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.appender.extent().bytes < STEP_BYTES { Ok(()) } else { self.flush() }
    }

    pub fn push_facts(&mut self, facts: &[Fact]) -> Result<()> {
        self.appender.push_notes_twice(facts);
        self.flush()
    }

    pub fn lacks(&self, entry: &Entry) -> bool {
        self.index.table.get(entry.id, entry.alternate).is_none()
    }

    /// The entries of `index` that it lacks. Looks at every one.
    pub fn missing(&self, index: &Index) -> Vec<Entry> {
        index.table.entries_from(NeedleId(0)).filter(|entry| self.lacks(entry)).collect()
    }

    /// Copies needles as they are. Where even the header is damaged, its remains stand for the needle.
    pub fn carry(&mut self, source: &dyn File, salt: Salt, entries: Vec<Entry>) -> Result<()> {
        for Entry { id, alternate, extent, expires, keyed } in entries {
            let bytes = salvage(source, extent)?;
            match Header::decode(&bytes, salt, extent.offset) {
                Some(header) if header.record_bytes() == bytes.len() as u64 => {
                    self.push_record(header, &bytes, header.data(&bytes).is_some())
                }
                _ => {
                    let kind = Header::of_kind(Kind::Remains);
                    self.appender.push(
                        Header { id, alternate, expires, keyed, ..kind },
                        &[],
                        bytes,
                    );
                }
            }
            self.flush_if_full()?;
        }
        Ok(())
    }

    pub fn mark_durable(&mut self) -> Result<()> {
        self.appender.pad_to_block();
        self.appender.push_mark();
        self.flush()
    }

    pub fn push_record(&mut self, header: Header, record: &Bytes, intact: bool) {
        self.appender.push_body(header, [record.slice(HEADER_BYTES as usize..)], intact);
    }
}

/// What can be read of an extent, as far as one record can hold it.
pub fn salvage(source: &dyn File, extent: Extent) -> Result<Bytes> {
    let extent = Extent { bytes: extent.bytes.min(RECORD_DATA_BYTES_MAX), ..extent };
    let by_block = |_| Unreadable::default().read_by_block(source, extent);
    let mut bytes = source.read(extent).or_else(by_block)?;
    bytes.resize(extent.bytes as usize, 0);
    Ok(bytes.into())
}

/// Closing a large file that has lost its name is slow, so it must not fall to an event loop.
pub fn close_last(file: Arc<dyn File>) {
    for _ in (0..READER_WAITS_MAX).take_while(|_| Arc::strong_count(&file) > 1) {
        std::thread::sleep(Duration::from_millis(1));
    }
}
