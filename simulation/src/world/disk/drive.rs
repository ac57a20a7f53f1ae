//! A drive: its room, its condition, and what can be done to it from outside.

use std::cell::{Cell, RefCell};
use std::io::{Error, Result};

use super::content::PAGE_BYTES;
use super::tree::{ROOT, Tree};
use crate::world::{chance, machine};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DriveId(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// That many in a hundred.
    FailingSyncs(u64),
    /// Another program takes all the room there is, as soon as there is any.
    Full,
    Hung,
    Dead,
}

#[derive(Clone)]
pub(super) struct Drive {
    pub tree: Tree,
    pub capacity_pages: u64,
    pub condition: Condition,
    /// The most pages that can be in use while it is full.
    full_at_pages: u64,
    /// Rises each time that it is unplugged, which ends what was open on it.
    pub plugging: u64,
    /// Whether a read can be had from the page cache with no wait.
    pub has_cached_reads: bool,
}

/// What a call needs of a drive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// The kernel has the answer in memory.
    Look,
    Read,
    Change,
}

thread_local! {
    static DRIVES: RefCell<Vec<Drive>> = const { RefCell::new(Vec::new()) };
    static HUNG_DRIVE: Cell<Option<DriveId>> = const { Cell::new(None) };
}

/// A hung drive that has been used since the last call.
pub fn take_hung_drive() -> Option<DriveId> {
    HUNG_DRIVE.take()
}

pub(super) fn io_error() -> Error {
    Error::from_raw_os_error(libc::EIO)
}

impl Drive {
    pub fn free_pages(&self) -> u64 {
        let is_full = self.condition == Condition::Full;
        let usable = if is_full { self.full_at_pages } else { self.capacity_pages };
        usable.saturating_sub(self.tree.used_pages(ROOT))
    }

    pub fn fails_sync(&self) -> bool {
        matches!(self.condition, Condition::FailingSyncs(percent) if chance::percent(percent))
    }
}

impl DriveId {
    fn add(drive: Drive) -> Self {
        DRIVES.with_borrow_mut(|drives| {
            drives.push(drive);
            Self(drives.len() - 1)
        })
    }

    /// With those folders at its top.
    pub fn blank(capacity_bytes: u64, folders: &[&str]) -> Self {
        let mut tree = Tree::default();
        for name in folders {
            tree.ensure_folder(ROOT, name).expect("a blank drive has no file in the way");
        }
        Self::add(Drive {
            tree,
            capacity_pages: capacity_bytes / PAGE_BYTES,
            condition: Condition::Sound,
            full_at_pages: 0,
            plugging: 0,
            has_cached_reads: chance::percent(50),
        })
    }

    pub(super) fn with<T>(self, work: impl FnOnce(&mut Drive) -> T) -> T {
        DRIVES.with_borrow_mut(|drives| work(&mut drives[self.0]))
    }

    /// A call of the running process, which may fail or be its last.
    pub(super) fn call<T>(
        self,
        access: Access,
        work: impl FnOnce(&mut Drive) -> Result<T>,
    ) -> Result<T> {
        if let Some(machine) = machine::current().filter(|_| access == Access::Change) {
            machine.burn_fuse();
        }
        self.with(|drive| {
            if machine::is_current_doomed() || drive.condition == Condition::Dead {
                return Err(io_error());
            }
            if drive.condition == Condition::Hung && access != Access::Look {
                HUNG_DRIVE.set(Some(self));
            }
            work(drive)
        })
    }

    pub fn is_hung(self) -> bool {
        self.with(|drive| drive.condition == Condition::Hung)
    }

    pub fn set_condition(self, condition: Condition) {
        self.with(|drive| {
            drive.condition = condition;
            drive.full_at_pages = drive.tree.used_pages(ROOT);
        });
    }

    /// A new drive with what this one would have after a power cut.
    pub fn snapshot(self) -> Self {
        let mut copy = self.with(|drive| drive.clone());
        copy.tree.cut_power(ROOT);
        copy.condition = Condition::Sound;
        Self::add(copy)
    }

    /// The path and the length of each.
    pub fn files(self) -> Vec<(String, u64)> {
        self.with(|Drive { tree, .. }| {
            let files = tree.files(ROOT).into_iter();
            let length = |(path, inode)| Some((path, tree.content(inode).ok()?.cached.length));
            files.filter_map(length).collect()
        })
    }

    fn with_file<T>(self, path: &str, work: impl FnOnce(&mut super::content::Content) -> T) -> T {
        self.with(|Drive { tree, .. }| {
            let inode = path.split('/').try_fold(ROOT, |folder, name| tree.find(folder, name));
            work(inode.and_then(|inode| tree.content(inode)).expect("the drive has that file"))
        })
    }

    /// What of that file would outlast a power cut.
    pub fn durable_bytes(self, path: &str) -> Vec<u8> {
        self.with_file(path, |content| content.durable.read(0..u64::MAX))
    }

    pub fn flip_bit(self, path: &str, offset: u64) {
        self.with_file(path, |content| content.flip_bit(offset));
    }

    pub fn cut_short(self, path: &str, length: u64) {
        self.with_file(path, |content| {
            content.resize(length);
            content.sync();
        });
    }

    /// Gives a folder the files that it has on another drive, in place of its own.
    pub fn put_back(self, parent: &str, name: &str, from: Self) {
        let prefix = format!("{parent}/{name}/");
        let mut files = from.files();
        files.retain(|(path, _)| path.starts_with(&prefix));
        self.remove(parent, name);
        for (path, _) in files {
            let content = from.with_file(&path, |content| content.clone());
            let copied = self.with(|Drive { tree, .. }| {
                let (folders, name) = path.rsplit_once('/').expect("it is in a folder");
                let ensure = |parent, name| tree.ensure_folder(parent, name);
                let folder = folders.split('/').try_fold(ROOT, ensure)?;
                let file = tree.add_file(folder, name)?;
                *tree.content(file)? = content;
                tree.folder(folder).map(|folder| folder.sync())
            });
            copied.expect("no file is in the way");
        }
    }

    /// Takes away a file or a folder, if it is there.
    pub fn remove(self, folder: &str, name: &str) {
        self.with(|Drive { tree, .. }| {
            let inode = folder.split('/').try_fold(ROOT, |parent, name| tree.find(parent, name));
            if let Ok(folder) = inode.and_then(|inode| tree.folder(inode)) {
                folder.rename(vec![(name.to_owned(), None)]);
                folder.sync();
            }
        });
    }
}
