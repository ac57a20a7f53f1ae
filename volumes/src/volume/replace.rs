//! Changing a replica's form or its disk in place: a new file is built beside the old, takes its
//! fates while writes are held, and replaces it.
//!
//! | Phase                                       | After a crash                          |
//! |---------------------------------------------|----------------------------------------|
//! | Write the draft, and read each step back    | The old file; the draft is removed     |
//! | On the same disk, rename it                 | Either file, with the same fates       |
//! | On another, name it `N.moved`               | The old file; `N.moved` is removed     |
//! | Remove the old file, and rename the new one | The new file                           |

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use hayloft_common::model::ids::{Epoch, NeedleId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::needle::Fate;
use hayloft_common::model::stripe::Seal;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Disk, File};

use super::draft::DraftTurn;
use crate::appender::Appender;
use crate::error::{Error, Result};
use crate::extent::{Extent, Unerased};
use crate::format::note::{Fact, Sealing};
use crate::format::record::Salt;
use crate::format::superblock::{Form, Owner, RECORDS_START, Superblock};
use crate::index::{self, Index};
use crate::sparse::{append_and_check, write_and_check};
use crate::view::View;
use crate::volume::compaction::Progress;
use crate::volume::draft::{Draft, close_last};
use crate::volume::{Volume, Writer};
use crate::witness::SharedRebuilder;
use crate::{names, witness};

const RELOCATION_STEP_BYTES: u64 = 8 * MIB;

/// A file under its draft's name, which is removed if it is dropped there.
pub(super) struct Replacement {
    disk: Arc<dyn Disk>,
    id: VolumeId,
    pub file: Arc<dyn File>,
    _turn: DraftTurn,
}

impl Replacement {
    fn create(disk: Arc<dyn Disk>, id: VolumeId, is_drafting: &Arc<AtomicBool>) -> Result<Self> {
        let turn = DraftTurn::take(is_drafting)?;
        Ok(Self { file: disk.create(&names::replacement_draft(id))?, disk, id, _turn: turn })
    }

    fn write_superblocks(&self, superblock: Superblock, form: Form) -> Result<()> {
        write_and_check(&*self.file, 0, vec![superblock.encode(form); 2].concat().into())
    }

    /// Writes what follows the seal: every fact, and the needles of `earlier` that `base` lacks.
    pub fn write_tail(
        &self,
        superblock: Superblock,
        form: Form,
        base: Index,
        sealing: Sealing,
        earlier: Option<&View>,
        rebuilder: &SharedRebuilder,
    ) -> Result<Draft> {
        self.write_superblocks(superblock, form)?;
        let mut known = base.clone();
        known.learn(&Fact::Sealing(sealing));
        for fact in earlier.iter().flat_map(|view| view.index.facts()) {
            known.learn(&fact);
        }
        let file = witness::as_volume(self.file.clone(), superblock, form, rebuilder);
        let mut draft = Draft {
            file,
            superblock,
            appender: Appender::in_draft(superblock.salt, base.end),
            index: base,
        };
        draft.push_facts(&known.ledger())?;
        if let Some(View { file, superblock, index, .. }) = earlier {
            let mut missing = draft.missing(index);
            missing.retain(|entry| known.fate(entry.id) != Some(Fate::Gone));
            draft.carry(&**file, superblock.salt, missing)?;
        }
        Ok(draft)
    }

    fn complete_as_witness(
        &self,
        superblock: Superblock,
        base: Index,
        earlier: Option<&View>,
        rebuilder: &SharedRebuilder,
    ) -> Result<View> {
        let encoded = index::encode(superblock, base.clone());
        let form = Form::Witness { bytes: base.end, index_bytes: encoded.len() as u64 };
        write_and_check(&*self.file, RECORDS_START, encoded.into())?;
        let draft =
            self.write_tail(superblock, form, base, Sealing::default(), earlier, rebuilder)?;
        conclude(draft, form)
    }
}

pub(super) fn conclude(mut draft: Draft, form: Form) -> Result<View> {
    draft.mark_durable()?;
    let Draft { file, superblock, index, .. } = draft;
    Ok(View { file, superblock, form, index, stopped: None })
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // The next start removes it if this fails.
        let _ = self.disk.remove(&names::replacement_draft(self.id));
    }
}

/// A move to another disk under way.
pub struct Relocation {
    replacement: Replacement,
    source: Arc<dyn File>,
    offset: u64,
    _erasure_hold: Arc<()>,
}

impl Relocation {
    fn copy_to(&mut self, end: u64) -> Result<()> {
        while self.offset < end {
            let step = Extent::between(self.offset, end.min(self.offset + RELOCATION_STEP_BYTES));
            // The old file is removed, so no block that will not read may pass for zeros.
            let bytes = self.source.read_direct(step)?;
            if bytes.len() as u64 != step.bytes {
                return Err(io::Error::other("its file has been cut short").into());
            }
            append_and_check(&*self.replacement.file, step.offset, bytes.into())?;
            self.offset = step.end();
        }
        Ok(())
    }
}

pub(super) fn decode_base(encoded: &[u8], id: VolumeId, seal: Seal) -> Result<Index> {
    let is_it = |(of, index): &(Superblock, Index)| {
        (of.volume, of.salt.0, index.end, index.sealing.bytes)
            == (id, seal.salt, seal.bytes, seal.bytes)
    };
    index::decode(encoded)
        .filter(is_it)
        .map(|(_, index)| index)
        .ok_or(Error::Stripe("that is not the index of its sealed bytes"))
}

/// The needles below the seal, with every fate.
fn base_of(View { index, .. }: &View) -> Index {
    let mut base = Index::empty();
    let bytes = index.sealing.bytes;
    let freed: Vec<Extent> = index
        .freed
        .iter()
        .filter(|it| it.offset < bytes)
        .map(|it| Extent::between(it.offset, it.end().min(bytes)))
        .collect();
    let sealing = Fact::Sealing(Sealing { version: 1, bytes, pledges: Vec::new() });
    for fact in index.facts().into_iter().chain(Fact::freed(&freed)).chain([sealing]) {
        base.learn(&fact);
    }
    base.unerased = Unerased::default();
    base.unerased.extend(index.unerased.from(0).filter(|dead| dead.end() <= bytes));
    for entry in index.table.entries_from(NeedleId(0)).filter(|entry| entry.extent.offset < bytes) {
        let _ = base.table.insert(entry);
    }
    base.parents = index.parents.clone();
    base.end = bytes;
    base
}

impl Volume {
    /// What a witness or a copy is made from. Blocks.
    pub fn sealed_index(&self, seal: Seal) -> Result<Bytes> {
        let view = self.snapshot();
        if view.seal() != Some(seal) || !view.is_striped() {
            return Err(Error::Stripe("this file does not have that seal"));
        }
        view.check_sealed_needles_known()?;
        Ok(index::encode(view.superblock, base_of(&view)).into())
    }

    /// Refuses to replace a volume. Blocks.
    pub fn create_witness(
        disk: Arc<dyn Disk>,
        id: VolumeId,
        owner: Owner,
        membership: Membership,
        seal: Seal,
        sealed_index: &[u8],
    ) -> Result<Self> {
        if disk.list()?.contains(&names::volume(id)) {
            return Err(io::Error::from(io::ErrorKind::AlreadyExists).into());
        }
        let mut base = decode_base(sealed_index, id, seal)?;
        base.learn(&Fact::Membership(membership));
        // One left by an earlier file could have this one's salt and generation.
        disk.remove(&names::index(id))?;
        disk.sync_folder()?;
        let replacement = Replacement::create(disk.clone(), id, &Arc::default())?;
        let superblock = Superblock { owner, volume: id, generation: 1, salt: Salt(seal.salt) };
        replacement.complete_as_witness(superblock, base, None, &SharedRebuilder::default())?;
        replacement.file.rename(&names::volume(id))?;
        Ok(Self::open(disk, id, owner)?.0)
    }

    pub(super) fn replacement(&self, disk: Arc<dyn Disk>) -> Result<Replacement> {
        Replacement::create(disk, self.id, &self.is_drafting)
    }

    pub(super) fn successor(&self, seal: Seal) -> Superblock {
        let old = self.view.read().superblock;
        Superblock { generation: old.generation.saturating_add(1), salt: Salt(seal.salt), ..old }
    }

    /// Gives up its bytes for good, if the membership of `epoch` has it as a witness. Blocks.
    pub fn become_witness(&self, epoch: Epoch, seal: Seal, sealed_index: &[u8]) -> Result<()> {
        let base = decode_base(sealed_index, self.id, seal)?;
        self.replace(self.replacement(self.disk())?, |replacement, old| {
            self.check_epoch(epoch)?;
            replacement.complete_as_witness(self.successor(seal), base, Some(old), &self.rebuilder)
        })
    }

    /// Writes a witness's file again if the index in it has rotted, and says whether it did. Blocks.
    pub(crate) fn mend_witness_index(&self) -> Result<bool> {
        let form = self.view.read().form;
        if witness::first_index(&*self.disk().open(&names::volume(self.id))?, form).is_ok() {
            return Ok(false);
        }
        self.replace(self.replacement(self.disk())?, |replacement, old| {
            let seal = old
                .seal()
                .filter(|_| old.form == form)
                .ok_or(Error::Stripe("it is no longer a witness"))?;
            replacement.complete_as_witness(
                self.successor(seal),
                base_of(old),
                Some(old),
                &self.rebuilder,
            )
        })
        .map(|()| true)
    }

    /// Blocks.
    pub fn start_relocation(&self, disk: Arc<dyn Disk>) -> Result<Relocation> {
        let _no_erasure_under_way = self.writer.lock();
        if self.is_witness() {
            return Err(Error::Stripe("a witness is made anew, and not moved"));
        }
        let source = self.view.read().file.clone();
        Ok(Relocation {
            replacement: self.replacement(disk)?,
            source,
            offset: 0,
            _erasure_hold: self.erasure_hold.clone(),
        })
    }

    /// Copies a step, and returns `None` once only the last is left. Blocks.
    pub fn relocate(&self, relocation: &mut Relocation) -> Result<Option<Progress>> {
        self.check_file(&relocation.source)?;
        let end = self.view.read().index.end;
        let step_end = relocation.offset + RELOCATION_STEP_BYTES;
        if step_end >= end {
            return Ok(None);
        }
        relocation.copy_to(step_end)?;
        Ok(Some(Progress::of(RELOCATION_STEP_BYTES, step_end, end)))
    }

    /// Blocks.
    pub fn finish_relocation(&self, mut relocation: Relocation) -> Result<()> {
        let no_checkpoint = self.index_file.lock();
        let mut writer = self.writer.lock();
        self.check_running()?;
        self.check_file(&relocation.source)?;
        let old = self.view.read().clone();
        relocation.copy_to(old.index.end)?;
        let Relocation { replacement, source, .. } = relocation;
        replacement.write_superblocks(old.superblock, old.form)?;
        self.install(&mut writer, &replacement, View { file: replacement.file.clone(), ..old })?;
        drop((writer, no_checkpoint, old.file));
        close_last(source);
        Ok(())
    }

    pub(super) fn replace(
        &self,
        replacement: Replacement,
        complete: impl FnOnce(&Replacement, &View) -> Result<View>,
    ) -> Result<()> {
        let no_checkpoint = self.index_file.lock();
        let mut writer = self.writer.lock();
        self.check_running()?;
        let old = self.view.read().clone();
        self.install(&mut writer, &replacement, complete(&replacement, &old)?)?;
        drop((writer, no_checkpoint));
        close_last(old.file);
        Ok(())
    }

    fn install(
        &self,
        writer: &mut Writer,
        Replacement { disk, id, file, .. }: &Replacement,
        view: View,
    ) -> Result<()> {
        let old_disk = self.disk();
        if !std::ptr::addr_eq(Arc::as_ptr(&old_disk), Arc::as_ptr(disk)) {
            disk.remove(&names::index(*id))?;
            disk.sync_folder()?;
            let named = file.rename(&names::moved(*id)).and_then(|()| disk.sync_folder());
            named.inspect_err(|_| drop(disk.remove(&names::moved(*id))))?;
            let removed = [names::index(*id), names::volume(*id)]
                .iter()
                .try_for_each(|name| old_disk.remove(name));
            removed
                .and_then(|()| old_disk.sync_folder())
                .map_err(|error| self.stop(error.into()))?;
        }
        // After a failure here only the disk knows which file has the name.
        file.rename(&names::volume(*id))
            .and_then(|()| disk.sync_folder())
            .map_err(|error| self.stop(error.into()))?;
        *writer = Writer::new(0, view.index.end);
        *self.disk.write() = disk.clone();
        let replaced = std::mem::replace(&mut *self.view.write(), view);
        drop(replaced);
        Ok(())
    }
}
