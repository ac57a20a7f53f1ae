//! A disk in memory that does all that `docs/internals/format.md` allows a real one to do.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Error, ErrorKind, Result};
use std::panic::Location;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use hayloft_common::runtime::disk::{Disk, File, Space};
use hayloft_volumes::Extent;
use parking_lot::Mutex;

const SECTOR_BYTES: usize = 512;

/// The line of the engine that asked for a sync.
pub type Site = &'static Location<'static>;

#[derive(Clone)]
enum Change {
    Write(usize, Bytes),
    Resize(usize),
}

impl Change {
    fn apply(&self, content: &mut Vec<u8>) {
        match self {
            Self::Resize(length) => content.resize(*length, 0),
            Self::Write(offset, bytes) => {
                content.resize(content.len().max(offset + bytes.len()), 0);
                content[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }
}

#[derive(Clone, Default)]
struct Inode {
    /// The page cache, which after a failed sync can show what the disk will never have.
    cached: Arc<Vec<u8>>,
    written: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unsynced: Vec<Change>,
}

impl Inode {
    fn change(&mut self, change: Change) {
        change.apply(Arc::make_mut(&mut self.cached));
        change.apply(Arc::make_mut(&mut self.written));
        self.unsynced.push(change);
    }

    /// Makes any subset of the unsynced sectors durable, and forgets the rest.
    fn tear(&mut self, random: &mut Rng) {
        let kept_percent = [0, 50, 95, 100][random.usize(..4)];
        for change in std::mem::take(&mut self.unsynced) {
            let pieces = match change {
                Change::Resize(_) => vec![change],
                Change::Write(offset, bytes) => {
                    let end = offset + bytes.len();
                    let sectors = (offset / SECTOR_BYTES * SECTOR_BYTES..end).step_by(SECTOR_BYTES);
                    let piece = |sector: usize| {
                        let from = sector.max(offset);
                        let to = (sector + SECTOR_BYTES).min(end);
                        Change::Write(from, bytes.slice(from - offset..to - offset))
                    };
                    sectors.map(piece).collect()
                }
            };
            for piece in pieces.iter().filter(|_| random.u8(..100) < kept_percent) {
                piece.apply(Arc::make_mut(&mut self.durable));
            }
        }
        self.written = self.durable.clone();
    }
}

/// Names that change together, as in a rename.
type Naming = Vec<(String, Option<usize>)>;

fn rename(names: &mut BTreeMap<String, usize>, naming: &Naming) {
    for (name, inode) in naming {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

/// All that the machine holds at one moment.
#[derive(Clone, Default)]
pub struct Image {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Naming>,
}

impl Image {
    pub fn after_power_cut(mut self, random: &mut Rng) -> Self {
        for naming in self.unsynced_names.drain(..).filter(|_| random.bool()) {
            rename(&mut self.durable_names, &naming);
        }
        self.names = self.durable_names.clone();
        let named: BTreeSet<usize> = self.names.values().copied().collect();
        for (at, inode) in self.inodes.iter_mut().enumerate() {
            if named.contains(&at) {
                inode.tear(random);
                inode.cached = inode.durable.clone();
            } else {
                *inode = Inode::default();
            }
        }
        self
    }

    pub fn content(&self, name: &str) -> Option<&[u8]> {
        Some(&self.inodes[*self.names.get(name)?].written)
    }

    /// Changes bytes on the platter.
    pub fn rot(&mut self, name: &str, rot: impl Fn(&mut [u8])) {
        let inode = &mut self.inodes[self.names[name]];
        for content in [&mut inode.cached, &mut inode.written, &mut inode.durable] {
            rot(Arc::make_mut(content).as_mut_slice());
        }
    }

    fn name(&mut self, naming: Naming) {
        rename(&mut self.names, &naming);
        self.unsynced_names.push(naming);
    }
}

#[derive(Default)]
pub struct State {
    pub image: Image,
    /// The image before each step that changes anything.
    pub moments: Vec<Image>,
    /// Where it also notes those, and under which number.
    timeline: Option<(Timeline, usize)>,
    /// The disk is full for the write after this many.
    pub writes_until_full: Option<u32>,
    pub syncs_until_failure: Option<u32>,
    pub skipped_sync: Option<Site>,
    pub syncs_seen: BTreeSet<Site>,
    random: Rng,
}

fn count_down(counter: &mut Option<u32>) -> bool {
    let is_due = *counter == Some(0);
    *counter = counter.and_then(|count| count.checked_sub(1));
    is_due
}

impl State {
    fn step(&mut self) -> &mut Image {
        self.moments.push(self.image.clone());
        if let Some((timeline, disk)) = &self.timeline {
            timeline.steps.lock().push((*disk, self.image.clone()));
        }
        &mut self.image
    }

    /// Whether the sync is to do anything.
    fn begin_sync(&mut self, site: Site) -> Result<bool> {
        self.step();
        self.syncs_seen.insert(site);
        if count_down(&mut self.syncs_until_failure) {
            return Err(Error::other("the sync failed"));
        }
        Ok(self.skipped_sync != Some(site))
    }
}

/// The steps of several disks, in the order in which they happened.
#[derive(Clone)]
pub struct Timeline {
    disks: Vec<std::sync::Weak<Mutex<State>>>,
    steps: Arc<Mutex<Vec<(usize, Image)>>>,
}

impl Timeline {
    /// Every disk's image before each step.
    pub fn moments(&self) -> Vec<Vec<Image>> {
        let mut images: Vec<Image> =
            self.disks.iter().map(|disk| disk.upgrade().unwrap().lock().image.clone()).collect();
        let undo = |(disk, before): (usize, Image)| {
            images[disk] = before;
            images.clone()
        };
        let mut moments: Vec<_> = self.steps.lock().drain(..).rev().map(undo).collect();
        moments.reverse();
        moments
    }
}

#[derive(Clone)]
pub struct FakeDisk(pub Arc<Mutex<State>>);

impl FakeDisk {
    pub fn new(image: Image, seed: u64, skipped_sync: Option<Site>) -> Self {
        let random = Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(State { image, random, skipped_sync, ..State::default() })))
    }

    pub fn image(&self) -> Image {
        self.0.lock().image.clone()
    }

    pub fn watch_together(disks: &[Self]) -> Timeline {
        let timeline = Timeline {
            disks: disks.iter().map(|disk| Arc::downgrade(&disk.0)).collect(),
            steps: Arc::default(),
        };
        for (at, disk) in (0..).zip(disks) {
            disk.0.lock().timeline = Some((timeline.clone(), at));
        }
        timeline
    }

    pub fn take_moments(&self) -> Vec<Image> {
        std::mem::take(&mut self.0.lock().moments)
    }
}

impl Disk for FakeDisk {
    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        let image = state.step();
        let inode = image.inodes.len();
        image.inodes.push(Inode::default());
        image.name(vec![(name.into(), Some(inode))]);
        Ok(Arc::new(FakeFile { disk: self.clone(), inode }))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn File>> {
        let inode = *self.0.lock().image.names.get(name).ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(FakeFile { disk: self.clone(), inode }))
    }

    fn map(&self, name: &str) -> Result<Bytes> {
        Ok(self.open(name)?.read(Extent::between(0, u64::MAX))?.into())
    }

    fn remove(&self, name: &str) -> Result<()> {
        let mut state = self.0.lock();
        if state.image.names.contains_key(name) {
            state.step().name(vec![(name.into(), None)]);
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>> {
        Ok(self.0.lock().image.names.keys().cloned().collect())
    }

    fn sync_folder(&self) -> Result<()> {
        let mut state = self.0.lock();
        if state.begin_sync(Location::caller())? {
            state.image.durable_names = state.image.names.clone();
            state.image.unsynced_names.clear();
        }
        Ok(())
    }

    fn space(&self) -> Result<Space> {
        Ok(Space::default())
    }
}

struct FakeFile {
    disk: FakeDisk,
    inode: usize,
}

fn part(content: &[u8], extent: Extent) -> Vec<u8> {
    let within = |offset: u64| offset.min(content.len() as u64) as usize;
    content[within(extent.offset)..within(extent.end())].to_vec()
}

impl FakeFile {
    fn change(&self, change: Change) -> Result<()> {
        self.disk.0.lock().step().inodes[self.inode].change(change);
        Ok(())
    }
}

impl File for FakeFile {
    fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        Ok(part(&self.disk.0.lock().image.inodes[self.inode].cached, extent))
    }

    fn read_cached(&self, _: Extent) -> Option<Vec<u8>> {
        None
    }

    fn read_direct(&self, extent: Extent) -> Result<Vec<u8>> {
        Ok(part(&self.disk.0.lock().image.inodes[self.inode].written, extent))
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> Result<()> {
        let mut bytes = Bytes::from(pieces.concat());
        let is_full = count_down(&mut self.disk.0.lock().writes_until_full);
        if is_full {
            bytes.truncate(self.disk.0.lock().random.usize(..=bytes.len()));
        }
        self.change(Change::Write(offset as usize, bytes))?;
        if is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// The whole blocks go to the disk side by side, so a failure leaves any of them, not only the first.
    fn write_direct(&self, offset: u64, pieces: &[Bytes]) -> Result<()> {
        let bytes = Bytes::from(pieces.concat());
        if !count_down(&mut self.disk.0.lock().writes_until_full) {
            return self.change(Change::Write(offset as usize, bytes));
        }
        let start = offset as usize;
        let end = offset as usize + bytes.len();
        for block in (start / 4096 * 4096..end).step_by(4096) {
            let from = block.max(start);
            let to = (block + 4096).min(end);
            if self.disk.0.lock().random.bool() {
                self.change(Change::Write(from, bytes.slice(from - start..to - start)))?;
            }
        }
        Err(ErrorKind::StorageFull.into())
    }

    fn sync(&self) -> Result<()> {
        let state = &mut *self.disk.0.lock();
        let outcome = state.begin_sync(Location::caller());
        let inode = &mut state.image.inodes[self.inode];
        match outcome {
            Ok(true) => (inode.durable, inode.unsynced) = (inode.written.clone(), Vec::new()),
            Ok(false) => {}
            // As on Linux: the pages are marked clean, and no later sync writes them.
            Err(_) => {
                inode.tear(&mut state.random);
                inode.change(Change::Resize(inode.cached.len()));
            }
        }
        outcome.map(drop)
    }

    fn length(&self) -> Result<u64> {
        Ok(self.disk.0.lock().image.inodes[self.inode].cached.len() as u64)
    }

    fn truncate(&self, length: u64) -> Result<()> {
        self.change(Change::Resize(length as usize))
    }

    fn allocate(&self, _: Extent) -> Result<()> {
        Ok(())
    }

    fn punch(&self, extent: Extent) -> Result<()> {
        let zeros = vec![0; self.read(extent)?.len()];
        self.change(Change::Write(extent.offset as usize, zeros.into()))
    }

    fn rename(&self, name: &str) -> Result<()> {
        let mut state = self.disk.0.lock();
        let image = state.step();
        let old = image.names.iter().find(|&(_, &inode)| inode == self.inode);
        let old = old.ok_or(ErrorKind::NotFound)?.0.clone();
        image.name(vec![(old, None), (name.into(), Some(self.inode))]);
        Ok(())
    }
}
