//! An immutable, bit-packed table of the needles in one span of ids.
//!
//! Each column stores its smallest value once, and each row only the bits by which it exceeds that.
//! Rows are sorted by slot, and a slot is stored less its row number: with dense ids that column
//! takes no bits at all, nor does any other whose rows agree.

use std::sync::Arc;

use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::units::Timestamp;

use crate::extent::Extent;
use crate::format::record::{ALIGNMENT, RECORD_BYTES_MAX};

pub const IDS_PER_BLOCK: u64 = 256;

const SLOT: usize = 0;
const OFFSET: usize = 1;
const LENGTH: usize = 2;
const EXPIRY: usize = 3;
const KEYED: usize = 4;
const COLUMNS: usize = 5;

/// Any field this wide can be had with one 8-byte load, wherever its first bit falls.
const WIDTH_BITS_MAX: usize = 57;
const BASES_AT: usize = 4 + COLUMNS;
const ROWS_AT: usize = BASES_AT + 8 * COLUMNS;

/// Where one size of one photo is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: NeedleId,
    pub alternate: Alternate,
    pub extent: Extent,
    /// Rounded up to a whole second. The needle's header has the exact time.
    pub expires: Option<Timestamp>,
    pub keyed: bool,
}

pub fn round_expiry(expires: Timestamp) -> Timestamp {
    Timestamp(expires.0.clamp(1, Timestamp::MAX.0).next_multiple_of(1000))
}

fn slot(id: NeedleId, alternate: Alternate) -> u64 {
    u64::from(alternate.0) * IDS_PER_BLOCK + id.0 % IDS_PER_BLOCK
}

/// The row count (4 bytes), each column's width (1) and base (8), the rows, and 8 spare bytes.
#[derive(Clone, Debug)]
pub struct Block(Arc<[u8]>);

impl Block {
    /// Takes entries of one span, no two with the same id and alternate.
    pub fn pack(mut entries: Vec<Entry>) -> Self {
        entries.sort_by_key(|entry| slot(entry.id, entry.alternate));
        let row_of = |(row, entry): (usize, &Entry)| {
            let slot = slot(entry.id, entry.alternate).saturating_sub(row as u64);
            let expiry = entry.expires.map_or(0, |expires| expires.0 / 1000);
            let Extent { offset, bytes } = entry.extent;
            [slot, offset / ALIGNMENT, bytes / ALIGNMENT, expiry, entry.keyed.into()]
        };
        let rows: Vec<[u64; COLUMNS]> = entries.iter().enumerate().map(row_of).collect();
        let column = |column: usize| rows.iter().map(move |row| row[column]);
        let bases: [u64; COLUMNS] = std::array::from_fn(|at| column(at).min().unwrap_or(0));
        let widths: [u8; COLUMNS] = std::array::from_fn(|at| {
            let spread = column(at).max().unwrap_or(0) - bases[at];
            (u64::BITS - spread.leading_zeros()) as u8
        });

        let mut bytes = (rows.len() as u32).to_le_bytes().to_vec();
        bytes.extend(widths);
        bytes.extend(bases.iter().flat_map(|base| base.to_le_bytes()));
        bytes.resize(encoded_bytes(rows.len(), &widths), 0);
        let mut bit = ROWS_AT * 8;
        for row in &rows {
            for at in 0..COLUMNS {
                let merged = load(&bytes, bit / 8) | (row[at] - bases[at]) << (bit % 8);
                bytes[bit / 8..][..8].copy_from_slice(&merged.to_le_bytes());
                bit += usize::from(widths[at]);
            }
        }
        Self(bytes.into())
    }

    /// Checks all that the other methods rely on.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let block = Self(bytes.get(..ROWS_AT).map(|_| bytes.into())?);
        let is_below = |column: usize, limit: u64| {
            let width = usize::from(block.widths()[column]);
            width <= WIDTH_BITS_MAX && block.base(column) < limit && 1 << width < 2 * limit
        };
        let slots = 256 * IDS_PER_BLOCK;
        let valid = block.rows() as u64 <= slots
            && is_below(SLOT, slots)
            && is_below(OFFSET, 1 << 48)
            && is_below(LENGTH, RECORD_BYTES_MAX / ALIGNMENT)
            && is_below(EXPIRY, 1 << 40)
            && is_below(KEYED, 2)
            && bytes.len() == encoded_bytes(block.rows(), block.widths());
        valid.then_some(block)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn rows(&self) -> usize {
        load(&self.0, 0) as u32 as usize
    }

    fn widths(&self) -> &[u8] {
        &self.0[4..BASES_AT]
    }

    fn base(&self, column: usize) -> u64 {
        load(&self.0, BASES_AT + 8 * column)
    }

    fn field(&self, row: usize, column: usize) -> u64 {
        let widths = self.widths();
        let bit = row * total_bits(widths) + total_bits(&widths[..column]);
        let bits = load(&self.0, ROWS_AT + bit / 8) >> (bit % 8);
        self.base(column) + (bits & ((1 << widths[column]) - 1))
    }

    fn slot_at(&self, row: usize) -> u64 {
        self.field(row, SLOT) + row as u64
    }

    fn entry(&self, span: u64, row: usize) -> Entry {
        let slot = self.slot_at(row);
        let expiry = self.field(row, EXPIRY);
        let bytes = |column: usize| self.field(row, column) * ALIGNMENT;
        Entry {
            id: NeedleId(span * IDS_PER_BLOCK + slot % IDS_PER_BLOCK),
            alternate: Alternate((slot / IDS_PER_BLOCK) as u8),
            extent: Extent { offset: bytes(OFFSET), bytes: bytes(LENGTH) },
            expires: (expiry != 0).then_some(Timestamp(expiry * 1000)),
            keyed: self.field(row, KEYED) != 0,
        }
    }

    pub fn get(&self, id: NeedleId, alternate: Alternate) -> Option<Entry> {
        let wanted = slot(id, alternate);
        // A row's slot is at least its number plus the base, and exactly that where ids are dense.
        let mut high = self.rows().min(wanted.checked_sub(self.base(SLOT))? as usize + 1);
        let mut low = 0;
        let mut probe = high.checked_sub(1)?;
        while low < high {
            match self.slot_at(probe).cmp(&wanted) {
                std::cmp::Ordering::Equal => return Some(self.entry(id.0 / IDS_PER_BLOCK, probe)),
                std::cmp::Ordering::Less => low = probe + 1,
                std::cmp::Ordering::Greater => high = probe,
            }
            probe = low.midpoint(high);
        }
        None
    }

    pub fn entries(&self, span: u64) -> impl Iterator<Item = Entry> {
        (0..self.rows()).map(move |row| self.entry(span, row))
    }

    /// False only if no entry has expired by `now`.
    pub fn may_expire_by(&self, now: Timestamp) -> bool {
        let has_expiries = self.base(EXPIRY) != 0 || self.widths()[EXPIRY] != 0;
        has_expiries && self.base(EXPIRY) * 1000 <= now.0
    }
}

fn total_bits(widths: &[u8]) -> usize {
    widths.iter().copied().map(usize::from).sum()
}

fn encoded_bytes(rows: usize, widths: &[u8]) -> usize {
    ROWS_AT + (rows * total_bits(widths)).div_ceil(8) + 8
}

fn load(bytes: &[u8], at: usize) -> u64 {
    bytes[at..].first_chunk().map_or(0, |chunk| u64::from_le_bytes(*chunk))
}
