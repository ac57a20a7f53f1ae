//! Where each of a process's data folders was last mounted. Every folder keeps the whole list, so
//! that a mount point whose disk is away is not taken for a new, empty disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hayloft_common::runtime::disk::files;
use serde::{Deserialize, Serialize};

pub const FILE_NAME: &str = "mounts.json";

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mounts {
    /// Rises with each change, so that the latest copy can be told.
    pub version: u64,
    /// By each folder's absolute path.
    points: BTreeMap<String, String>,
}

pub fn label(folder: &Path) -> String {
    std::path::absolute(folder)
        .unwrap_or(folder.to_owned())
        .to_string_lossy()
        .trim_end_matches('/')
        .to_owned()
}

/// The top of the file system that the folder is on. Blocks.
pub fn mount_point(folder: &Path) -> Option<PathBuf> {
    let folder = files().canonical(folder).ok()?;
    let device = |path: &Path| files().status(path).ok().map(|it| it.device);
    folder
        .ancestors()
        .take_while(|&path| device(path) == device(&folder))
        .last()
        .map(Path::to_owned)
}

impl Mounts {
    pub fn point_of(&self, folder: &Path) -> Option<&Path> {
        self.points.get(&label(folder)).map(Path::new)
    }

    /// Why a folder with no Store's files must be left alone, if it must. `now` is its mount point.
    pub fn absence(&self, folder: &Path, now: Option<&Path>) -> Option<String> {
        let was = self.point_of(folder)?;
        match now {
            None => Some("it does not exist; make it again, empty, to have it filled".to_owned()),
            Some(now) if now != was && was.starts_with(now) => Some(format!(
                "nothing is mounted at {}; mount a disk there, or start once without this folder",
                was.display()
            )),
            Some(_) => None,
        }
    }

    /// Whether a disk has been mounted over the folder that was in use.
    pub fn is_covered(&self, folder: &Path, now: Option<&Path>) -> bool {
        self.point_of(folder).zip(now).is_some_and(|(was, now)| now != was && now.starts_with(was))
    }

    /// In place of a list that is damaged: any of these may have been in use.
    pub fn assumed(given: &[PathBuf]) -> Self {
        let points = given.iter().map(|folder| (label(folder), "/".to_owned())).collect();
        Self { version: 1, points }
    }

    /// Notes where these are now. Blocks.
    pub fn update(&mut self, in_use: &[PathBuf]) {
        let before = self.points.clone();
        let point = |folder: &PathBuf| {
            Some((label(folder), mount_point(folder)?.to_string_lossy().into_owned()))
        };
        self.points.extend(in_use.iter().filter_map(point));
        self.version += u64::from(self.points != before);
    }

    pub fn forget_all_but(&mut self, given: &[PathBuf]) {
        let before = self.points.len();
        self.points.retain(|known, _| given.iter().any(|folder| label(folder) == *known));
        self.version += u64::from(self.points.len() != before);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_missing_once_its_disk_is_unmounted_or_it_is_removed() {
        let parent = tempfile::tempdir().unwrap();
        let folder = [parent.path().canonicalize().unwrap().join("disk")];
        let absence = |it: &Mounts| it.absence(&folder[0], mount_point(&folder[0]).as_deref());
        let mut mounts = Mounts::default();
        assert_eq!(absence(&mounts), None);
        std::fs::create_dir(&folder[0]).unwrap();
        mounts.update(&folder);
        assert_eq!(absence(&mounts), None);
        mounts.points.insert(label(&folder[0]), label(&folder[0]));
        assert!(absence(&mounts).unwrap().contains("nothing is mounted"));
        std::fs::remove_dir(&folder[0]).unwrap();
        assert!(absence(&mounts).unwrap().contains("does not exist"));
        mounts.forget_all_but(&[]);
        assert_eq!(absence(&mounts), None);
    }
}
