//! Fixing a volume's first bytes, so that parity can be computed over them.
//!
//! | Step                                  | After a crash                                  |
//! |---------------------------------------|------------------------------------------------|
//! | Pad to a block, and raise the format  | An open volume, which older releases refuse    |
//! | Note the seal                         | A sealed volume that no stripe depends on      |
//! | Verify its records, a step at a time  | The same                                       |
//! | Note the pledge                       | Its bytes stay as they are until it is released |
//!
//! Invariant: a pledge's checksums are of the very bytes in which the records were verified.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::{Epoch, StripeId};
use hayloft_common::model::stripe::{
    SEALED_BYTES_MAX, SEGMENT_BYTES, SealReport, SealedBody, Stripe,
};
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::File;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::format::note::{Fact, Pledge, Sealing};
use crate::format::superblock::{Form, RECORDS_START};
use crate::sparse::read_past_damage;
use crate::view::View;
use crate::volume::body::{mask, segments};
use crate::volume::compaction::Progress;
use crate::volume::reclaim::has_erasable;
use crate::volume::{Volume, Writer};
use crate::walker::{ReadDirect, Walker};

const STEP_BYTES: u64 = 4 * MIB;
/// The rest wait for the next encoding, so that a pledge fits in one note.
const MASKED_MAX: usize = 1 << 20;
/// The stripe in use, the one that is to replace it, and one that was given up.
const PLEDGES_MAX: usize = 3;

/// The sealed bytes as a stripe will read them. It notes the checksum of all that it gives out.
struct Checksummed {
    file: Arc<dyn File>,
    masked: Vec<Extent>,
    bytes: u64,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    checksums: Vec<u32>,
    latest: Option<(u64, Bytes)>,
}

impl Checksummed {
    fn segment(&self, wanted: Extent) -> Result<Bytes> {
        let Seen { checksums, latest } = &mut *self.seen.lock();
        let mut bytes = match latest {
            Some((offset, bytes)) if *offset == wanted.offset => return Ok(bytes.clone()),
            _ => Vec::new(),
        };
        let first = wanted.offset.min(checksums.len() as u64 * SEGMENT_BYTES);
        for segment in segments(first, self.bytes).take_while(|it| it.offset <= wanted.offset) {
            bytes = read_past_damage(&*self.file, segment, true)?;
            mask(&self.masked, segment.offset, &mut bytes);
            match (
                checksums.get((segment.offset / SEGMENT_BYTES) as usize),
                crc32fast::hash(&bytes),
            ) {
                (None, checksum) => checksums.push(checksum),
                (Some(&earlier), checksum) if earlier == checksum => {}
                _ => return Err(Error::Stripe("the disk gives other bytes at each read")),
            }
        }
        Ok(latest.insert((wanted.offset, bytes.into())).1.clone())
    }
}

impl ReadDirect for Checksummed {
    fn read_direct(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(extent.bytes as usize);
        for segment in segments(extent.offset, self.bytes).take_while(|it| it.offset < extent.end())
        {
            let [from, to] = [extent.offset, extent.end()]
                .map(|at| (at.clamp(segment.offset, segment.end()) - segment.offset) as usize);
            bytes.extend_from_slice(&self.segment(segment).map_err(io::Error::other)?[from..to]);
        }
        Ok(bytes)
    }
}

/// A pledge under way.
pub struct Pledging {
    stripe: Stripe,
    sealing: Sealing,
    body: Arc<Checksummed>,
    walker: Walker,
}

impl Volume {
    pub fn is_sealed(&self) -> bool {
        self.view.read().index.is_sealed()
    }

    pub fn is_witness(&self) -> bool {
        self.view.read().form.is_witness()
    }

    pub(crate) fn check_unsealed(&self) -> Result<()> {
        if self.is_sealed() {
            Err(Error::Stripe("it is sealed, and so is not compacted"))
        } else {
            Ok(())
        }
    }

    pub fn seal_report(&self) -> Option<SealReport> {
        let view = self.view.read();
        let seal = view.seal()?;
        let index = &view.index;
        let pledges = index
            .sealing
            .pledges
            .iter()
            .map(|it| (it.stripe.clone(), SealedBody { seal, digest: it.digest }));
        Some(SealReport {
            seal,
            is_witness: view.form.is_witness(),
            pledges: pledges.collect(),
            dead_bytes: (index.sealing.pledges.len() == 1 && !has_erasable(index))
                .then(|| index.unerased.bytes()),
            rotten_segments: self.rotten.lock().len() as u64,
        })
    }

    fn note_sealing(
        &self,
        writer: &mut Writer,
        bytes: u64,
        pledges: Vec<Arc<Pledge>>,
    ) -> Result<()> {
        let view = self.view.read();
        let sealing = Sealing { version: view.index.sealing.version + 1, bytes, pledges };
        let witnesses = Fact::Witnesses(
            view.index.membership.epoch,
            view.index.membership.witnesses().collect(),
        );
        drop(view);
        self.write_facts(writer, &[Fact::Sealing(sealing), witnesses])
    }

    fn seal(&self, writer: &mut Writer) -> Result<()> {
        let mut pad = self.appender();
        pad.pad_to_block();
        let bytes = pad.extent().end();
        if bytes > SEALED_BYTES_MAX {
            return Err(Error::Stripe("a volume of over 1 TiB cannot be striped"));
        }
        self.write_in_turn(writer, vec![pad])?;
        self.view.write().form = Form::Sealed { bytes };
        self.write_superblocks(writer)?;
        // Gives back the blocks that were set aside for uploads.
        let file = self.view.read().file.clone();
        file.truncate(bytes)?;
        self.note_sealing(writer, bytes, Vec::new())
    }

    /// Seals it if it is not sealed yet, which ends any compaction. Blocks.
    pub fn start_pledge(&self, stripe: Stripe) -> Result<Pledging> {
        let mut writer = self.writer.lock();
        if self.is_witness() {
            return Err(Error::Stripe("a witness has no bytes to pledge"));
        }
        if !self.is_sealed() {
            self.seal(&mut writer)?;
        }
        let View { file, superblock, index, .. } = self.view.read().clone();
        drop(writer);
        if index.sealing.pledges.len() >= PLEDGES_MAX {
            return Err(Error::Stripe("it is part of too many stripes already"));
        }
        // Of extents that overlap, the later wait for the next encoding.
        let bytes = index.sealing.bytes;
        let mut end = 0;
        let is_clear = |dead: &Extent| {
            dead.offset >= end && dead.end() <= bytes && {
                end = dead.end();
                true
            }
        };
        let masked = index.unerased.from(0).filter(is_clear).take(MASKED_MAX).collect();
        let body = Arc::new(Checksummed { file, masked, bytes, seen: Mutex::default() });
        let walker = Walker::over(body.clone(), superblock.salt, RECORDS_START);
        Ok(Pledging { stripe, sealing: index.sealing, body, walker })
    }

    /// Does one step, and returns `None` after the last. It fails if any needle is damaged. Blocks.
    pub fn pledge(&self, mut pledging: Pledging) -> Result<Option<(Pledging, Progress)>> {
        let Pledging { body, walker, .. } = &mut pledging;
        let start = walker.position;
        while walker.position < start + STEP_BYTES {
            walker.position =
                self.view.read().index.freed.end_of(walker.position).unwrap_or(walker.position);
            match walker.next(body.bytes)? {
                Some(found) => self.act_on(&found, &body.file)?,
                None => return self.finish_pledge(pledging).map(|()| None),
            }
        }
        let progress = Progress::of(walker.position - start, walker.position, body.bytes);
        Ok(Some((pledging, progress)))
    }

    fn finish_pledge(&self, Pledging { stripe, sealing, body, .. }: Pledging) -> Result<()> {
        segments(body.bytes - 1, body.bytes).try_for_each(|last| body.segment(last).map(drop))?;
        let pledge = Pledge::new(
            stripe,
            body.masked.clone(),
            std::mem::take(&mut body.seen.lock().checksums),
        );
        let mut writer = self.writer.lock();
        self.check_file(&body.file)?;
        let mut now = self.view.read().index.sealing.clone();
        if now.version != sealing.version {
            return Err(Error::Stripe("its seal changed while it was verified"));
        } else if !self.usage().is_whole() || !self.rotten.lock().is_empty() {
            return Err(Error::Stripe(
                "it has damage, which must be repaired before it is encoded",
            ));
        }
        now.pledges.push(pledge.into());
        self.note_sealing(&mut writer, now.bytes, now.pledges)
    }

    /// What takes anything away is done only at the epoch at which it was decided.
    pub(crate) fn check_epoch(&self, epoch: Epoch) -> Result<()> {
        Some(self.epoch())
            .filter(|&own| own != epoch)
            .map_or(Ok(()), |own| Err(Error::StaleEpoch(own)))
    }

    /// Ends a pledge. The last one stays for as long as the volume has witnesses. Blocks.
    pub fn release(&self, epoch: Epoch, stripe: StripeId) -> Result<()> {
        let mut writer = self.writer.lock();
        self.check_epoch(epoch)?;
        let Sealing { bytes, mut pledges, .. } = self.view.read().index.sealing.clone();
        if pledges.extract_if(.., |pledge| pledge.stripe.id == stripe).count() == 0 {
            return Ok(());
        }
        if pledges.is_empty() {
            if self.membership().witnesses().next().is_some() {
                return Err(Error::Stripe("its witnesses depend on its bytes"));
            }
            self.rotten.lock().clear();
        }
        self.note_sealing(&mut writer, bytes, pledges)
    }

    /// Blocks.
    pub fn unseal(&self, epoch: Epoch) -> Result<()> {
        let mut writer = self.writer.lock();
        self.check_epoch(epoch)?;
        if self.view.read().is_striped() {
            return Err(Error::Stripe("a stripe depends on its bytes"));
        }
        if self.is_sealed() { self.note_sealing(&mut writer, 0, Vec::new()) } else { Ok(()) }
    }
}
