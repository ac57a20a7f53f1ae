//! The parity files on one disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::extent::Extent;
use hayloft_common::model::ids::{DiskId, StripeId, VolumeId};
use hayloft_common::model::stripe::Layout;
use hayloft_common::protocol::stripes::{ParityReport, ParityWrite};
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::disk::{Disk, Reserve};
use hayloft_volumes::segments;
use hayloft_volumes::{
    Error, ParityDraft, ParityFile, are_cells_intact, list_parity, set_parity_aside,
};
use parking_lot::{Mutex, RwLock};

/// The encoder of a draft that has had no cells for this long has stopped.
const DRAFT_IDLE_MAX: Duration = Duration::from_secs(300);

pub type RowId = (StripeId, u8);

pub struct HeldParity {
    pub file: ParityFile,
    /// The members' offsets of the segments whose cells are known to be damaged.
    pub rotten: Mutex<BTreeSet<u64>>,
}

impl HeldParity {
    /// Notes that every cell from that offset of the members is missing.
    fn note_cut(&self, offset: Option<u64>) {
        let missing = offset.into_iter().flat_map(|it| segments(it, self.file.layout.bytes()));
        self.rotten.lock().extend(missing.map(|segment| segment.offset));
    }

    /// Notes the damage in cells that have been read, if they are a whole segment's.
    pub fn check(&self, blocks: Extent, cells: &[u8]) {
        let ParityFile { layout, row, .. } = &self.file;
        let is_segment = segments(blocks.offset, layout.bytes()).next() == Some(blocks);
        if is_segment && !are_cells_intact(layout, *row, blocks, cells) {
            self.rotten.lock().insert(blocks.offset);
        }
    }
}

pub struct ParityFiles {
    disk: Arc<dyn Disk>,
    files: RwLock<BTreeMap<RowId, Arc<HeldParity>>>,
    /// Held throughout a write or a removal, since a draft is renamed by its path.
    drafts: Mutex<BTreeMap<RowId, (ParityDraft, Instant)>>,
}

impl ParityFiles {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, files: RwLock::default(), drafts: Mutex::default() }
    }

    /// A file that will not open is left where it is, and counts as lost. Blocks.
    pub fn open_all(&self, reserve: &Reserve) -> std::io::Result<()> {
        let _none_in_the_making = self.drafts.lock();
        let names = BTreeSet::from_iter(list_parity(&*self.disk)?);
        self.files.write().retain(|_, held| names.contains(&held.file.name()));
        let known: BTreeSet<String> = self.all().iter().map(|held| held.file.name()).collect();
        for name in names.difference(&known) {
            match self.open(name) {
                Ok(held) => self.add(held, reserve),
                Err(error) => tracing::warn!("cannot open {name:?}: {error}"),
            }
        }
        Ok(())
    }

    fn open(&self, name: &str) -> Result<HeldParity, Error> {
        let held =
            HeldParity { file: ParityFile::open(&*self.disk, name)?, rotten: Mutex::default() };
        held.note_cut(held.file.bad_tail_at().unwrap_or(None));
        if !held.file.bad_headers().is_empty() {
            held.rotten.lock().insert(0);
        }
        Ok(held)
    }

    /// Finds the files that have been cut short since they were opened. It reads nothing. Blocks.
    pub fn check_lengths(&self) {
        for held in self.all() {
            held.note_cut(held.file.cut_at().unwrap_or(None));
        }
    }

    fn add(&self, held: HeldParity, reserve: &Reserve) {
        let id = (held.file.layout.stripe.id, held.file.row);
        self.files.write().insert(id, Arc::new(held));
        self.keep_room(reserve);
    }

    /// Erasing writes a stripe's new parity before it removes the old.
    fn keep_room(&self, reserve: &Reserve) {
        reserve.keep(self.files.read().values().map(|held| held.file.bytes()).max().unwrap_or(0));
    }

    /// In order of stripe and row.
    pub fn all(&self) -> Vec<Arc<HeldParity>> {
        self.files.read().values().cloned().collect()
    }

    pub fn get(&self, id: RowId) -> Option<Arc<HeldParity>> {
        self.files.read().get(&id).cloned()
    }

    pub fn of_stripe(&self, stripe: StripeId) -> Vec<Arc<HeldParity>> {
        self.files
            .read()
            .range((stripe, 0)..=(stripe, u8::MAX))
            .map(|(_, held)| held.clone())
            .collect()
    }

    pub fn layouts_with(&self, volume: VolumeId) -> Vec<Arc<Layout>> {
        let files = self.files.read();
        let layouts = files.values().map(|held| &held.file.layout);
        layouts.filter(|layout| layout.stripe.volumes.contains(&volume)).cloned().collect()
    }

    /// Does nothing if the file is whole already. Blocks.
    pub fn write(
        &self,
        ParityWrite { layout, offset, cells, .. }: ParityWrite,
        reserve: &Reserve,
    ) -> Result<(), Error> {
        let mut drafts = self.drafts.lock();
        let id = (layout.stripe.id, cells.row);
        if let Some(held) = self.files.read().get(&id) {
            return (*held.file.layout == layout)
                .then_some(())
                .ok_or(Error::Stripe("it has parity of another encoding under that name"));
        }
        // One that is to replace another leads to more room, and so may have the reserve.
        let is_erasure = self
            .layouts_with(layout.stripe.volumes.first().copied().unwrap_or_default())
            .iter()
            .any(|held| held.stripe.volumes == layout.stripe.volumes);
        let has_room =
            is_erasure || reserve.spare_and_kept_bytes() >= layout.bytes().saturating_sub(offset);
        if is_erasure {
            reserve.make_room(cells.bytes.len() as u64, Need::Reclaim);
        }
        let mut draft = match drafts.remove(&id) {
            _ if offset == 0 => ParityDraft::create(self.disk.clone(), layout, cells.row)?,
            Some((draft, _)) => draft,
            None => return Err(Error::Stripe("the parity file's start is missing")),
        };
        let pushed = match draft.offset == offset {
            false => Err(Error::Stripe("the parity file's cells came out of order")),
            true if !has_room => Err(Error::NoSpace),
            true => draft.push(cells.bytes),
        };
        match pushed {
            Ok(Some(file)) => self.add(HeldParity { file, rotten: Mutex::default() }, reserve),
            Ok(None) => _ = drafts.insert(id, (draft, Instant::now())),
            Err(error) => {
                draft.abandon();
                return Err(error);
            }
        }
        Ok(())
    }

    /// Blocks.
    pub fn remove(&self, id: RowId, reserve: &Reserve) -> std::io::Result<()> {
        self.retire(id, reserve, |name| self.disk.remove(name))
    }

    /// Blocks.
    pub fn set_aside(&self, id: RowId, reserve: &Reserve) -> std::io::Result<()> {
        self.retire(id, reserve, |name| set_parity_aside(&*self.disk, name))
    }

    fn retire(
        &self,
        id: RowId,
        reserve: &Reserve,
        take_away: impl FnOnce(&str) -> std::io::Result<()>,
    ) -> std::io::Result<()> {
        let _none_in_the_making = self.drafts.lock();
        let Some(held) = self.get(id) else { return Ok(()) };
        take_away(&held.file.name())?;
        self.files.write().remove(&id);
        self.keep_room(reserve);
        self.disk.sync_folder()
    }

    /// Blocks.
    pub fn drop_idle_drafts(&self) {
        let Some(mut drafts) = self.drafts.try_lock() else { return };
        let idle = drafts.extract_if(.., |_, (_, written)| written.elapsed() > DRAFT_IDLE_MAX);
        for (_, (draft, _)) in idle {
            draft.abandon();
        }
    }

    pub fn report(&self, disk: DiskId) -> Vec<ParityReport> {
        let report = |held: &Arc<HeldParity>| ParityReport {
            layout: held.file.layout.clone(),
            row: held.file.row,
            disk,
            bytes: held.file.bytes(),
            rotten_segments: held.rotten.lock().len() as u64,
        };
        self.files.read().values().map(report).collect()
    }
}
