//! The secret and the S3 credentials, the same in every data folder of a `serve`.
//!
//! Beside each file is a note of what was last spread there. A file that differs from its note has
//! been edited if its time has changed too, and is damaged if not. Otherwise the latest note wins,
//! so no two clocks are compared.
//!
//! Invariant: what a file held is kept beside it before another takes its place.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::runtime::disk::{Existing, FileTime, OpenFolder, files};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::s3;
use crate::secret;

const REPLACED_MAX: usize = 1000;

#[derive(Clone, Copy)]
pub struct KeptFile {
    name: &'static str,
    is_usable: fn(&str) -> bool,
}

pub const SECRET: KeptFile = KeptFile { name: secret::FILE_NAME, is_usable: secret::is_usable };
pub const S3_CREDENTIALS: KeptFile = KeptFile { name: s3::FILE_NAME, is_usable: s3::has_key };

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Start,
    /// A file that cannot be used may be halfway through an edit.
    WhileRunning,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Note {
    version: u64,
    hash: u64,
    /// The file's. Release 0.2.0 did not record it.
    #[serde(default)]
    modified: Option<FileTime>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Missing,
    Damaged,
    /// It has been written to, and cannot be used or is cut short.
    Unusable,
    /// It has no note, and counts only where none has.
    Unnoted,
    Noted(u64),
    Edited,
}

/// One folder's copy.
struct Found<'a> {
    root: &'a dyn OpenFolder,
    path: PathBuf,
    /// Missing if it cannot be read.
    content: Option<Vec<u8>>,
    modified: Option<FileTime>,
    note: Option<Note>,
    standing: Standing,
}

fn modified(path: &Path) -> Option<FileTime> {
    files().status(path).ok().map(|file| file.modified)
}

fn note_path(path: &Path) -> PathBuf {
    path.with_extension("version")
}

fn write(path: &Path, content: &[u8]) -> io::Result<FileTime> {
    Ok(files().save(path, content, Existing::Replace)?.modified)
}

impl<'a> Found<'a> {
    /// `None` if the folder has gone, or the file is being written to.
    fn in_folder(root: &'a dyn OpenFolder, file: KeptFile) -> Option<Self> {
        let path = root.path().join(file.name);
        let modified_now = || modified(&path);
        let modified = modified_now();
        let content = files().read(&path).ok();
        let note =
            files().read(&note_path(&path)).ok().and_then(|it| serde_json::from_slice(&it).ok());
        if modified_now() != modified || root.check_in_place().is_err() {
            return None;
        }
        let found = Self { root, path, content, modified, note, standing: Standing::Missing };
        Some(Self { standing: found.judge(file), ..found })
    }

    fn judge(&self, file: KeptFile) -> Standing {
        let Some(content) = &self.content else {
            return if self.modified.is_some() { Standing::Damaged } else { Standing::Missing };
        };
        let is_usable = str::from_utf8(content).is_ok_and(file.is_usable);
        match self.note {
            Some(note) if note.hash == xxh3_64(content) && is_usable => {
                Standing::Noted(note.version)
            }
            Some(note) if !self.was_written_since(note) => Standing::Damaged,
            _ if !is_usable => Standing::Unusable,
            Some(_) => Standing::Edited,
            None => Standing::Unnoted,
        }
    }

    fn was_written_since(&self, note: Note) -> bool {
        match note.modified {
            Some(_) => self.modified != note.modified,
            None => self.modified > modified(&note_path(&self.path)),
        }
    }

    /// Under the first free name, unless an earlier one has the same content.
    fn keep_aside(&self) -> io::Result<PathBuf> {
        for number in 1..=REPLACED_MAX {
            let aside = self.path.with_extension(format!("replaced-{number}"));
            if files().try_exists(&aside)? {
                if self.content.is_some() && files().read(&aside).ok() == self.content {
                    return Ok(aside);
                }
                continue;
            }
            match &self.content {
                Some(content) => _ = write(&aside, content)?,
                None => files().rename(&self.path, &aside)?,
            }
            return Ok(aside);
        }
        Err(io::Error::other("too many of its earlier copies have been kept; remove some"))
    }

    fn become_copy_of(&self, content: &[u8], version: u64) -> io::Result<()> {
        self.root.check_in_place()?;
        let mut modified = self.modified;
        if self.content.as_deref() != Some(content) {
            if self.standing != Standing::Missing {
                let aside = self.keep_aside()?;
                let why = if self.standing < Standing::Unnoted { "damaged" } else { "out of date" };
                tracing::warn!(
                    "replacing {:?}, which is {why}; it is kept as {aside:?}",
                    self.path
                );
            }
            modified = Some(write(&self.path, content)?);
        }
        let note = Note { version, hash: xxh3_64(content), modified };
        if self.note != Some(note) {
            write(&note_path(&self.path), &serde_json::to_vec(&note)?)?;
        }
        Ok(())
    }
}

/// A file that has lost its end has a new time, as one that is edited has.
fn mark_those_cut_short(found: &mut [Found<'_>]) {
    let noted = found.iter().filter(|it| matches!(it.standing, Standing::Noted(_)));
    let wholes: Vec<Vec<u8>> = noted.filter_map(|it| it.content.clone()).collect();
    for copy in found.iter_mut().filter(|it| it.standing == Standing::Edited) {
        let content = copy.content.as_deref().unwrap_or_default();
        if wholes.iter().any(|whole| whole.len() > content.len() && whole.starts_with(content)) {
            copy.standing = Standing::Unusable;
        }
    }
}

/// The file that all the folders are to have.
pub struct Latest {
    /// One that has it already.
    pub folder: PathBuf,
    pub content: Vec<u8>,
}

/// What fails is tried again at the next call. Blocks.
pub fn spread(roots: &[Arc<dyn OpenFolder>], file: KeptFile, occasion: Occasion) -> Option<Latest> {
    let mut found: Vec<_> =
        roots.iter().filter_map(|root| Found::in_folder(&**root, file)).collect();
    mark_those_cut_short(&mut found);
    // Of equals, the first folder's wins.
    let latest = found.iter().rev().max_by_key(|it| it.standing)?;
    let last_version = found.iter().filter_map(|it| Some(it.note?.version)).max().unwrap_or(0);
    let version = match latest.standing {
        Standing::Missing | Standing::Damaged | Standing::Unusable => return None,
        Standing::Noted(version) => version,
        Standing::Unnoted | Standing::Edited => last_version.saturating_add(1),
    };
    let content = latest.content.clone()?;
    for copy in &found {
        if copy.standing != Standing::Unusable || occasion == Occasion::Start {
            let _ = copy.become_copy_of(&content, version);
        }
    }
    Some(Latest { folder: latest.root.path().to_owned(), content })
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::time::{Duration, SystemTime};

    use hayloft_common::runtime::disk::Descriptors;

    use super::*;

    const GOOD: &str = "the-good-secret-of-the-tests";
    const OTHER: &str = "another-secret-of-the-tests!";

    struct Folders(Vec<tempfile::TempDir>);

    impl Folders {
        fn with_secret() -> Self {
            let folders = Self((0..2).map(|_| tempfile::tempdir().unwrap()).collect());
            fs::write(folders.secret(0), GOOD).unwrap();
            assert_eq!(folders.spread(Occasion::Start), GOOD);
            folders
        }

        fn secret(&self, at: usize) -> PathBuf {
            self.0[at].path().join("secret")
        }

        fn spread(&self, occasion: Occasion) -> String {
            let root = |it: &tempfile::TempDir| {
                files().open_folder(it.path(), &Descriptors::new(1)).unwrap()
            };
            let roots: Vec<_> = self.0.iter().map(root).collect();
            String::from_utf8(spread(&roots, SECRET, occasion).unwrap().content).unwrap()
        }

        /// Rot moves a file's time by nothing.
        fn change(&self, at: usize, content: &str, time_moves_by: Duration) {
            let before: SystemTime = fs::metadata(self.secret(at)).unwrap().modified().unwrap();
            let mut file = fs::File::create(self.secret(at)).unwrap();
            file.write_all(content.as_bytes()).unwrap();
            file.set_modified(before + time_moves_by).unwrap();
        }

        fn contents(&self) -> [String; 2] {
            [0, 1].map(|at| fs::read_to_string(self.secret(at)).unwrap())
        }

        fn write_notes_of_0_2_0(&self) {
            let note = format!(r#"{{"version":1,"hash":{}}}"#, xxh3_64(GOOD.as_bytes()));
            for at in 0..2 {
                fs::write(note_path(&self.secret(at)), &note).unwrap();
            }
        }
    }

    #[test]
    fn rot_is_mended_in_either_folder_and_under_either_note() {
        for (at, has_old_notes) in [(0, false), (1, false), (0, true), (1, true)] {
            let folders = Folders::with_secret();
            if has_old_notes {
                folders.write_notes_of_0_2_0();
            }
            folders.change(at, OTHER, Duration::ZERO);
            assert_eq!(folders.spread(Occasion::WhileRunning), GOOD);
            assert_eq!(folders.contents(), [GOOD; 2]);
        }
    }

    #[test]
    fn an_edit_spreads_and_what_it_replaces_is_kept() {
        for has_old_notes in [false, true] {
            let folders = Folders::with_secret();
            if has_old_notes {
                folders.write_notes_of_0_2_0();
            }
            folders.change(1, OTHER, Duration::from_secs(3600));
            assert_eq!(folders.spread(Occasion::WhileRunning), OTHER);
            assert_eq!(folders.contents(), [OTHER; 2]);
            let kept = fs::read_to_string(folders.secret(0).with_extension("replaced-1"));
            assert_eq!(kept.unwrap(), GOOD);
        }
    }

    #[test]
    fn a_file_that_cannot_be_used_is_replaced_only_at_a_start() {
        for content in ["", &GOOD[..20]] {
            let folders = Folders::with_secret();
            folders.change(0, content, Duration::from_secs(1));
            assert_eq!(folders.spread(Occasion::WhileRunning), GOOD);
            assert_eq!(folders.contents(), [content, GOOD]);
            assert_eq!(folders.spread(Occasion::Start), GOOD);
            assert_eq!(folders.contents(), [GOOD; 2]);
        }
    }

    #[test]
    fn a_file_with_no_note_does_not_outrank_the_others() {
        let folders = Folders::with_secret();
        fs::remove_file(note_path(&folders.secret(0))).unwrap();
        folders.change(0, OTHER, Duration::from_secs(1));
        assert_eq!(folders.spread(Occasion::Start), GOOD);
    }
}
