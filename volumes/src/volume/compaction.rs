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

use hayloft_common::runtime::disk::File;

use super::draft::DraftTurn;
use crate::appender::Appender;
use crate::error::{Error, Result, require};
use crate::format::note::Fact;
use crate::format::record::{Header, Kind, Salt};
use crate::format::superblock::{Form, RECORDS_START, Superblock};
use crate::index::{Entry, Index};
use crate::names;
use crate::view::View;
use crate::volume::draft::{Draft, STEP_BYTES, close_last, salvage};
use crate::volume::{Volume, Writer};
use crate::walker::{Found, Walker};

/// More new facts than this are added while writes go on, so long as that catches up with them.
const LAST_ITEMS_MAX: usize = 128;
const FACT_ROUNDS_MAX: usize = 8;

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
    _turn: DraftTurn,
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

impl Volume {
    /// Blocks.
    pub fn start_compaction(&self) -> Result<Compaction> {
        self.check_running()?;
        self.check_unsealed()?;
        self.retry_unidentified()?;
        let turn = DraftTurn::take(&self.is_drafting)?;
        let view = self.view.read();
        let source = view.file.clone();
        let old = view.superblock;
        drop(view);
        let superblock = Superblock::new(old.owner, old.volume, old.generation.saturating_add(1));
        let file = self.disk().create(&names::volume_draft(self.id))?;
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
            _turn: turn,
        };
        let written = compaction.draft.file.write(0, &vec![superblock.encode(Form::Plain); 2]);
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
        *stated = index;
        *fact_rounds += 1;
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
        let _ = self.disk().remove(&names::volume_draft(self.id));
    }

    /// Copies intact records, and returns the bytes read. The damaged ones wait for the last step.
    fn copy(&self, compaction: &mut Compaction, bytes_max: u64) -> Result<u64> {
        self.check_running()?;
        self.check_file(&compaction.source)?;
        self.check_unsealed()?;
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
        check_nothing_is_dropped(&index, &draft.index)?;

        // After a failure here only the disk knows which file has the name.
        draft.file.rename(&names::volume(self.id)).map_err(|error| self.stop(error.into()))?;
        let stopped = self.disk().sync_folder().err().map(|error| Arc::new(Error::from(error)));
        let Draft { file, superblock, index, .. } = draft;
        *writer = Writer::new(0, index.end);
        let view = View { file, superblock, form: Form::Plain, index, stopped };
        let replaced = std::mem::replace(&mut *self.view.write(), view);
        drop((writer, no_checkpoint, replaced));
        close_last(source);
        self.check_running()
    }
}

fn check_nothing_is_dropped(old: &Index, new: &Index) -> Result<()> {
    require(new.table.totals.needles == old.table.totals.needles, "compaction keeps every needle")?;
    require(old.gone.is_subset(&new.gone), "compaction keeps every tombstone")?;
    require(new.membership == old.membership, "compaction keeps the membership")?;
    let keeps_damage = old.unidentified.is_empty() || !new.unidentified.is_empty();
    require(keeps_damage, "compaction carries damage over")?;
    debug_assert!(
        old.fates.range(..).all(|(&id, &fate)| new.fate(id) == Some(fate)),
        "compaction keeps every fate"
    );
    Ok(())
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
    draft.carry(source, salt, missing)?;
    for &extent in &index.unidentified {
        draft.appender.push(Header::of_kind(Kind::Remains), &[], salvage(source, extent)?);
        draft.flush_if_full()?;
    }
    draft.mark_durable()
}
