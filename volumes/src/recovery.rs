//! Opening a volume. Each state that a file can be found in leads to one action:
//!
//! | Found                                      | Action                                           |
//! |--------------------------------------------|--------------------------------------------------|
//! | Drafts of a volume or an index             | Remove them                                      |
//! | A superblock from a newer format           | Refuse, and change nothing                       |
//! | One superblock damaged                     | Write it again from the other                    |
//! | Both damaged                               | Work the salt out from the records; write both   |
//! | An index file of this very file            | Load it, and scan only what follows              |
//! | No index file, a bad one or another file's | Scan everything                                  |
//! | Bad bytes below a durable mark             | Damage: keep them, report them, go on after them |
//! | Bad bytes above every mark                 | A torn tail: save it aside and cut it            |
//! | A file shorter than its index file says    | Damage: the needles cut off are reported         |
//! | A file shorter than its seal               | Damage: all that is missing is unidentified      |
//! | A note with one good copy                  | Write it twice again                             |
//! | A folder that can only be read             | Change nothing, serve reads and take no writes   |

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::{NeedleId, VolumeId};
use hayloft_common::model::stripe::Seal;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Disk, File};

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::Fact;
use crate::format::record::{ALIGNMENT, HEADER_BYTES, Header, Salt};
use crate::format::superblock::{COPY_OFFSETS, Form, Owner, RECORDS_START, Superblock};
use crate::index::{self, Index};
use crate::names;
use crate::replay::{Replayed, replay};
use crate::view::View;
use crate::walker::Walker;
use crate::witness::{self, SharedRebuilder};

/// What opening a volume found and did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    pub used_index_file: bool,
    pub scanned_bytes: u64,
    pub superblocks_rewritten: usize,
    /// The file that a torn tail was saved to.
    pub torn_tail: Option<String>,
    /// The file's length, if that is less than its index file says.
    pub cut_at: Option<u64>,
}

pub struct Recovered {
    pub view: View,
    /// How far the index file reaches.
    pub checkpoint_end: u64,
    /// What must be written again, twice, before the volume is whole.
    pub lone_facts: Vec<Fact>,
    pub report: Recovery,
}

/// `vouched` is a file of this volume, and how far the caller knows it to have been durable.
pub fn recover(
    disk: &dyn Disk,
    id: VolumeId,
    owner: Owner,
    vouched: Option<(Salt, u64)>,
    rebuilder: &SharedRebuilder,
) -> Result<Recovered> {
    let writable = disk.check_writable();
    let file = disk.open(&names::volume(id))?;
    let checkpoint = load_checkpoint(disk, id);
    let (superblock, form, bad_copies) = identify(&file, id, owner, checkpoint.as_ref())?;
    if (superblock.volume, superblock.owner.cluster) != (id, owner.cluster) {
        return Err(Error::Misplaced {
            volume: superblock.volume,
            cluster: superblock.owner.cluster,
        });
    }
    if writable.is_ok() {
        disk.remove(&names::volume_draft(id))?;
        disk.remove(&names::index_draft(id))?;
    }

    let checkpoint = checkpoint.filter(|(of, _)| *of == superblock).map(|(_, index)| index);
    let used_index_file = checkpoint.is_some();
    let start = checkpoint.map_or_else(|| witness::first_index(&*file, form), Ok)?;
    let file = witness::as_volume(file, superblock, form, rebuilder);
    let length = file.length()?;
    let checkpoint_end = start.end;
    let mut walker = Walker::new(file.clone(), superblock.salt, checkpoint_end);
    let durable = vouched.filter(|&(salt, _)| salt == superblock.salt).map_or(0, |(_, end)| end);
    let Replayed { mut index, mut lone_facts } =
        replay(start, &mut walker, length, durable.max(form.durable_bytes()), drop)?;
    mark_short_of_seal(&mut index, form);
    let form = if form == Form::Plain && index.sealing.version > 0 {
        Form::Sealed { bytes: index.sealing.bytes }
    } else {
        form
    };
    let cut_at = (length < index.end).then_some(length);
    if cut_at.is_some() {
        mark_cut_off(&mut index, length);
        lone_facts = index.ledger();
    }

    let scanned_bytes = length.saturating_sub(checkpoint_end);
    let checkpoint_end = if form.is_witness() && !used_index_file { 0 } else { checkpoint_end };
    if let Err(refusal) = writable {
        let view = View { file, superblock, form, index, stopped: Some(Arc::new(refusal.into())) };
        let report = Recovery { used_index_file, scanned_bytes, cut_at, ..Recovery::default() };
        return Ok(Recovered { view, checkpoint_end, lone_facts, report });
    }
    if !used_index_file {
        // Were it only unreadable for now, it could later claim bytes that are about to be cut.
        disk.remove(&names::index(id))?;
    }
    let torn = Extent::between(index.end, length);
    let saved = (torn.bytes > 0).then(|| save_aside(disk, id, &mut walker, torn)).transpose();
    // The last run may have stopped between renaming this file and syncing the folder.
    disk.sync_folder()?;
    if matches!(saved, Ok(Some(_))) {
        file.truncate(index.end)?;
    }
    for &offset in &bad_copies {
        file.write(offset, &[superblock.encode(form)])?;
    }
    // The last run may have stopped between a write and its sync.
    file.sync()?;

    let report = Recovery {
        used_index_file,
        scanned_bytes,
        superblocks_rewritten: bad_copies.len(),
        torn_tail: saved.clone().ok().flatten(),
        cut_at,
    };
    // With no room to save the tail, the volume serves reads and is opened again later.
    let view = View { file, superblock, form, index, stopped: saved.err().map(Arc::new) };
    Ok(Recovered { view, checkpoint_end, lone_facts, report })
}

pub fn load_checkpoint(disk: &dyn Disk, id: VolumeId) -> Option<(Superblock, Index)> {
    index::decode(&disk.map(&names::index(id)).ok()?)
}

/// Whose volume this is, if a superblock can say.
pub fn owner_of(disk: &dyn Disk, id: VolumeId) -> Option<Owner> {
    let copies = read_superblocks(&*disk.open(&names::volume(id)).ok()?).ok()?;
    copies.into_iter().flatten().next().map(|(superblock, _)| superblock.owner)
}

/// Whether a file that was set aside at the volume's write-off has the bytes that were sealed so.
pub fn has_written_off_copy(disk: &dyn Disk, id: VolumeId, seal: Seal) -> Result<bool> {
    let is_it = |(superblock, form): (Superblock, Form)| {
        (superblock.volume, superblock.salt, form)
            == (id, Salt(seal.salt), Form::Sealed { bytes: seal.bytes })
    };
    for name in names::list_written_off(disk, id)? {
        let file = disk.open(&name)?;
        if file.length()? >= seal.bytes
            && read_superblocks(&*file)?.into_iter().flatten().any(is_it)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn read_superblocks(file: &dyn File) -> Result<[Option<(Superblock, Form)>; 2]> {
    let [first, second] = COPY_OFFSETS.map(|offset| {
        let block = file.read_direct(Extent { offset, bytes: BLOCK_BYTES });
        let block = block.unwrap_or_default();
        Superblock::decode(&block)
            .map(|found| found.map(|superblock| (superblock, Form::of(&block))))
    });
    Ok([first?, second?])
}

/// The file's superblock and form, and the offsets of the copies that are not it.
pub fn identify(
    file: &Arc<dyn File>,
    id: VolumeId,
    owner: Owner,
    checkpoint: Option<&(Superblock, Index)>,
) -> Result<(Superblock, Form, Vec<u64>)> {
    let copies = read_superblocks(&**file)?;
    let found = match copies {
        // They differ in form after a crash during sealing.
        [Some(first), Some(second)] if first.0 == second.0 => (first.0, first.1.max(second.1)),
        [Some(only), None] | [None, Some(only)] => only,
        _ => {
            let salt = salt_of_records(file)?.ok_or(Error::NotAVolume)?;
            let known =
                copies.into_iter().flatten().chain(checkpoint.map(|(of, _)| (*of, Form::Plain)));
            let rebuilt = Superblock { owner, volume: id, generation: 1, salt };
            known.into_iter().find(|known| known.0.salt == salt).unwrap_or((rebuilt, Form::Plain))
        }
    };
    let copies = COPY_OFFSETS.into_iter().zip(copies);
    let bad = copies.filter(|(_, copy)| *copy != Some(found)).map(|(offset, _)| offset);
    Ok((found.0, found.1, bad.collect()))
}

/// The salt on which the first two neighbouring headers agree.
fn salt_of_records(file: &Arc<dyn File>) -> Result<Option<Salt>> {
    let length = file.length()?;
    let mut walker = Walker::new(file.clone(), Salt(0), RECORDS_START);
    let is_candidate = |bytes: &[u8], at: u64| Header::decode_with_any_salt(bytes, at).is_some();
    let mut from = RECORDS_START;
    while let Some(offset) = walker.search(from, length, is_candidate)? {
        let mut header_at = |offset: u64| {
            let bytes = walker.bytes(Extent { offset, bytes: HEADER_BYTES }, length)?;
            Ok::<_, Error>(Header::decode_with_any_salt(&bytes, offset))
        };
        if let Some((header, salt)) = header_at(offset)?
            && header_at(offset + header.record_bytes())?.is_some_and(|(_, next)| next == salt)
        {
            return Ok(Some(salt));
        }
        from = offset + ALIGNMENT;
    }
    Ok(None)
}

pub fn mark_short_of_seal(index: &mut Index, form: Form) {
    if index.end < form.durable_bytes() {
        index.apply_gap(Extent::between(index.end, form.durable_bytes()));
    }
}

pub fn mark_cut_off(index: &mut Index, length: u64) {
    let cut_off = index.table.entries_from(NeedleId(0)).filter(|entry| entry.extent.end() > length);
    index.damaged.extend(cut_off.map(|entry| (entry.id, entry.alternate)));
}

fn save_aside(disk: &dyn Disk, id: VolumeId, walker: &mut Walker, torn: Extent) -> Result<String> {
    let mut chunk_at = |offset: u64| walker.bytes(Extent { offset, bytes: MIB }, torn.end());
    let name = names::torn_tail(id, torn.offset, crc32fast::hash(&chunk_at(torn.offset)?));
    let mut save = || {
        let aside = disk.create(&name)?;
        for offset in (torn.offset..torn.end()).step_by(MIB as usize) {
            let chunk: Bytes = chunk_at(offset)?;
            aside.write(offset - torn.offset, &[chunk])?;
        }
        Ok(aside.sync()?)
    };
    save().inspect_err(|_: &Error| drop(disk.remove(&name)))?;
    Ok(name)
}
