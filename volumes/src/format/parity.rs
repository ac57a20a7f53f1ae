//! A parity file: two header blocks, and then one cell for each block of its stripe's longest member.
//!
//! A cell is a block of parity, the CRC32 of each member's block at that offset, and a CRC32 of all
//! that, which is seeded with its stripe, row and offset. Any one cell therefore tells which of the
//! blocks that it is decoded with are good, and bytes of two stripes are never mixed.

use bytes::Bytes;
use hayloft_common::model::stripe::Layout;

use crate::extent::{BLOCK_BYTES, Extent};

const MAGIC: &[u8; 8] = b"HAYPAR\n1";
const BLOCK: usize = BLOCK_BYTES as usize;
const CELLS_START: u64 = 2 * BLOCK_BYTES;

/// One whole block.
pub fn encode_header(layout: &Layout, row: u8) -> Bytes {
    let mut block =
        postcard::to_extend(&(layout, row), MAGIC.to_vec()).expect("plain data always encodes");
    block.resize(BLOCK - 4, 0);
    block.extend(crc32fast::hash(&block).to_le_bytes());
    block.into()
}

pub fn decode_header(block: &[u8]) -> Option<(Layout, u8)> {
    let (checked, checksum) = block.first_chunk::<BLOCK>()?.split_last_chunk()?;
    let encoded = checked
        .strip_prefix(MAGIC)
        .filter(|_| crc32fast::hash(checked).to_le_bytes() == *checksum)?;
    let (layout, row): (Layout, u8) = postcard::from_bytes(encoded).ok()?;
    (layout.is_valid() && row < layout.stripe.parity_rows).then_some((layout, row))
}

pub fn cell_bytes(layout: &Layout) -> usize {
    BLOCK + 4 * layout.bodies.len() + 4
}

/// Where the cells for whole blocks of the members are.
pub fn cells_extent(layout: &Layout, blocks: Extent) -> Extent {
    let at = |offset: u64| {
        CELLS_START + offset.min(layout.bytes()) / BLOCK_BYTES * cell_bytes(layout) as u64
    };
    Extent::between(at(blocks.offset), at(blocks.end()))
}

/// How much of the members a file of that length has whole cells for.
pub fn covered_bytes(layout: &Layout, length: u64) -> u64 {
    length.saturating_sub(CELLS_START) / cell_bytes(layout) as u64 * BLOCK_BYTES
}

fn checksum(layout: &Layout, row: u8, offset: u64, content: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    for part in [&layout.stripe.id.0.to_le_bytes()[..], &[row], &offset.to_le_bytes(), content] {
        hasher.update(part);
    }
    hasher.finalize().to_le_bytes()
}

pub struct Cell<'a> {
    pub parity: &'a [u8],
    pub checksums: &'a [u8],
}

impl<'a> Cell<'a> {
    /// The cell for the block at `offset`, if `bytes` are that, intact.
    pub fn decode(layout: &Layout, row: u8, offset: u64, bytes: &'a [u8]) -> Option<Self> {
        let (content, stored) = bytes.get(..cell_bytes(layout))?.split_last_chunk()?;
        let (parity, checksums) = content.split_at(BLOCK);
        (checksum(layout, row, offset, content) == *stored).then_some(Self { parity, checksums })
    }

    pub fn encode(&self, layout: &Layout, row: u8, offset: u64, cells: &mut Vec<u8>) {
        let start = cells.len();
        cells.extend_from_slice(self.parity);
        cells.extend_from_slice(self.checksums);
        cells.extend(checksum(layout, row, offset, &cells[start..]));
    }

    pub fn vouches_for(&self, member: usize, block: &[u8]) -> bool {
        self.checksums.as_chunks().0.get(member) == Some(&crc32fast::hash(block).to_le_bytes())
    }
}

/// Whether `cells` are exactly those for `blocks`, and intact.
pub fn are_intact(layout: &Layout, row: u8, blocks: Extent, cells: &[u8]) -> bool {
    let offsets = (blocks.offset..).step_by(BLOCK);
    cells.len() as u64 == cells_extent(layout, blocks).bytes
        && cells
            .chunks(cell_bytes(layout))
            .zip(offsets)
            .all(|(cell, offset)| Cell::decode(layout, row, offset, cell).is_some())
}
