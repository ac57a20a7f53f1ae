//! Taking a closed database out of its folder. Other files there stay. All of this blocks.

use std::io;
use std::path::{Path, PathBuf};

use hayloft_common::runtime::disk::{BALLAST_NAME, files};

use super::{FILE_NAME, clean_close};
use crate::metadata::embedded::earlier::journal;
use crate::metadata::folder_lock;

/// A disk that spoils each new copy must not be filled with them.
const SET_ASIDE_MAX: usize = 32;

pub fn exists_in(folder: &Path) -> io::Result<bool> {
    match files().try_exists(&folder.join(FILE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => Ok(false),
        outcome => outcome,
    }
}

/// For one whose rows are all shown to be elsewhere.
pub fn remove(folder: &Path) -> io::Result<()> {
    clean_close::forget(&folder.join(FILE_NAME));
    files().remove_file(&folder.join(FILE_NAME))?;
    files().sync(folder)?;
    for name in [BALLAST_NAME, folder_lock::FILE_NAME] {
        let _ = files().remove_file(&folder.join(name));
    }
    let _ = files().remove_folder(folder);
    Ok(())
}

fn aside(path: &Path, number: usize) -> PathBuf {
    match number {
        1 => path.with_added_extension("set-aside"),
        _ => path.with_added_extension(format!("{number}.set-aside")),
    }
}

/// Never over an earlier one. Returns its new path.
pub fn set_aside(folder: &Path) -> io::Result<PathBuf> {
    let path = folder.join(FILE_NAME);
    let number = (1..=SET_ASIDE_MAX).find(|&number| !files().exists(&aside(&path, number)));
    let number = number.ok_or_else(|| {
        io::Error::other(format!("{SET_ASIDE_MAX} copies have been set aside; remove some"))
    })?;
    clean_close::forget(&path);
    let journals = journal::paths(folder).into_iter().filter(|path| files().exists(path));
    for path in journals.chain([path.clone()]) {
        files().rename(&path, &aside(&path, number))?;
    }
    files().sync(folder)?;
    Ok(aside(&path, number))
}
