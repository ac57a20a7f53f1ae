//! A sealed volume's bytes as its stripes read them: serving, checking and mending them.
//!
//! Invariant: sealed bytes change only here, and only into what a pledge's checksum vouches for,
//! apart from the erasure of what every pledge reads as zeros.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::stripe::{BodyBytes, SEGMENT_BYTES, Seal, SealedBody};
use hayloft_common::runtime::disk::File;

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::Pledge;
use crate::format::record::HEADER_BYTES;
use crate::format::superblock::RECORDS_START;
use crate::recovery::Recovery;
use crate::sparse::read_past_damage;
use crate::volume::Volume;
use crate::walker::{Found, Walker};

/// The segments of a file that is sealed at `bytes`, from the one that holds `offset`.
pub fn segments(offset: u64, bytes: u64) -> impl Iterator<Item = Extent> {
    let first = if offset < bytes { offset / SEGMENT_BYTES * SEGMENT_BYTES } else { bytes };
    (first..bytes)
        .step_by(SEGMENT_BYTES as usize)
        .map(move |start| Extent::between(start, bytes.min(start + SEGMENT_BYTES)))
}

/// Zeroes the superblocks and what is `masked`, in the file's bytes from `offset`.
pub(crate) fn mask(masked: &[Extent], offset: u64, bytes: &mut [u8]) {
    let end = offset + bytes.len() as u64;
    let near = masked[masked.partition_point(|dead| dead.end() <= offset)..]
        .iter()
        .take_while(|dead| dead.offset < end);
    let zeros =
        near.map(|dead| Extent::between(dead.offset.saturating_add(HEADER_BYTES), dead.end()));
    for zeros in zeros.chain([Extent::between(0, RECORDS_START)]) {
        let [from, to] =
            [zeros.offset, zeros.end()].map(|at| (at.clamp(offset, end) - offset) as usize);
        bytes[from..to].fill(0);
    }
}

struct Pledged {
    file: Arc<dyn File>,
    pledge: Arc<Pledge>,
    extent: Extent,
    sealed_bytes: u64,
}

impl Volume {
    fn pledged(&self, stripe: StripeId, body: SealedBody, extent: Extent) -> Result<Pledged> {
        let view = self.view.read();
        let is_it = |pledge: &&Arc<Pledge>| {
            (pledge.stripe.id, pledge.digest, view.seal()) == (stripe, body.digest, Some(body.seal))
        };
        let pledge = view
            .index
            .sealing
            .pledges
            .iter()
            .find(is_it)
            .ok_or(Error::Stripe("this file is not that stripe's"))?
            .clone();
        let extent = Extent::between(
            extent.offset,
            extent.end().min(body.seal.bytes).min(extent.offset.saturating_add(SEGMENT_BYTES)),
        );
        Ok(Pledged { file: view.file.clone(), pledge, extent, sealed_bytes: body.seal.bytes })
    }

    fn serve(
        &self,
        Pledged { pledge, extent, sealed_bytes, .. }: Pledged,
        mut bytes: Vec<u8>,
    ) -> BodyBytes {
        mask(&pledge.masked, extent.offset, &mut bytes);
        let is_segment = segments(extent.offset, sealed_bytes).next() == Some(extent);
        let is_verified = is_segment && pledge.vouches_for(extent.offset, &bytes);
        if is_segment && !is_verified {
            self.rotten.lock().insert(extent.offset);
        }
        BodyBytes { bytes: bytes.into(), is_verified }
    }

    /// Up to a segment of the sealed bytes. Blocks.
    pub fn read_body(
        &self,
        stripe: StripeId,
        body: SealedBody,
        extent: Extent,
    ) -> Result<BodyBytes> {
        let pledged = self.pledged(stripe, body, extent)?;
        let bytes = read_past_damage(&*pledged.file, pledged.extent, false)?;
        Ok(self.serve(pledged, bytes))
    }

    /// Sealed bytes, as they are, of a file that may have ended its pledge. Only a cell can vouch for them. Blocks.
    pub(crate) fn read_former_body(&self, seal: Seal, extent: Extent) -> Option<Bytes> {
        let view = self.view.read().clone();
        if view.form.is_witness() || view.superblock.salt.0 != seal.salt {
            return None;
        }
        let extent = Extent::between(extent.offset, extent.end().min(seal.bytes));
        let mut bytes = read_past_damage(&*view.file, extent, false).ok()?;
        mask(&[], extent.offset, &mut bytes);
        Some(bytes.into())
    }

    /// Like [`Self::read_body`], if that takes no wait for the disk.
    pub fn read_body_cached(
        &self,
        stripe: StripeId,
        body: SealedBody,
        extent: Extent,
    ) -> Option<BodyBytes> {
        let pledged = self.pledged(stripe, body, extent).ok()?;
        let bytes = pledged.file.read_cached(pledged.extent)?;
        Some(self.serve(pledged, bytes))
    }

    /// Checks the segments from `offset`, and says where the next start. Unlike a walk of the records,
    /// this covers the bytes between them, which its siblings' decoding needs too. Blocks.
    pub(crate) fn scrub_body(&self, offset: u64, bytes: u64) -> Result<u64> {
        let view = self.view.read();
        let file = view.file.clone();
        let sealing = view.index.sealing.clone();
        drop(view);
        let mut end = offset;
        for segment in segments(offset, sealing.bytes).take((bytes / SEGMENT_BYTES) as usize) {
            let found = read_past_damage(&*file, segment, true)?;
            let is_intact = |pledge: &Arc<Pledge>| {
                let mut masked = found.clone();
                mask(&pledge.masked, segment.offset, &mut masked);
                pledge.vouches_for(segment.offset, &masked)
            };
            // A pledge that has been released since may have lost bytes by right.
            if !sealing.pledges.iter().all(is_intact)
                && self.view.read().index.sealing.version == sealing.version
            {
                self.rotten.lock().insert(segment.offset);
            }
            end = segment.end();
        }
        Ok(end)
    }

    /// Its siblings are decoded with every byte that was cut off, and not only with its needles.
    pub(crate) fn note_cut(&self, recovery: &Recovery) {
        let sealing = self.view.read().index.sealing.clone();
        if let Some(length) = recovery.cut_at.filter(|_| !sealing.pledges.is_empty()) {
            self.rotten.lock().extend(segments(length, sealing.bytes).map(|it| it.offset));
        }
    }

    /// Up to `limit` segments in which a scrub or a read has found damage.
    pub fn segments_to_mend(&self, limit: usize) -> Vec<Extent> {
        let view = self.view.read();
        let index = &view.index;
        let bytes = view.index.sealing.bytes;
        if index.sealing.pledges.is_empty() {
            return Vec::new();
        }
        let needles =
            index.damaged.iter().filter_map(|&(id, alternate)| index.table.get(id, alternate));
        let rotten = self
            .rotten
            .lock()
            .iter()
            .take(limit)
            .map(|&offset| Extent { offset, bytes: 1 })
            .collect::<Vec<_>>();
        let damage = rotten
            .into_iter()
            .chain(needles.map(|entry| entry.extent))
            .chain(index.unidentified.iter().copied());
        let hit = damage.take(limit).flat_map(|extent| {
            segments(extent.offset, bytes).take_while(move |it| it.offset < extent.end())
        });
        BTreeSet::from_iter(hit).into_iter().collect()
    }

    /// Writes again those blocks of a segment that differ from `bytes`. Blocks.
    pub fn mend(
        &self,
        stripe: StripeId,
        body: SealedBody,
        offset: u64,
        bytes: Bytes,
    ) -> Result<()> {
        let _writer = self.writer.lock();
        self.check_running()?;
        let Pledged { file, pledge, extent, .. } =
            self.pledged(stripe, body, Extent { offset, bytes: SEGMENT_BYTES })?;
        if bytes.len() as u64 != extent.bytes || !pledge.vouches_for(offset, &bytes) {
            return Err(Error::Stripe("the rebuilt bytes do not match their checksum"));
        }
        let mut found = read_past_damage(&*file, extent, true)?;
        mask(&pledge.masked, offset, &mut found);
        let block = BLOCK_BYTES as usize;
        for at in (0..bytes.len())
            .step_by(block)
            .filter(|&at| found[at..at + block] != bytes[at..at + block])
        {
            file.write(offset + at as u64, &[bytes.slice(at..at + block)])?;
        }
        self.sync(&*file)?;
        self.rotten.lock().remove(&offset);
        Ok(())
    }

    /// Reads again what was known to be damaged, and forgets the damage that is gone. Blocks.
    pub fn recheck_damage(&self) -> Result<()> {
        self.retry_unidentified()?;
        let view = self.snapshot();
        for entry in view
            .index
            .damaged
            .iter()
            .filter_map(|&(id, alternate)| view.index.table.get(id, alternate))
        {
            let mut walker =
                Walker::new(view.file.clone(), view.superblock.salt, entry.extent.offset);
            if let Some(found @ Found::Record(..)) = walker.next(entry.extent.end())? {
                self.act_on(&found, &view.file)?;
            }
        }
        Ok(())
    }
}
