//! One physical volume, and each kind of work on it. It uses all the rest of the crate but `examine`.
//!
//! Invariants:
//! - Only a holder of `writer` changes the file or takes `view` for writing, and never waits for
//!   the disk while it has `view` so. A reader on an event loop therefore never waits behind it.
//! - Work that grows with the number of needles or deletes is done on a snapshot, with no lock held.
//! - `view` shows only what is durable.

pub mod body;
pub mod checkpoint;
pub mod commit;
pub mod compaction;
mod draft;
pub mod exchange;
pub mod fill;
pub mod read;
pub mod reclaim;
pub mod replace;
pub mod rewrite;
pub mod scrub;
pub mod sealing;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use hayloft_common::model::ids::{Alternate, Epoch, NeedleId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::metadata::Parent;
use hayloft_common::model::needle::{Standing, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::model::usage::Usage;
use hayloft_common::runtime::disk::{Disk, File};
use hayloft_common::runtime::threads::LongLock;
use parking_lot::{Mutex, RwLock};

use crate::appender::Appender;
use crate::error::{Error, Result};
use crate::format::note::Fact;
use crate::format::superblock::{Form, Owner, RECORDS_START, Superblock};
use crate::names;
use crate::recovery::{Recovered, Recovery, recover};
use crate::view::View;
use crate::volume::checkpoint::Checkpointed;
use crate::witness::{Rebuilder, SharedRebuilder};

/// Methods that say they block do file I/O. The others answer from memory.
pub struct Volume {
    pub(crate) id: VolumeId,
    disk: RwLock<Arc<dyn Disk>>,
    pub(crate) view: RwLock<View>,
    pub(crate) writer: LongLock<Writer>,
    /// Held while the index file is written. Taken before `writer`.
    pub(crate) index_file: LongLock<()>,
    /// Held while unidentified damage is read again or written off. Taken before `writer`.
    pub(crate) identifying: LongLock<()>,
    rebuilder: SharedRebuilder,
    /// The offsets of sealed segments that are known not to match their checksums.
    rotten: Mutex<BTreeSet<u64>>,
    /// Cloned by a move to another disk, whose copy would miss what is erased meanwhile.
    erasure_hold: Arc<()>,
    is_drafting: Arc<AtomicBool>,
}

pub(crate) struct Writer {
    /// Blocks have been set aside up to here.
    pub allocated_end: u64,
    pub last_write: Instant,
    pub checkpointed: Checkpointed,
}

impl Writer {
    pub fn new(checkpoint_end: u64, end: u64) -> Self {
        let checkpointed = Checkpointed::at(checkpoint_end, checkpoint_end != end);
        Self { allocated_end: end, last_write: Instant::now(), checkpointed }
    }
}

impl Volume {
    /// Makes an empty volume, and refuses to replace one. Blocks.
    pub fn create(
        disk: Arc<dyn Disk>,
        id: VolumeId,
        owner: Owner,
        membership: Membership,
    ) -> Result<Self> {
        if disk.list()?.contains(&names::volume(id)) {
            return Err(std::io::Error::from(std::io::ErrorKind::AlreadyExists).into());
        }
        let superblock = Superblock::new(owner, id, 1);
        let mut appender = Appender::in_draft(superblock.salt, RECORDS_START);
        appender.push_notes_twice(&[Fact::Membership(membership)]);
        let draft = disk.create(&names::volume_draft(id))?;
        draft.write(0, &[vec![superblock.encode(Form::Plain); 2], appender.pieces()].concat())?;
        draft.sync()?;
        draft.rename(&names::volume(id))?;
        Ok(Self::open(disk, id, owner)?.0)
    }

    /// Blocks.
    pub fn open(disk: Arc<dyn Disk>, id: VolumeId, owner: Owner) -> Result<(Self, Recovery)> {
        let rebuilder = SharedRebuilder::default();
        let Recovered { view, checkpoint_end, lone_facts, report } =
            recover(&*disk, id, owner, None, &rebuilder)?;
        let writer = LongLock::new(Writer::new(checkpoint_end, view.index.end));
        let volume = Self {
            id,
            disk: disk.into(),
            view: view.into(),
            writer,
            index_file: Default::default(),
            identifying: Default::default(),
            rebuilder,
            rotten: Default::default(),
            erasure_hold: Default::default(),
            is_drafting: Default::default(),
        };
        volume.note_cut(&report);
        volume.make_whole(&mut volume.writer.lock(), &lone_facts);
        Ok((volume, report))
    }

    /// Recovers a stopped volume from what its disk really holds, while reads go on. Blocks.
    pub fn reopen(&self) -> Result<Recovery> {
        let _no_checkpoint = self.index_file.lock();
        let mut writer = self.writer.lock();
        if matches!(self.view.read().stopped.as_deref(), Some(Error::Retired)) {
            return Err(Error::Retired);
        }
        self.disk().check_writable()?;
        let Superblock { owner, salt, .. } = self.view.read().superblock;
        let vouched = Some((salt, self.view.read().index.end));
        let Recovered { view, checkpoint_end, lone_facts, report } =
            recover(&*self.disk(), self.id, owner, vouched, &self.rebuilder)?;
        *writer = Writer::new(checkpoint_end, view.index.end);
        let replaced = std::mem::replace(&mut *self.view.write(), view);
        drop(replaced);
        self.note_cut(&report);
        self.make_whole(&mut writer, &lone_facts);
        self.check_running().map(|()| report)
    }

    /// Waits for the write under way, and then refuses all others for good. Blocks.
    pub fn retire(&self) {
        let _no_checkpoint = self.index_file.lock();
        let _writer = self.writer.lock();
        self.view.write().stopped = Some(Arc::new(Error::Retired));
    }

    fn make_whole(&self, writer: &mut Writer, lone_facts: &[Fact]) {
        if !lone_facts.is_empty()
            && let Err(error) = self.write_facts(writer, lone_facts)
        {
            self.stop(error);
        }
    }

    /// The volume as it is between two commits. Blocks.
    pub(crate) fn snapshot(&self) -> View {
        let _writer = self.writer.lock();
        self.view.read().clone()
    }

    /// Fails if a compaction or a reopen has put another file in the place of `file`.
    pub(crate) fn check_file(&self, file: &Arc<dyn File>) -> Result<()> {
        let replaced = || std::io::Error::other("its file was replaced during the work").into();
        Arc::ptr_eq(&self.view.read().file, file).then_some(()).ok_or_else(replaced)
    }

    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        self.disk.read().clone()
    }

    /// Where it gets the sealed bytes while it is a witness. Only the first call counts.
    pub fn rebuild_with(&self, rebuilder: Arc<dyn Rebuilder>) {
        self.rebuilder.get_or_init(|| rebuilder);
    }

    /// Whether a compaction, a move or a change of form is under way.
    pub fn is_drafting(&self) -> bool {
        self.is_drafting.load(Ordering::SeqCst)
    }

    pub fn id(&self) -> VolumeId {
        self.id
    }

    pub fn membership(&self) -> Membership {
        self.view.read().index.membership.clone()
    }

    pub fn epoch(&self) -> Epoch {
        self.view.read().index.membership.epoch
    }

    pub fn usage(&self) -> Usage {
        self.view.read().index.usage()
    }

    pub fn standing(&self, id: NeedleId) -> Standing {
        self.view.read().index.standing(id)
    }

    /// Up to `limit` needles after `after` that are in the trash, each with its deadline. Blocks.
    pub fn restorable(&self, after: NeedleId, limit: usize) -> Vec<(NeedleId, Timestamp)> {
        let view = self.snapshot();
        let now = Timestamp::now();
        view.index.trash_after(after).filter(|&(_, until)| until > now).take(limit).collect()
    }

    /// Up to `limit` live needles after `after` that were written under a key. Blocks.
    pub fn keyed(&self, after: NeedleId, limit: usize) -> Vec<(NeedleId, Version)> {
        let index = self.snapshot().index;
        let entries = index.table.entries_from(after).filter(|entry| entry.id > after);
        let photos = entries.filter(|entry| entry.keyed && entry.alternate == Alternate::ORIGINAL);
        let live = photos.filter_map(|entry| match index.standing(entry.id) {
            Standing::Live { version } => Some((entry.id, version)),
            _ => None,
        });
        live.take(limit).collect()
    }

    /// The needles that are in the trash or have been restored. Blocks.
    pub fn fated(&self) -> Vec<NeedleId> {
        self.snapshot().index.fates.keys().copied().collect()
    }

    /// Up to `limit` chunks after `after`, each with its manifest.
    pub fn chunks(&self, after: NeedleId, limit: usize) -> Vec<(NeedleId, Parent)> {
        let later = (Bound::Excluded(after), Bound::Unbounded);
        self.view
            .read()
            .index
            .parents
            .range(later)
            .take(limit)
            .map(|(&id, &parent)| (id, parent))
            .collect()
    }

    /// Fails if the volume takes no writes until [`Self::reopen`].
    pub fn check_running(&self) -> Result<()> {
        self.view.read().stopped.clone().map_or(Ok(()), |cause| Err(Error::Stopped(cause)))
    }

    pub(crate) fn stop(&self, cause: Error) -> Error {
        self.view.write().stopped.get_or_insert_with(|| Arc::new(cause.clone()));
        cause
    }
}
