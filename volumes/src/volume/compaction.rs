//! Copying a volume's needles to a new file while the old one serves.
//!
//! | Phase                                 | After a crash                      |
//! |---------------------------------------|------------------------------------|
//! | Copy to the draft, a step at a time   | The old file; the draft is removed |
//! | Add the facts, if they are many       | The same                           |
//! | Hold writes, add what came meanwhile  | The same                           |
//! | Rename the draft, sync the folder     | Either file, and they say the same |
//! | Let writes go on, in the new file     | The new file                       |
//!
//! Invariant: damage is carried over, never dropped, so that it cannot turn into "not found".

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::units::MIB;

use crate::appender::Appender;
use crate::error::{Error, Result};
use crate::extent::Extent;
use crate::format::note::Fact;
use crate::format::record::{HEADER_BYTES, Header, Kind, RECORD_DATA_BYTES_MAX, Salt};
use crate::format::superblock::{RECORDS_START, Superblock};
use crate::index::{Entry, Index};
use crate::names;
use crate::view::View;
use crate::volume::{Volume, Writer};
use crate::walker::{Found, Unreadable, Walker};
use hayloft_common::runtime::disk::File;

/// Small, since a reader can wait behind a step's sync, and a writer behind the last step.
const STEP_BYTES: u64 = 2 * MIB;
/// More new facts than this are added while writes go on, so long as that catches up with them.
const LAST_ITEMS_MAX: usize = 128;
const FACT_ROUNDS_MAX: usize = 8;
const READER_WAITS_MAX: usize = 1000;

/// A compaction under way. A volume can have one at a time.
pub struct Compaction {
    source: Arc<dyn File>,
    source_salt: Salt,
    walker: Walker,
    draft: Draft,
    /// A snapshot whose facts the draft has.
    stated: Index,
    fact_rounds: usize,
    has_met_damage: bool,
    /// The needles that the walk passed and could not copy, once they have been looked for.
    uncopied: Option<Vec<Entry>>,
}

/// How far a job has come through a volume's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// What this step read.
    pub step_bytes: u64,
    pub percent: u64,
}

impl Progress {
    pub(crate) fn of(step_bytes: u64, position: u64, end: u64) -> Self {
        Self { step_bytes, percent: position.min(end) * 100 / end }
    }
}

struct Draft {
    file: Arc<dyn File>,
    superblock: Superblock,
    /// Of what has been flushed.
    index: Index,
    appender: Appender,
}

impl Draft {
    fn flush(&mut self) -> Result<()> {
        let extent = self.appender.extent();
        self.file.write_direct(extent.offset, &self.appender.pieces())?;
        self.file.sync()?;
        self.appender.records.iter().for_each(|record| self.index.apply(record));
        self.appender = Appender::in_draft(self.superblock.salt, extent.end());
        Ok(())
    }

    fn flush_if_full(&mut self) -> Result<()> {
        if self.appender.extent().bytes < STEP_BYTES { Ok(()) } else { self.flush() }
    }

    fn push_facts(&mut self, facts: &[Fact]) -> Result<()> {
        self.appender.push_notes_twice(facts);
        self.flush()
    }

    fn lacks(&self, entry: &Entry) -> bool {
        self.index.table.get(entry.id, entry.alternate).is_none()
    }

    /// The entries of `index` that it lacks. Looks at every one.
    fn missing(&self, index: &Index) -> Vec<Entry> {
        index.table.entries_from(NeedleId(0)).filter(|entry| self.lacks(entry)).collect()
    }

    fn push_record(&mut self, header: Header, record: &Bytes, intact: bool) {
        self.appender.push_body(header, [record.slice(HEADER_BYTES as usize..)], intact);
    }
}

impl Volume {
    /// Blocks.
    pub fn start_compaction(&self) -> Result<Compaction> {
        self.check_running()?;
        self.retry_unidentified()?;
        let view = self.view.read();
        let (source, old) = (view.file.clone(), view.superblock);
        drop(view);
        let superblock = Superblock::new(old.owner, old.volume, old.generation.saturating_add(1));
        let file = self.disk.create(&names::volume_draft(self.id))?;
        let appender = Appender::in_draft(superblock.salt, RECORDS_START);
        let draft = Draft { file, superblock, index: Index::empty(), appender };
        let walker = Walker::new(source.clone(), old.salt, RECORDS_START);
        let compaction = Compaction {
            source,
            source_salt: old.salt,
            walker,
            draft,
            stated: Index::empty(),
            fact_rounds: 0,
            has_met_damage: false,
            uncopied: None,
        };
        let written = compaction.draft.file.write(0, &[superblock.encode(), superblock.encode()]);
        written.inspect_err(|_| self.remove_draft())?;
        Ok(compaction)
    }

    /// Does one step, and returns `None` after the last. An error ends the compaction. Blocks.
    pub fn compact(&self, mut compaction: Compaction) -> Result<Option<(Compaction, Progress)>> {
        let end = self.view.read().index.end;
        let step = || {
            let is_near_end = end.saturating_sub(compaction.walker.position) <= STEP_BYTES;
            let step_bytes = self.copy(&mut compaction, STEP_BYTES)?;
            if is_near_end && !self.prepare_to_finish(&mut compaction)? {
                return self.finish(compaction).map(|()| None);
            }
            let progress = Progress::of(step_bytes, compaction.walker.position, end);
            Ok(Some((compaction, progress)))
        };
        step().inspect_err(|_| self.remove_draft())
    }

    /// Does ahead what would hold writes up for long, and says whether there was any such work.
    fn prepare_to_finish(&self, compaction: &mut Compaction) -> Result<bool> {
        let Compaction { source, draft, stated, fact_rounds, uncopied, .. } = compaction;
        draft.flush()?;
        let index = self.snapshot().index;
        self.check_file(source)?;
        if compaction.has_met_damage && uncopied.is_none() {
            *uncopied = Some(draft.missing(&index));
            return Ok(true);
        }
        let facts = index.facts_since(stated);
        let are_many = facts.iter().map(Fact::items).sum::<usize>() > LAST_ITEMS_MAX;
        if !are_many || *fact_rounds == FACT_ROUNDS_MAX {
            return Ok(false);
        }
        draft.push_facts(&facts)?;
        (*stated, *fact_rounds) = (index, *fact_rounds + 1);
        Ok(true)
    }

    /// A whole compaction, as fast as the disk goes. Blocks.
    pub fn compact_all(&self) -> Result<()> {
        let mut compaction = self.start_compaction()?;
        while let Some((next, _)) = self.compact(compaction)? {
            compaction = next;
        }
        Ok(())
    }

    /// Blocks.
    pub fn abandon(&self, compaction: Compaction) {
        drop(compaction);
        self.remove_draft();
    }

    fn remove_draft(&self) {
        // The next compaction or open removes it if this fails.
        let _ = self.disk.remove(&names::volume_draft(self.id));
    }

    /// Copies intact records, and returns the bytes read. The damaged ones wait for the last step.
    fn copy(&self, compaction: &mut Compaction, bytes_max: u64) -> Result<u64> {
        self.check_running()?;
        self.check_file(&compaction.source)?;
        let mut read_bytes = 0;
        while read_bytes < bytes_max
            && let Some(found) = self.next_unfreed(&mut compaction.walker)?
        {
            read_bytes += found.extent().bytes;
            match found {
                Found::Record(record, _) if self.view.read().index.entry_of(&record).is_none() => {}
                Found::Record(record, bytes) if record.intact => {
                    compaction.draft.push_record(record.header, &bytes, true);
                    compaction.draft.flush_if_full()?;
                }
                _ => compaction.has_met_damage = true,
            }
        }
        Ok(read_bytes)
    }

    pub(crate) fn next_unfreed(&self, walker: &mut Walker) -> Result<Option<Found>> {
        let view = self.view.read();
        walker.position = view.index.freed.end_of(walker.position).unwrap_or(walker.position);
        let end = view.index.end;
        drop(view);
        walker.next(end)
    }

    fn finish(&self, mut compaction: Compaction) -> Result<()> {
        let no_checkpoint = self.index_file.lock();
        let mut writer = self.writer.lock();
        self.copy(&mut compaction, u64::MAX)?;
        let Compaction { source, source_salt, walker, mut draft, stated, uncopied, .. } =
            compaction;
        drop(walker);

        let index = self.view.read().index.clone();
        draft.push_facts(&index.facts_since(&stated))?;
        if draft.index.table.totals.needles != index.table.totals.needles
            || !index.unidentified.is_empty()
        {
            carry_damage(&*source, source_salt, &index, uncopied.unwrap_or_default(), &mut draft)?;
        }
        if draft.index.table.totals.needles != index.table.totals.needles {
            return Err(std::io::Error::other("the new file does not have every needle").into());
        }

        // After a failure here only the disk knows which file has the name.
        draft.file.rename(&names::volume(self.id)).map_err(|error| self.stop(error.into()))?;
        let stopped = self.disk.sync_folder().err().map(|error| Arc::new(Error::from(error)));
        let Draft { file, superblock, index, .. } = draft;
        *writer = Writer::new(0, index.end);
        let view = View { file, superblock, index, stopped };
        let replaced = std::mem::replace(&mut *self.view.write(), view);
        drop((writer, no_checkpoint, replaced));
        close_last(source);
        self.check_running()
    }
}

/// Adds the needles that the walk could not copy, and the damage that hides what it hit.
fn carry_damage(
    source: &dyn File,
    salt: Salt,
    index: &Index,
    uncopied: Vec<Entry>,
    draft: &mut Draft,
) -> Result<()> {
    let current = uncopied.iter().filter_map(|entry| index.table.get(entry.id, entry.alternate));
    let mut missing: Vec<Entry> = current.filter(|entry| draft.lacks(entry)).collect();
    if draft.index.table.totals.needles + missing.len() as u64 != index.table.totals.needles {
        missing = draft.missing(index);
    }
    for Entry { id, alternate, extent, expires, keyed } in missing {
        // A second read, in case it was the first that went wrong and not the disk.
        let bytes = salvage(source, extent)?;
        match Header::decode(&bytes, salt, extent.offset) {
            Some(header) if header.record_bytes() == bytes.len() as u64 => {
                draft.push_record(header, &bytes, header.data(&bytes).is_some());
            }
            _ => {
                let kind = Header::of_kind(Kind::Remains);
                draft.appender.push(Header { id, alternate, expires, keyed, ..kind }, &[], bytes);
            }
        }
        draft.flush_if_full()?;
    }
    for &extent in &index.unidentified {
        draft.appender.push(Header::of_kind(Kind::Remains), &[], salvage(source, extent)?);
        draft.flush_if_full()?;
    }
    draft.appender.pad_to_block();
    draft.appender.push_mark();
    draft.flush()
}

/// What can be read of an extent, as far as one record can hold it.
fn salvage(source: &dyn File, extent: Extent) -> Result<Bytes> {
    let extent = Extent { bytes: extent.bytes.min(RECORD_DATA_BYTES_MAX), ..extent };
    let by_block = |_| Unreadable::default().read_by_block(source, extent);
    let mut bytes = source.read(extent).or_else(by_block)?;
    bytes.resize(extent.bytes as usize, 0);
    Ok(bytes.into())
}

/// Closing a large file that has lost its name is slow, so it must not fall to an event loop.
fn close_last(file: Arc<dyn File>) {
    for _ in (0..READER_WAITS_MAX).take_while(|_| Arc::strong_count(&file) > 1) {
        std::thread::sleep(Duration::from_millis(1));
    }
}
