//! Group commit: any number of writes, one write, one sync, and only then the index.
//!
//! Invariants:
//! - A batch counts whole or not at all. Once it is durable, readers see its needles all at once,
//!   and then its facts a few at a time, so that they never wait for a long list.
//! - A batch with facts, tombstones among them, takes a second write and sync that puts their copy
//!   in a later block. That copy vouches for the first, so no single bad block can undo a delete.
//! - A failed sync is never tried again, since the kernel may have dropped the pages. The volume
//!   stops until it has been reopened from what the disk really holds.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use hayloft_common::model::ids::{Alternate, Epoch, NeedleId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::needle::{
    Checksum, DATA_BYTES_MAX, Fate, METADATA_BYTES_MAX, Standing, Upload, Version, has_passed,
};
use hayloft_common::model::units::MIB;
use parking_lot::RwLockWriteGuard;

use crate::appender::Appender;
use crate::error::{Error, Result, require};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::Fact;
use crate::format::record;
use crate::index::in_small_steps;
use crate::volume::{Volume, Writer};
use hayloft_common::runtime::disk::File;

const PREALLOCATION_BYTES_MIN: u64 = MIB;
const PREALLOCATION_BYTES_MAX: u64 = 64 * MIB;
/// Learnt before readers get their turn.
const FACTS_PER_TURN_MAX: usize = 8;

#[derive(Clone, Debug)]
pub enum Write {
    /// All or none. Succeeds again if repeated, and fails if an id holds anything else or is gone.
    Append(Epoch, Vec<Upload>),
    /// A manifest, which a full, sealed or read-only volume takes too, unless its time has run out.
    Complete(Epoch, Upload),
    /// Each fate counts if it outranks the one known, even for an id that is not there yet.
    Change(Epoch, Vec<(NeedleId, Fate)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    /// With the checksum of each original.
    Appended(Vec<Checksum>),
    /// With each needle's standing after the batch.
    Changed(Vec<Standing>),
}

struct Batch {
    appender: Appender,
    facts: Vec<Fact>,
    ids: HashSet<NeedleId>,
    membership: Membership,
}

impl Volume {
    /// Makes `writes` durable together, and gives the outcome of each. Blocks.
    pub fn commit(&self, writes: &[Write]) -> Vec<Result<Written>> {
        let mut writer = self.writer.lock();
        let appender = self.appender();
        let membership = self.membership();
        let mut batch = Batch { appender, facts: Vec::new(), ids: HashSet::new(), membership };
        let staged: Vec<_> = writes.iter().map(|write| self.stage(&mut batch, write)).collect();
        let outcome = self.write_in_turn(&mut writer, with_notes(batch.appender, &batch.facts));

        let report = |(write, staged): (&Write, Result<Vec<Checksum>>)| {
            let checksums = staged?;
            outcome.clone()?;
            Ok(match write {
                Write::Append(..) | Write::Complete(..) => Written::Appended(checksums),
                Write::Change(_, fates) => {
                    Written::Changed(fates.iter().map(|&(id, _)| self.standing(id)).collect())
                }
            })
        };
        writes.iter().zip(staged).map(report).collect()
    }

    /// Records a membership, if it is newer. Writes of older epochs fail from then on. Blocks.
    pub fn assign(&self, membership: Membership) -> Result<()> {
        let mut writer = self.writer.lock();
        if membership.epoch <= self.membership().epoch {
            return Ok(());
        }
        let witnesses = self.view.read().index.witnesses_of(&membership);
        self.write_facts(
            &mut writer,
            &Vec::from_iter([Fact::Membership(membership)].into_iter().chain(witnesses)),
        )
    }

    /// Notes that the newest needles are durable, once nothing has been written for `idle`.
    /// Until this or another write does so, damage to them looks like a torn tail. Blocks.
    pub fn mark_durable(&self, idle: Duration) -> Result<()> {
        if self.view.read().index.is_marked {
            return Ok(());
        }
        let mut writer = self.writer.lock();
        if writer.last_write.elapsed() < idle || self.view.read().index.is_marked {
            return Ok(());
        }
        let mut pad = self.appender();
        pad.pad_to_block();
        let mut mark = pad.following();
        mark.push_mark();
        self.write_in_turn(&mut writer, vec![pad, mark])
    }

    pub(crate) fn appender(&self) -> Appender {
        let view = self.view.read();
        Appender::at(view.superblock.salt, view.index.end)
    }

    fn stage(&self, batch: &mut Batch, write: &Write) -> Result<Vec<Checksum>> {
        let (Write::Append(epoch, _) | Write::Complete(epoch, _) | Write::Change(epoch, _)) = write;
        if *epoch < batch.membership.epoch {
            return Err(Error::StaleEpoch(batch.membership.epoch));
        }
        match write {
            Write::Append(_, uploads) => self.stage_uploads(batch, uploads, false),
            Write::Complete(_, upload) => {
                if matches!(self.standing(upload.id), Standing::Trashed { until, .. } if has_passed(Some(until)))
                {
                    return Err(Error::IdTaken(upload.id));
                }
                let checksums = self.stage_uploads(batch, std::slice::from_ref(upload), true)?;
                batch
                    .facts
                    .push(Fact::Fate(upload.id, Fate::Restored { version: Version::COMPLETED }));
                Ok(checksums)
            }
            Write::Change(_, fates) => {
                let view = self.view.read();
                let is_too_late = |id, fate| {
                    matches!(fate, Fate::Restored { .. }) && view.index.standing(id).is_condemned()
                };
                let is_news = |id, fate| view.index.is_news(id, fate) && !is_too_late(id, fate);
                let news = fates.iter().filter(|&&(id, fate)| is_news(id, fate));
                batch.facts.extend(news.map(|&(id, fate)| Fact::Fate(id, fate)));
                Ok(Vec::new())
            }
        }
    }

    fn stage_uploads(
        &self,
        batch: &mut Batch,
        uploads: &[Upload],
        is_reserved: bool,
    ) -> Result<Vec<Checksum>> {
        let mut repeats = Vec::new();
        for (at, upload) in uploads.iter().enumerate() {
            check_shape(upload)?;
            let id = upload.id;
            let is_in_batch =
                batch.ids.contains(&id) || uploads[..at].iter().any(|other| other.id == id);
            if is_in_batch || self.standing(id) == Standing::Gone {
                return Err(Error::IdTaken(id));
            }
            let is_held = self.view.read().index.table.get(id, Alternate::ORIGINAL).is_some();
            repeats.push(is_held.then(|| self.check_repeat(upload)).transpose()?);
        }
        if !is_reserved && (repeats.is_empty() || repeats.contains(&None)) {
            if batch.membership.read_only {
                return Err(Error::ReadOnly);
            }
            // The last write may run past the capacity, so that one of any size has a place to go.
            if batch.appender.extent().end() >= batch.membership.capacity_bytes || self.is_sealed()
            {
                return Err(Error::Full);
            }
        }
        let mut push = |upload: &Upload| {
            batch.ids.insert(upload.id);
            let checksums = upload.parts.iter().map(|part| batch.appender.push_part(upload, part));
            checksums.collect::<Vec<_>>()[0]
        };
        Ok(uploads
            .iter()
            .zip(repeats)
            .map(|(upload, repeat)| repeat.unwrap_or_else(|| push(upload)))
            .collect())
    }

    fn check_repeat(&self, upload: &Upload) -> Result<Checksum> {
        let original = &upload.parts[0];
        let (_, checksum) = record::preamble(&original.metadata, &original.data);
        let held = self.head_unmarked(upload.id)?;
        let is_same =
            held.is_some_and(|held| (held.cookie, held.checksum) == (upload.cookie, checksum));
        is_same.then_some(checksum).ok_or(Error::IdTaken(upload.id))
    }

    pub(crate) fn write_facts(&self, writer: &mut Writer, facts: &[Fact]) -> Result<()> {
        self.write_in_turn(writer, with_notes(self.appender(), facts))
    }

    /// Makes each write durable before it starts the next, and then publishes them all.
    pub(crate) fn write_in_turn(&self, writer: &mut Writer, writes: Vec<Appender>) -> Result<()> {
        self.check_running()?;
        if writes.iter().all(|write| write.records.is_empty()) {
            return Ok(());
        }
        let file = self.view.read().file.clone();
        let start = self.view.read().index.end;
        let mut end = start;
        for write in &writes {
            require(write.extent().offset == end, "each write begins where the records end")?;
            end = write.extent().end();
        }
        for write in writes.iter().filter(|write| !write.records.is_empty()) {
            self.preallocate(writer, &*file, write.extent());
            let written =
                file.write_direct(write.extent().offset, &write.pieces()).map_err(Error::from);
            if let Err(error) = written.and_then(|()| self.sync(&*file)) {
                self.cut_back(writer, &*file, start);
                return Err(error);
            }
        }
        writer.last_write = Instant::now();
        writer.checkpointed.outdate();
        let mut records: Vec<_> = writes.into_iter().flat_map(|write| write.records).collect();
        let facts = records.iter_mut().flat_map(|record| std::mem::take(&mut record.facts));
        let steps = in_small_steps(facts.collect());
        let mut view = self.view.write();
        assert_eq!(view.index.end, start, "only the holder of `writer` adds to the index");
        for record in &records {
            view.index.apply(record);
        }
        assert_eq!(view.index.end, end, "the index describes exactly what is durable");
        for step in steps.chunks(FACTS_PER_TURN_MAX) {
            for fact in step {
                view.index.learn(fact);
            }
            RwLockWriteGuard::bump(&mut view);
        }
        Ok(())
    }

    /// Removes a failed batch, so that no part of it can turn up among later ones.
    fn cut_back(&self, writer: &mut Writer, file: &dyn File, end: u64) {
        writer.allocated_end = end;
        if let Err(error) = file.truncate(end) {
            self.stop(error.into());
        } else if self.check_running().is_ok() {
            // A failure here stops the volume, and the caller has an error to report already.
            let _ = self.sync(file);
        }
    }

    #[track_caller]
    pub(crate) fn sync(&self, file: &dyn File) -> Result<()> {
        file.sync().map_err(|error| self.stop(error.into()))
    }

    /// Large steps keep the file in few pieces. They shrink with the free space, and a refusal is
    /// left for the write itself to meet. Where a large extent would keep the room of every hole
    /// in it, each write gets its own.
    fn preallocate(&self, writer: &mut Writer, file: &dyn File, write: Extent) {
        if write.end() <= writer.allocated_end || self.is_sealed() || self.disk().pins_extents() {
            return;
        }
        let free_bytes = self.disk().space().map_or(0, |space| space.free_bytes);
        let room_bytes =
            self.view.read().index.membership.capacity_bytes.saturating_sub(write.end());
        let step_bytes = (write.end() / 4).clamp(PREALLOCATION_BYTES_MIN, PREALLOCATION_BYTES_MAX);
        writer.allocated_end = write.end() + step_bytes.min(room_bytes).min(free_bytes / 64);
        let _ = file.allocate(Extent::between(write.offset, writer.allocated_end));
    }
}

/// `first` with `facts` added, and the write that holds their copy.
pub(crate) fn with_notes(mut first: Appender, facts: &[Fact]) -> Vec<Appender> {
    if facts.is_empty() {
        return vec![first];
    }
    first.push_notes(facts, false);
    first.pad_to_block();
    let mut second = first.following();
    assert!(second.extent().offset.is_multiple_of(BLOCK_BYTES), "the copy is in a later block");
    second.push_notes(facts, true);
    vec![first, second]
}

pub(crate) fn check_shape(upload: &Upload) -> Result<()> {
    let alternates: BTreeSet<Alternate> = upload.parts.iter().map(|part| part.alternate).collect();
    let is_too_large = upload.parts.iter().any(|part| {
        part.data.len() as u64 > DATA_BYTES_MAX || part.metadata.len() as u64 > METADATA_BYTES_MAX
    });
    let problem = if upload.id == NeedleId(0) {
        "needle ids start at 1"
    } else if upload.parts.first().is_none_or(|part| part.alternate != Alternate::ORIGINAL) {
        "the original must come first"
    } else if alternates.len() != upload.parts.len() {
        "it has the same size twice"
    } else if is_too_large {
        "a needle holds up to 64 MiB of data and 64 KiB of metadata"
    } else {
        return Ok(());
    };
    Err(Error::BadUpload(problem))
}
