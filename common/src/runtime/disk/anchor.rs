//! Tells whether a path still leads to the folder that was opened there.
//!
//! A disk that is mounted late covers that folder with its own, whose files have the same names.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub struct Anchor {
    path: PathBuf,
    /// Held open, so that no other folder can get its inode's number.
    folder: fs::File,
    opened_as: Metadata,
}

impl Anchor {
    pub fn new(path: &Path) -> io::Result<Self> {
        let folder = fs::File::open(path)?;
        let opened_as = folder.metadata()?;
        Ok(Self { path: path.to_owned(), folder, opened_as })
    }

    /// Fails if the path leads to another folder, or to none.
    pub fn check(&self) -> io::Result<()> {
        let found = fs::metadata(&self.path)?;
        if self.is_held(&found) || self.is_mounted_again(&found) {
            return Ok(());
        }
        let path = self.path.display();
        Err(io::Error::other(format!("another folder has taken the place of {path}")))
    }

    fn is_held(&self, found: &Metadata) -> bool {
        let is_same = |held: Metadata| held.dev() == found.dev() && held.ino() == found.ino();
        self.folder.metadata().is_ok_and(is_same)
    }

    /// A disk that is plugged in again is a new device.
    fn is_mounted_again(&self, found: &Metadata) -> bool {
        let created = found.created().ok();
        found.dev() != self.opened_as.dev()
            && found.ino() == self.opened_as.ino()
            && created.is_some()
            && created == self.opened_as.created().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::disk::{Descriptors, Disk, OsDisk};

    #[test]
    fn a_folder_that_takes_the_place_of_an_open_one_is_left_alone() {
        let parent = tempfile::tempdir().unwrap();
        let path = parent.path().join("folder");
        fs::create_dir(&path).unwrap();
        let disk = OsDisk::new(&path, Descriptors::new(4)).anchored().unwrap();
        let draft = disk.create("draft").unwrap();

        let covered = parent.path().join("covered");
        fs::rename(&path, &covered).unwrap();
        fs::create_dir(&path).unwrap();
        for name in ["draft", "file"] {
            fs::write(path.join(name), name).unwrap();
        }
        assert!(disk.create("file").is_err());
        assert!(disk.open("file").is_err());
        assert!(disk.remove("file").is_err());
        assert!(draft.rename("file").is_err());
        assert_eq!(fs::read(path.join("file")).unwrap(), b"file");

        fs::remove_dir_all(&path).unwrap();
        fs::rename(&covered, &path).unwrap();
        draft.rename("file").unwrap();
    }
}
