//! Giving a replica a member's sealed bytes, which are copied or decoded.
//!
//! Invariants:
//! - The copy is pledged only if it has the very bytes that the member pledged.
//! - Otherwise it is a salvage, in which each needle that a lost block has hit reads as damaged. No
//!   stripe depends on it, and it keeps those needles from the file that it replaces, if that has them.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::stripe::{SEGMENT_BYTES, SealedBody, Stripe};
use hayloft_common::runtime::disk::Disk;

use super::Volume;
use super::draft::Draft;
use super::replace::{Replacement, conclude, decode_base};
use crate::error::{Error, Result};
use crate::extent::{Extent, ExtentSet};
use crate::format::note::{Fact, Pledge, Sealing};
use crate::format::record::{HEADER_BYTES, Header, Kind};
use crate::format::superblock::{Form, RECORDS_START};
use crate::index::{Entry, Index};
use crate::parity::coding::Salvage;
use crate::sparse::append_and_check;
use crate::view::View;

/// A copy of a member's sealed bytes in the making. Every method that takes bytes blocks.
pub struct Fill {
    replacement: Replacement,
    base: Index,
    stripe: Stripe,
    body: SealedBody,
    checksums: Vec<u32>,
    lost: ExtentSet,
}

impl Fill {
    /// Where its next segment starts.
    pub fn offset(&self) -> u64 {
        (self.checksums.len() as u64 * SEGMENT_BYTES).min(self.body.seal.bytes)
    }

    pub fn push(&mut self, segments: &[Salvage]) -> Result<()> {
        let parts: Vec<&[u8]> = segments.iter().map(|segment| &*segment.bytes).collect();
        append_and_check(&*self.replacement.file, self.offset(), parts.concat().into())?;
        self.checksums.extend(parts.into_iter().map(crc32fast::hash));
        for &block in segments.iter().flat_map(|segment| &segment.lost) {
            self.lost.insert(block);
        }
        Ok(())
    }
}

impl Volume {
    /// Blocks.
    pub fn start_fill(
        &self,
        disk: Arc<dyn Disk>,
        stripe: Stripe,
        body: SealedBody,
        sealed_index: &[u8],
    ) -> Result<Fill> {
        Ok(Fill {
            base: decode_base(sealed_index, self.id, body.seal)?,
            replacement: self.replacement(disk)?,
            stripe,
            body,
            checksums: Vec::new(),
            lost: ExtentSet::default(),
        })
    }

    /// Blocks.
    pub fn finish_fill(
        &self,
        Fill { replacement, base, stripe, body, checksums, lost }: Fill,
    ) -> Result<()> {
        let bytes = body.seal.bytes;
        let is_complete = checksums.len() as u64 == bytes.div_ceil(SEGMENT_BYTES);
        let pledge = Pledge::new(stripe, Vec::new(), checksums);
        // A lost block may have held nothing but zeros.
        let is_exact = pledge.digest == body.digest;
        if !is_exact && (!is_complete || lost.iter().next().is_none()) {
            return Err(Error::Stripe("the rebuilt bytes do not match their checksum"));
        }
        let pledges = Vec::from_iter(is_exact.then(|| pledge.into()));
        // The sealed bytes can hold the notes of an earlier seal, which this one must outrank.
        let sealing = Sealing { version: bytes, bytes, pledges };
        let form = Form::Sealed { bytes };
        self.replace(replacement, |replacement, old| {
            if !is_exact && !old.index.sealing.pledges.is_empty() {
                return Err(Error::Stripe("a stripe depends on the bytes that it has"));
            }
            let superblock = self.successor(body.seal);
            let mut draft = replacement.write_tail(
                superblock,
                form,
                base,
                sealing,
                Some(old),
                &self.rebuilder,
            )?;
            if !is_exact {
                record_losses(&mut draft, &lost, old, bytes)?;
            }
            conclude(draft, form)
        })?;
        self.rotten.lock().clear();
        Ok(())
    }
}

/// Writes the needles that were hit again after the seal, and frees the place where they were, so
/// that a scan knows each of them and takes no lost block for damage that hides others.
fn record_losses(draft: &mut Draft, lost: &ExtentSet, old: &View, sealed_bytes: u64) -> Result<()> {
    let entries = draft.index.table.entries_from(NeedleId(0));
    let hit: Vec<Entry> = entries.filter(|entry| lost.overlaps(entry.extent)).collect();
    for entry in hit {
        carry_best(draft, entry, old)?;
    }
    draft.flush()?;
    let mut dead = draft.index.dead_extents(Extent::between(RECORDS_START, sealed_bytes));
    dead.retain(|&extent| lost.overlaps(extent));
    draft.push_facts(&Vec::from_iter(Fact::freed(&dead)))
}

/// From the old file if that has the needle, or else whatever is left of it.
fn carry_best(draft: &mut Draft, entry: Entry, old: &View) -> Result<()> {
    let Entry { id, alternate, extent, expires, keyed } = entry;
    let is_usable = |held: &Entry| {
        let is_decoded = old.form.is_witness() && old.is_in_stripe(held.extent);
        !is_decoded && !old.index.damaged.contains(&(id, alternate))
    };
    if let Some(held) = old.index.table.get(id, alternate).filter(is_usable) {
        return draft.carry(&*old.file, old.superblock.salt, vec![held]);
    }
    let file = draft.file.clone();
    let salt = draft.superblock.salt;
    let start = file.read(Extent { bytes: HEADER_BYTES, ..extent })?;
    if Header::decode(&start, salt, extent.offset).is_some() {
        return draft.carry(&*file, salt, vec![entry]);
    }
    let remains = Header { id, alternate, expires, keyed, ..Header::of_kind(Kind::Remains) };
    draft.appender.push(remains, &[], Bytes::new());
    draft.flush_if_full()
}
