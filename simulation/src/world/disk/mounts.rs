//! Which drive each machine has mounted where, and so what a path leads to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{ErrorKind, Result};
use std::path::{Path, PathBuf};

use super::drive::{Access, DriveId};
use super::tree::{Inode, ROOT};
use crate::world::machine::{self, MachineId};

thread_local! {
    static MOUNTS: RefCell<BTreeMap<MachineId, BTreeMap<PathBuf, DriveId>>> = RefCell::default();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub drive: DriveId,
    pub inode: Inode,
}

pub fn mount(machine: MachineId, point: &str, drive: DriveId) {
    let covered = MOUNTS
        .with_borrow_mut(|mounts| mounts.entry(machine).or_default().insert(point.into(), drive));
    assert_eq!(covered, None, "a drive is unmounted before another takes its place");
}

/// As when its cable is pulled.
pub fn unmount(machine: MachineId, point: &str) {
    let drive = MOUNTS.with_borrow_mut(|mounts| mounts.get_mut(&machine)?.remove(Path::new(point)));
    drive.expect("a drive is mounted there").with(|drive| {
        drive.tree.cut_power(ROOT);
        drive.plugging += 1;
    });
}

pub fn cut_power(machine: MachineId) {
    let mounted = MOUNTS.with_borrow(|mounts| mounts.get(&machine).cloned().unwrap_or_default());
    for drive in mounted.into_values() {
        drive.with(|drive| drive.tree.cut_power(ROOT));
    }
}

/// The running machine's drive for a path, and the names that lead there from its top.
pub fn split(path: &Path) -> Result<(DriveId, Vec<&str>)> {
    let machine = machine::current().expect("only a machine has paths");
    let found = MOUNTS.with_borrow(|mounts| {
        let mounted = mounts.get(&machine)?;
        path.ancestors().find_map(|point| Some((point, *mounted.get(point)?)))
    });
    let (point, drive) = found.ok_or(ErrorKind::NotFound)?;
    let names = path.iter().skip(point.iter().count());
    Ok((drive, names.filter_map(|name| name.to_str()).collect()))
}

pub fn resolve(path: &Path) -> Result<Place> {
    let (drive, names) = split(path)?;
    let inode = drive.call(Access::Look, |drive| {
        names.into_iter().try_fold(ROOT, |folder, name| drive.tree.find(folder, name))
    })?;
    Ok(Place { drive, inode })
}

/// The folder that a path is in, and its name there.
pub fn resolve_parent(path: &Path) -> Result<(Place, &str)> {
    let name = path.file_name().and_then(|name| name.to_str()).ok_or(ErrorKind::InvalidInput)?;
    Ok((resolve(path.parent().ok_or(ErrorKind::InvalidInput)?)?, name))
}
