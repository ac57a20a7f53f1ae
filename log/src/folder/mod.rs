//! One folder's copy of the log.
//!
//! Invariants:
//! - An entry is on the disk when the call that appends it returns, and no reader is given it sooner.
//! - Entries are only ever added at the end, so whatever the folder once had is in the past of its head.
//! - A file that is damaged, or is not of this history, is set aside and never removed.

mod appending;
mod inventory;
mod reading;
mod scrub;
mod shelf;
mod snapshots;
mod tail;
mod trimming;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use hayloft_common::model::extent::Extent;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::runtime::disk::{Descriptors, Disk, files};
use parking_lot::Mutex;

use self::appending::Writer;
pub use self::inventory::Outline;
use self::inventory::{Inventory, LogFile, Name};
use self::reading::Bookmark;
pub use self::scrub::{FIRST_SCRUB_DELAY_MAX, Scrub};
use self::shelf::{LOCK_NAME, Locked, Shelf};
pub use self::snapshots::{Draft, StoredSnapshot};
use self::tail::Tail;
use crate::error::LogError;
use crate::format::header::{self, Header, Kind};

/// Locked against other processes for as long as this lives. Only [`Self::outline`] and the methods
/// that say so do not block.
pub struct LogFolder {
    shelf: Shelf,
    /// Held through a write. Taken before `inventory`.
    writer: Mutex<Writer>,
    /// Never held across I/O.
    inventory: Mutex<Inventory>,
    bookmarks: Mutex<VecDeque<Bookmark>>,
    /// The index of the last entry that a database has durably.
    applied: AtomicU64,
}

fn examine(folder: &dyn Disk, path: &Path, name: Name) -> Result<LogFile, LogError> {
    let path = path.join(name.text());
    let failed = LogError::at(&path);
    let file = folder.open(&name.text()).map_err(&failed)?;
    let first = file.read(Extent::between(0, header::BYTES as u64)).map_err(&failed)?;
    let is_its_own = |it: &Header| name.kind == Kind::Snapshot || it.start == name.position;
    let header = match Header::decode(name.kind, &first, &path) {
        Err(LogError::Damaged { .. }) => None,
        header => Some(header?).filter(is_its_own),
    };
    if header.is_none() {
        tracing::warn!("the header of {path:?} is damaged");
    }
    let bytes = file.length().map_err(&failed)?;
    Ok(LogFile { name, header, bytes, is_damaged: header.is_none() })
}

/// The newest file says whose the folder is. A catalog that was empty takes on the cluster of its Stores.
fn check_cluster(inventory: &Inventory, path: &Path, ours: ClusterId) -> Result<(), LogError> {
    let readable = inventory.all().filter_map(|file| Some((file.name, file.header?.cluster)));
    match readable.max_by_key(|&(name, _)| name) {
        Some((name, theirs)) if theirs != ours => {
            Err(LogError::Foreign { path: path.join(name.text()), ours, theirs })
        }
        _ => Ok(()),
    }
}

impl LogFolder {
    pub fn exists_in(path: &Path) -> bool {
        let names = || files().open_folder(path, &Descriptors::new(1))?.list();
        files().exists(&path.join(LOCK_NAME))
            || names().is_ok_and(|names| names.iter().any(|name| Name::parse(name).is_some()))
    }

    /// Makes the folder if there is none. Changes nothing in one that is not of `cluster`, or is newer.
    pub fn open(path: &Path, cluster: Option<ClusterId>) -> Result<Self, LogError> {
        let locked = Locked::take(path)?;
        let names = locked.folder.list().map_err(LogError::at(path))?;
        let mut inventory = Inventory::default();
        for name in names.iter().filter_map(|name| Name::parse(name)) {
            inventory.add(examine(&*locked.folder, path, name)?);
        }
        cluster.map_or(Ok(()), |ours| check_cluster(&inventory, path, ours))?;

        let shelf = locked.into_shelf(&names).map_err(LogError::at(path))?;
        let last = inventory.segments.last().copied();
        inventory.end = last.map(|file| file.name.position);
        let mut writer = Writer::NeedsSegment;
        if let Some(header) = last.and_then(|file| file.header) {
            let (tail, hole) = Tail::recover(&shelf, header)?;
            inventory.end = Some(tail.last);
            inventory.add(LogFile { is_damaged: hole.is_some(), ..tail.as_file() });
            match hole {
                Some(offset) => {
                    let path = shelf.path_of(tail.as_file().name);
                    tracing::warn!("{}", LogError::Damaged { path, offset });
                }
                None => writer = Writer::Open(tail),
            }
        }
        Ok(Self {
            shelf,
            writer: writer.into(),
            inventory: inventory.into(),
            bookmarks: Mutex::default(),
            applied: AtomicU64::new(0),
        })
    }

    /// Does not block.
    pub fn path(&self) -> &Path {
        self.shelf.folder.path()
    }

    pub fn outline(&self) -> Outline {
        self.inventory.lock().outline()
    }

    /// False once it has been removed or unmounted, or another has been put in its place.
    pub fn is_in_place(&self) -> bool {
        let last = self.inventory.lock().segments.last().map(|file| file.name);
        self.shelf.folder.check_in_place().is_ok()
            && last.is_none_or(|name| files().exists(&self.shelf.path_of(name)))
    }

    /// Waits for a write that is under way. Later ones fail.
    pub fn close(&self) {
        *self.writer.lock() = Writer::Closed;
        self.shelf.unlock();
    }

    /// It then counts for nothing, and is set aside once a snapshot has taken its place.
    fn note_damage(&self, name: Name, error: &LogError) {
        let mut inventory = self.inventory.lock();
        if let Some(file) = inventory.find(name).filter(|file| !file.is_damaged) {
            file.is_damaged = true;
            tracing::warn!("a file of the log cannot be used: {error}");
        }
    }
}
