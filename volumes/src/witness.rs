//! A witness's file: its superblocks, the index of the sealed bytes, and then its own records.
//!
//! It is shown to the rest of the engine as a whole sealed volume whose sealed bytes come from
//! elsewhere, so every read, note and comparison is a replica's own.

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::stripe::{SEGMENT_BYTES, Seal};
use hayloft_common::runtime::disk::File;

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::superblock::{Form, RECORDS_START, Superblock};
use crate::index::{self, Index};

/// Gives a witness the sealed bytes that it lacks.
pub trait Rebuilder: Send + Sync {
    /// Whole blocks within one segment. Like a disk's, they can be damaged: where k files answer and
    /// too few are good, the record's own checksums show it. Blocks.
    fn rebuild(&self, volume: VolumeId, seal: Seal, blocks: Extent) -> io::Result<Bytes>;
}

/// Set once the Store can reach its peers.
pub type SharedRebuilder = Arc<OnceLock<Arc<dyn Rebuilder>>>;

pub struct WitnessFile {
    file: Arc<dyn File>,
    volume: VolumeId,
    seal: Seal,
    /// Where the first byte after the seal is in the real file.
    tail_start: u64,
    rebuilder: SharedRebuilder,
}

/// Wraps the file if it is a witness's.
pub fn as_volume(
    file: Arc<dyn File>,
    superblock: Superblock,
    form: Form,
    rebuilder: &SharedRebuilder,
) -> Arc<dyn File> {
    let Form::Witness { bytes, index_bytes } = form else { return file };
    let start = (RECORDS_START + index_bytes).next_multiple_of(BLOCK_BYTES);
    // With its records at their own offsets, it could pass for a replica that has lost its superblocks.
    let tail_start = if start == bytes { start + BLOCK_BYTES } else { start };
    let seal = Seal { salt: superblock.salt.0, bytes };
    Arc::new(WitnessFile {
        file,
        volume: superblock.volume,
        seal,
        tail_start,
        rebuilder: rebuilder.clone(),
    })
}

/// What a scan of the file starts from.
pub fn first_index(file: &dyn File, form: Form) -> Result<Index> {
    let Form::Witness { bytes, index_bytes } = form else { return Ok(Index::empty()) };
    let encoded =
        file.read_direct(Extent { offset: RECORDS_START, bytes: index_bytes.min(file.length()?) })?;
    let found = index::decode(&encoded).map(|(_, index)| index).filter(|index| index.end == bytes);
    found.ok_or(Error::Stripe("the witness's index is damaged"))
}

impl WitnessFile {
    fn real_offset(&self, offset: u64) -> io::Result<u64> {
        match offset.checked_sub(self.seal.bytes) {
            Some(past) => Ok(self.tail_start + past),
            None if offset < RECORDS_START => Ok(offset),
            None => Err(io::Error::other("a witness has none of the sealed bytes")),
        }
    }

    fn real(&self, extent: Extent) -> io::Result<Extent> {
        Ok(Extent { offset: self.real_offset(extent.offset)?, ..extent })
    }

    fn rebuild(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let rebuilder = self.rebuilder.get().ok_or_else(|| {
            io::Error::other("it is a witness, and the rest of its stripe is out of reach")
        })?;
        let mut bytes = Vec::new();
        let end = extent.end().min(self.seal.bytes);
        while let start = extent.offset + bytes.len() as u64
            && start < end
        {
            let until = end.min((start + 1).next_multiple_of(SEGMENT_BYTES));
            let blocks = Extent::between(
                start / BLOCK_BYTES * BLOCK_BYTES,
                until.next_multiple_of(BLOCK_BYTES),
            );
            let rebuilt = rebuilder.rebuild(self.volume, self.seal, blocks)?;
            let wanted =
                rebuilt.get((start - blocks.offset) as usize..(until - blocks.offset) as usize);
            bytes.extend_from_slice(wanted.ok_or(io::ErrorKind::UnexpectedEof)?);
        }
        Ok(bytes)
    }
}

impl File for WitnessFile {
    fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        self.real(extent).map_or_else(|_| self.rebuild(extent), |real| self.file.read(real))
    }

    fn read_cached(&self, _: Extent) -> Option<Vec<u8>> {
        None
    }

    fn can_read_cached(&self) -> bool {
        false
    }

    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>> {
        self.file.read_direct(self.real(extent)?)
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.file.write(self.real_offset(offset)?, pieces)
    }

    #[track_caller]
    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.seal.bytes + self.file.length()?.saturating_sub(self.tail_start))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.truncate(self.real_offset(length)?)
    }

    fn allocate(&self, _: Extent) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, extent: Extent) -> io::Result<()> {
        self.file.punch(self.real(extent)?)
    }

    fn rename(&self, name: &str) -> io::Result<()> {
        self.file.rename(name)
    }
}
