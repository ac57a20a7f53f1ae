//! A parity file on a disk. It gets its name only once all of it is durable and has been read back.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::stripe::{Layout, SEGMENT_BYTES};
use hayloft_common::runtime::disk::{Disk, File};

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::parity::{
    are_intact, cell_bytes, cells_extent, covered_bytes, decode_header, encode_header,
};
use crate::format::superblock::COPY_OFFSETS;
use crate::names;
use crate::sparse::{read_past_damage, write_and_check};

/// Every method that takes a disk or an extent blocks.
pub struct ParityFile {
    pub layout: Arc<Layout>,
    pub row: u8,
    file: Arc<dyn File>,
}

pub struct ParityDraft {
    disk: Arc<dyn Disk>,
    parity: ParityFile,
    /// The offset in the members that its next cells are for.
    pub offset: u64,
}

impl ParityDraft {
    pub fn create(disk: Arc<dyn Disk>, layout: Layout, row: u8) -> Result<Self> {
        if !layout.is_valid() || row >= layout.stripe.parity_rows {
            return Err(Error::Stripe("its layout is not valid"));
        }
        let file = disk.create(&names::parity_draft(layout.stripe.id, row))?;
        let headers = vec![encode_header(&layout, row); 2].concat();
        let draft =
            Self { disk, parity: ParityFile { layout: layout.into(), row, file }, offset: 0 };
        write_and_check(&*draft.parity.file, 0, headers.into())?;
        Ok(draft)
    }

    /// Returns the file once these cells were its last.
    pub fn push(&mut self, cells: Bytes) -> Result<Option<ParityFile>> {
        let ParityFile { layout, row, file } = &self.parity;
        let blocks = Extent {
            offset: self.offset,
            bytes: (cells.len() / cell_bytes(layout)) as u64 * BLOCK_BYTES,
        };
        self.parity.write(blocks, cells)?;
        self.offset = blocks.end();
        if self.offset < layout.bytes() {
            return Ok(None);
        }
        file.rename(&names::parity(layout.stripe.id, *row))?;
        self.disk.sync_folder()?;
        Ok(Some(ParityFile { layout: layout.clone(), row: *row, file: file.clone() }))
    }

    /// If this fails, the next start removes it.
    pub fn abandon(self) {
        let _ =
            self.disk.remove(&names::parity_draft(self.parity.layout.stripe.id, self.parity.row));
    }
}

impl ParityFile {
    pub fn open(disk: &dyn Disk, name: &str) -> Result<Self> {
        let file = disk.open(name)?;
        let header = |offset: u64| {
            decode_header(&file.read_direct(Extent { offset, bytes: BLOCK_BYTES }).ok()?)
        };
        let (layout, row) = COPY_OFFSETS
            .into_iter()
            .find_map(header)
            .ok_or(Error::Stripe("both headers of the parity file are damaged"))?;
        if !names::is_parity_of(name, layout.stripe.id, row) {
            return Err(Error::Stripe("the parity file has been renamed"));
        }
        Ok(Self { layout: layout.into(), row, file })
    }

    pub fn name(&self) -> String {
        names::parity(self.layout.stripe.id, self.row)
    }

    pub fn bytes(&self) -> u64 {
        cells_extent(&self.layout, Extent::between(0, u64::MAX)).end()
    }

    /// The members' offset from which cells are missing, if the file is too short.
    pub fn cut_at(&self) -> Result<Option<u64>> {
        let length = self.file.length()?;
        Ok((length < self.bytes()).then(|| covered_bytes(&self.layout, length)))
    }

    /// Likewise if it ends in bad cells, as a copy does that broke off in a file of the full length.
    /// It reads a few cells, and so finds no other damage.
    pub fn bad_tail_at(&self) -> Result<Option<u64>> {
        let ends_well = |segment: u64| {
            let end = self.layout.bytes().min((segment + 1) * SEGMENT_BYTES);
            self.is_intact(Extent::between(end.saturating_sub(BLOCK_BYTES), end))
        };
        let mut first_bad = self.layout.bytes().saturating_sub(1) / SEGMENT_BYTES;
        if ends_well(first_bad)? {
            return Ok(None);
        }
        let mut good_count = 0;
        while good_count < first_bad {
            let middle = good_count.midpoint(first_bad);
            if ends_well(middle)? {
                good_count = middle + 1;
            } else {
                first_bad = middle;
            }
        }
        Ok(Some(first_bad * SEGMENT_BYTES))
    }

    /// The cells for whole blocks of the members, unchecked.
    pub fn read(&self, blocks: Extent) -> Result<Bytes> {
        Ok(read_past_damage(&*self.file, cells_extent(&self.layout, blocks), false)?.into())
    }

    /// Like [`Self::read`], if that takes no wait for the disk.
    pub fn read_cached(&self, blocks: Extent) -> Option<Bytes> {
        self.file.read_cached(cells_extent(&self.layout, blocks)).map(Bytes::from)
    }

    /// Reads past the page cache.
    pub fn is_intact(&self, blocks: Extent) -> Result<bool> {
        let cells = read_past_damage(&*self.file, cells_extent(&self.layout, blocks), true)?;
        Ok(are_intact(&self.layout, self.row, blocks, &cells))
    }

    /// A cell has one right content, so writing over good ones changes nothing, even if it is torn.
    pub fn write(&self, blocks: Extent, cells: Bytes) -> Result<()> {
        if !are_intact(&self.layout, self.row, blocks, &cells) {
            return Err(Error::Stripe("those are not its cells"));
        }
        write_and_check(&*self.file, cells_extent(&self.layout, blocks).offset, cells)
    }

    /// The copies of the header that are damaged.
    pub fn bad_headers(&self) -> Vec<u64> {
        let header = encode_header(&self.layout, self.row);
        let is_bad = |&offset: &u64| {
            !self
                .file
                .read_direct(Extent { offset, bytes: BLOCK_BYTES })
                .is_ok_and(|found| found == header)
        };
        COPY_OFFSETS.into_iter().filter(is_bad).collect()
    }

    pub fn mend_headers(&self) -> Result<()> {
        self.bad_headers().into_iter().try_for_each(|offset| {
            write_and_check(&*self.file, offset, encode_header(&self.layout, self.row))
        })
    }
}
