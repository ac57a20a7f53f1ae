//! Reed-Solomon over whole blocks. Nothing here touches a disk.
//!
//! Invariant: a block is used only if an intact cell vouches for it, and so is one that comes out,
//! unless it is listed as lost.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::stripe::Layout;
use parking_lot::RwLock;
use reed_solomon_simd::engine::{DefaultEngine, Engine, GF_ORDER, GfElement, ShardsRefMut};
use reed_solomon_simd::rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder};

use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::parity::{Cell, cell_bytes};
use crate::format::superblock::RECORDS_START;

const BLOCK: usize = BLOCK_BYTES as usize;
/// Small enough for every member's share to stay in the processor's cache.
const BLOCKS_AT_ONCE: usize = 8;
/// The decoder's positions for the widest stripe.
const POSITIONS_MAX: usize = 32;

type Locators = [GfElement; POSITIONS_MAX];

/// The crate works its error locator out over the whole field for each decode, which takes longer than
/// decoding a photo. It depends only on which files are missing, and those patterns are few.
#[derive(Default)]
struct Remembering(DefaultEngine);

static LOCATORS: RwLock<BTreeMap<(usize, Locators), Locators>> = RwLock::new(BTreeMap::new());

impl Engine for Remembering {
    fn fft(&self, data: &mut ShardsRefMut<'_>, at: usize, size: usize, used: usize, skew: usize) {
        self.0.fft(data, at, size, used, skew);
    }

    fn ifft(&self, data: &mut ShardsRefMut<'_>, at: usize, size: usize, used: usize, skew: usize) {
        self.0.ifft(data, at, size, used, skew);
    }

    fn mul(&self, shard: &mut [[u8; 64]], logarithm: GfElement) {
        self.0.mul(shard, logarithm);
    }

    fn eval_poly(erasures: &mut [GfElement; GF_ORDER], used: usize) {
        let head = |erasures: &[GfElement; GF_ORDER]| -> Locators {
            std::array::from_fn(|at| erasures[at])
        };
        let pattern = (used, head(erasures));
        if let Some(known) = LOCATORS.read().get(&pattern) {
            return erasures[..POSITIONS_MAX].copy_from_slice(known);
        }
        DefaultEngine::eval_poly(erasures, used);
        LOCATORS.write().insert(pattern, head(erasures));
    }
}

/// Some blocks of a member, whose bytes end early where its file does.
fn blocks_of(bytes: &[u8], blocks: Range<usize>) -> Cow<'_, [u8]> {
    let held = &bytes[bytes.len().min(blocks.start * BLOCK)..bytes.len().min(blocks.end * BLOCK)];
    let mut padded = Cow::Borrowed(held);
    if held.len() < blocks.len() * BLOCK {
        padded.to_mut().resize(blocks.len() * BLOCK, 0);
    }
    padded
}

/// Each row's cells for `extent`, from each member's bytes there. `None` if the layout is not valid.
pub fn encode(layout: &Layout, extent: Extent, members: &[Bytes]) -> Option<Vec<Vec<u8>>> {
    let count = extent.bytes as usize / BLOCK;
    let row_count = usize::from(layout.stripe.parity_rows);
    let mut rows: Vec<Vec<u8>> =
        (0..row_count).map(|_| Vec::with_capacity(count * cell_bytes(layout))).collect();
    let mut encoder =
        HighRateEncoder::new(layout.bodies.len(), row_count, BLOCK, DefaultEngine::new(), None)
            .ok()?;
    for first in (0..count).step_by(BLOCKS_AT_ONCE) {
        let blocks = first..count.min(first + BLOCKS_AT_ONCE);
        encoder.reset(layout.bodies.len(), row_count, blocks.len() * BLOCK).ok()?;
        let mut checksums = vec![Vec::new(); blocks.len()];
        for member in members {
            let shard = blocks_of(member, blocks.clone());
            encoder.add_original_shard(&shard).ok()?;
            for (block, listed) in shard.chunks(BLOCK).zip(&mut checksums) {
                listed.extend(crc32fast::hash(block).to_le_bytes());
            }
        }
        for (row, shard) in (0..).zip(encoder.encode().ok()?.recovery_iter()) {
            for ((parity, checksums), at) in shard.chunks(BLOCK).zip(&checksums).zip(blocks.clone())
            {
                Cell { parity, checksums }.encode(
                    layout,
                    row,
                    extent.offset + (at * BLOCK) as u64,
                    &mut rows[usize::from(row)],
                );
            }
        }
    }
    Some(rows)
}

/// What has been fetched of a stripe's files for one run of whole blocks.
pub struct Pieces {
    layout: Arc<Layout>,
    extent: Extent,
    members: Vec<Option<Bytes>>,
    rows: Vec<Option<Bytes>>,
}

/// A member's bytes, as far as they can be had.
pub struct Salvage {
    pub bytes: Bytes,
    /// The blocks that nothing vouches for, in rising order. They hold what the member's own file
    /// does, or else zeros.
    pub lost: Vec<Extent>,
}

impl Salvage {
    pub fn whole(bytes: Bytes) -> Self {
        Self { bytes, lost: Vec::new() }
    }

    /// Among what several encodings give for the same blocks.
    pub fn best_of(salvages: Vec<Self>) -> Option<Bytes> {
        salvages.into_iter().min_by_key(|it| it.lost.len()).map(|it| it.bytes)
    }
}

/// The files that are good at one block.
#[derive(PartialEq, Eq)]
struct Usable {
    members: Vec<usize>,
    rows: Vec<usize>,
}

impl Pieces {
    pub fn new(layout: Arc<Layout>, extent: Extent) -> Self {
        let members = layout
            .bodies
            .iter()
            .map(|body| (body.seal.bytes <= extent.offset).then(Bytes::new))
            .collect();
        Self { rows: vec![None; layout.stripe.parity_rows.into()], members, layout, extent }
    }

    pub fn has_member(&self, member: usize) -> bool {
        self.members[member].is_some()
    }

    pub fn add_member(&mut self, member: usize, bytes: Bytes) {
        self.members[member] = Some(bytes);
    }

    pub fn add_cells(&mut self, row: u8, cells: Bytes) {
        if let Some(slot) = self.rows.get_mut(usize::from(row)) {
            *slot = Some(cells);
        }
    }

    pub fn may_suffice(&self) -> bool {
        self.members.iter().chain(&self.rows).flatten().count() >= self.members.len()
    }

    /// Whether it has k files without that member's own.
    pub fn has_enough_besides(&self, member: usize) -> bool {
        let files = self.members.iter().chain(&self.rows).flatten().count();
        files - usize::from(self.has_member(member)) >= self.members.len()
    }

    fn cell(&self, row: usize, at: usize) -> Option<Cell<'_>> {
        let bytes = self.rows[row].as_ref()?.get(at * cell_bytes(&self.layout)..)?;
        Cell::decode(&self.layout, row as u8, self.extent.offset + (at * BLOCK) as u64, bytes)
    }

    fn usable(&self, at: usize) -> Option<(Usable, Cell<'_>)> {
        let (rows, cells): (Vec<usize>, Vec<Cell<'_>>) =
            (0..self.rows.len()).filter_map(|row| Some((row, self.cell(row, at)?))).unzip();
        let cell = cells.into_iter().next()?;
        let is_good = |&member: &usize| {
            self.members[member]
                .as_ref()
                .is_some_and(|bytes| cell.vouches_for(member, &blocks_of(bytes, at..at + 1)))
        };
        Some((Usable { members: (0..self.members.len()).filter(is_good).collect(), rows }, cell))
    }

    /// The pieces of one of its blocks.
    fn at_block(&self, at: usize) -> Self {
        let part = |file: &Option<Bytes>, unit: usize| {
            let bytes = file.as_ref()?;
            Some(bytes.slice(bytes.len().min(at * unit)..bytes.len().min((at + 1) * unit)))
        };
        Self {
            layout: self.layout.clone(),
            extent: Extent { offset: self.extent.offset + (at * BLOCK) as u64, bytes: BLOCK_BYTES },
            members: self.members.iter().map(|member| part(member, BLOCK)).collect(),
            rows: self.rows.iter().map(|row| part(row, cell_bytes(&self.layout))).collect(),
        }
    }

    /// Like [`Self::decode`], and goes on past each block at which too few files are good.
    pub fn salvage(&self, wanted: usize) -> Salvage {
        if let Some(decoded) = self.decode(wanted) {
            return Salvage::whole(decoded.into());
        }
        let mut bytes = Vec::with_capacity(self.extent.bytes as usize);
        let mut lost = Vec::new();
        for at in 0..self.extent.bytes as usize / BLOCK {
            let block = self.at_block(at);
            if block.extent.offset < RECORDS_START {
                // A stripe reads the superblocks as zeros.
                bytes.resize(bytes.len() + BLOCK, 0);
            } else if let Some(decoded) = block.decode(wanted) {
                bytes.extend(decoded);
            } else {
                let own = block.members[wanted].as_deref().unwrap_or_default();
                bytes.extend_from_slice(&blocks_of(own, 0..1));
                lost.push(block.extent);
            }
        }
        Salvage { bytes: bytes.into(), lost }
    }

    /// One member's bytes, or `None` if too few files are good at some block.
    pub fn decode(&self, wanted: usize) -> Option<Vec<u8>> {
        let blocks: Vec<_> = (0..self.extent.bytes as usize / BLOCK)
            .map(|at| self.usable(at))
            .collect::<Option<_>>()?;
        let mut decoder = HighRateDecoder::new(
            self.members.len(),
            self.rows.len(),
            BLOCK,
            Remembering::default(),
            None,
        )
        .ok()?;
        let mut decoded = Vec::with_capacity(self.extent.bytes as usize);
        for run in
            blocks.chunk_by(|one, next| one.0 == next.0).flat_map(|run| run.chunks(BLOCKS_AT_ONCE))
        {
            let usable = &run[0].0;
            let span = decoded.len() / BLOCK..decoded.len() / BLOCK + run.len();
            let shard =
                |member: usize| Some(blocks_of(self.members[member].as_ref()?, span.clone()));
            if usable.members.contains(&wanted) {
                decoded.extend_from_slice(&shard(wanted)?);
                continue;
            }
            decoder.reset(self.members.len(), self.rows.len(), run.len() * BLOCK).ok()?;
            for &member in &usable.members {
                decoder.add_original_shard(member, shard(member)?).ok()?;
            }
            for &row in usable.rows.iter().take(self.members.len() - usable.members.len()) {
                let cells =
                    self.rows[row].as_ref()?.chunks(cell_bytes(&self.layout)).skip(span.start);
                let parity: Vec<&[u8]> = cells.take(run.len()).map(|cell| &cell[..BLOCK]).collect();
                decoder.add_recovery_shard(row, parity.concat()).ok()?;
            }
            decoded.extend_from_slice(decoder.decode().ok()?.restored_original(wanted)?);
        }
        decoded
            .chunks(BLOCK)
            .zip(&blocks)
            .all(|(block, (_, cell))| cell.vouches_for(wanted, block))
            .then_some(decoded)
    }
}

#[cfg(test)]
pub mod tests {
    use hayloft_common::model::ids::{StripeId, VolumeId};
    use hayloft_common::model::stripe::{Seal, SealedBody, Stripe};

    use super::*;

    pub fn sample(count: u32, parity_rows: u8) -> (Arc<Layout>, Vec<Bytes>, Vec<Vec<u8>>) {
        let member = |id: u32| {
            (0..(11 - id as usize % 3) * BLOCK)
                .map(|at| (at as u32 * (2 * id + 1) / 7) as u8)
                .collect()
        };
        let members: Vec<Bytes> = (0..count).map(member).collect();
        let body = |bytes: &Bytes| SealedBody {
            seal: Seal { salt: 1, bytes: bytes.len() as u64 },
            digest: 2,
        };
        let stripe =
            Stripe { id: StripeId(3), volumes: (0..count).map(VolumeId).collect(), parity_rows };
        let layout = Arc::new(Layout { stripe, bodies: members.iter().map(body).collect() });
        let rows = encode(&layout, Extent::between(0, layout.bytes()), &members).unwrap();
        (layout, members, rows)
    }

    fn pieces(layout: &Arc<Layout>, files: &[Vec<u8>], lost: u32) -> Pieces {
        let mut pieces = Pieces::new(layout.clone(), Extent::between(0, layout.bytes()));
        for (at, file) in files.iter().enumerate().filter(|(at, _)| lost >> at & 1 == 0) {
            match at.checked_sub(layout.bodies.len()) {
                None => pieces.add_member(at, file.clone().into()),
                Some(row) => pieces.add_cells(row as u8, file.clone().into()),
            }
        }
        pieces
    }

    fn files(members: &[Bytes], rows: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        members.iter().map(|it| it.to_vec()).chain(rows).collect()
    }

    #[test]
    fn any_m_files_can_be_lost_and_no_more() {
        for (count, parity_rows, stride) in
            [(2, 1, 1), (2, 4, 1), (4, 2, 1), (5, 3, 1), (10, 4, 7), (16, 4, 31)]
        {
            let (layout, members, rows) = sample(count, parity_rows);
            let files = files(&members, rows);
            let sets = (1..1u32 << files.len())
                .filter(|lost| lost.count_ones() <= u32::from(parity_rows) + 1);
            for lost in sets.step_by(stride).filter(|lost| lost.trailing_zeros() < count) {
                let wanted = lost.trailing_zeros() as usize;
                let expected = (lost.count_ones() <= parity_rows.into())
                    .then(|| blocks_of(&members[wanted], 0..11).to_vec());
                assert!(
                    pieces(&layout, &files, lost).decode(wanted) == expected,
                    "{count}+{parity_rows} without {lost:b}"
                );
            }
        }
    }

    #[test]
    fn rot_in_every_file_at_another_offset_is_passed_over() {
        let (layout, members, rows) = sample(4, 2);
        let mut files = files(&members, rows);
        for (at, file) in (0..).zip(&mut files) {
            file[at * BLOCK + 999] ^= 1;
        }
        assert!(pieces(&layout, &files, 1).decode(0).unwrap() == members[0]);
    }

    #[test]
    fn one_bad_block_too_many_costs_that_block_alone() {
        for (count, parity_rows, lost) in [(2, 1, 0b1), (4, 2, 0b11), (4, 2, 0b10001)] {
            let (layout, members, rows) = sample(count, parity_rows);
            let sound = files(&members, rows);
            let mut expected = members[0].to_vec();
            expected[..RECORDS_START as usize].fill(0);
            expected[5 * BLOCK..6 * BLOCK].fill(0);
            for spoiled in (0..sound.len()).filter(|at| lost >> at & 1 == 0) {
                let mut files = sound.clone();
                files[spoiled][5 * BLOCK + 999] ^= 1;
                let salvage = pieces(&layout, &files, lost).salvage(0);
                assert_eq!(salvage.lost, [Extent { offset: 5 * BLOCK_BYTES, bytes: BLOCK_BYTES }]);
                assert!(salvage.bytes == expected);
            }
        }
    }

    #[test]
    fn the_files_of_two_encodings_are_never_mixed() {
        let (layout, members, rows) = sample(2, 1);
        let mut files = files(&members, rows);
        let other = Arc::new(Layout {
            stripe: Stripe { id: StripeId(4), ..layout.stripe.clone() },
            ..(*layout).clone()
        });
        assert_eq!(pieces(&other, &files, 1).decode(0), None);
        files[1][BLOCK..2 * BLOCK].fill(0);
        assert_eq!(pieces(&layout, &files, 1).decode(0), None);
    }

    /// Stored parity must decode with every later release of the crate.
    #[test]
    fn the_code_is_the_one_on_disk() {
        let hashes = [(2, 1), (4, 2), (10, 4)]
            .map(|(count, rows)| xxhash_rust::xxh3::xxh3_64(&sample(count, rows).2.concat()));
        assert_eq!(hashes, [3135187052019754210, 13371889253500656923, 15629971218479713870]);
    }
}
