//! Making, renaming and removing files by their paths.

use std::io::{ErrorKind, Result};
use std::path::Path;

use super::drive::{Access, Drive, io_error};
use super::erasures;
use super::mounts::{Place, resolve, resolve_parent};
use super::tree::{Inode, Node};

/// What is lost if that name goes.
fn bytes_at_stake(path: &Path) -> Vec<u8> {
    let Some(Place { drive, inode }) = resolve(path).ok().filter(|_| erasures::is_watched(path))
    else {
        return Vec::new();
    };
    drive
        .with(|drive| drive.tree.content(inode).map(|it| it.cached.read(0..u64::MAX)).ok())
        .unwrap_or_default()
}

fn change_folder<T>(
    path: &Path,
    how: &'static str,
    change: impl FnOnce(&mut Drive, Inode, &str) -> Result<T>,
) -> Result<T> {
    let (folder, name) = resolve_parent(path)?;
    let at_stake = bytes_at_stake(path);
    let outcome = folder.drive.call(Access::Change, |drive| change(drive, folder.inode, name))?;
    erasures::report(path, how, &at_stake);
    Ok(outcome)
}

/// In place of any file of that name.
pub fn create(path: &Path) -> Result<Place> {
    change_folder(path, "made anew", |drive, folder, name| drive.tree.add_file(folder, name))?;
    resolve(path)
}

pub fn open_or_create(path: &Path) -> Result<Place> {
    match resolve(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => create(path),
        found => found,
    }
}

pub fn remove(path: &Path) -> Result<()> {
    change_folder(path, "removed", |Drive { tree, .. }, folder, name| {
        let inode = tree.find(folder, name)?;
        if matches!(tree.node(inode), Node::Folder(folder) if !folder.names.is_empty()) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        tree.folder(folder)?.rename(vec![(name.to_owned(), None)]);
        Ok(())
    })
}

pub fn rename(from: &Path, to: &Path) -> Result<()> {
    assert_eq!(from.parent(), to.parent(), "Hayloft renames only within a folder");
    let (_, old_name) = resolve_parent(from)?;
    change_folder(to, "replaced", |Drive { tree, .. }, folder, name| {
        let inode = tree.find(folder, old_name)?;
        let naming = vec![(old_name.to_owned(), None), (name.to_owned(), Some(inode))];
        tree.folder(folder)?.rename(naming);
        Ok(())
    })
}

pub fn sync_folder(folder: Place) -> Result<()> {
    folder.drive.call(Access::Change, |drive| {
        if drive.fails_sync() {
            return Err(io_error());
        }
        drive.tree.folder(folder.inode)?.sync();
        Ok(())
    })
}
