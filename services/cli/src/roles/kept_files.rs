//! The secret and the S3 credentials, the same in every data folder of a `serve`.
//!
//! Beside each file is a note of what was last spread there. A file that differs from its note has
//! been edited, and otherwise the latest note wins, so no clock is needed.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{fs, io};

use hayloft_common::protocol::auth::Secret;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::s3;
use crate::secret;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Note {
    version: u64,
    hash: u64,
}

fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.with_file_name("");
    let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
    draft.write_all(content)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    fs::File::open(folder)?.sync_all()
}

fn spread_one(folders: &[PathBuf], name: &str) -> Option<Vec<u8>> {
    let look = |folder: &PathBuf| {
        let path = folder.join(name);
        let note = fs::read(path.with_extension("version"))
            .ok()
            .and_then(|it| serde_json::from_slice::<Note>(&it).ok());
        let is_usable = name != secret::FILE_NAME || secret::from_file(&path).is_ok();
        (
            fs::read(&path).ok().filter(|it| is_usable && !it.is_empty()),
            note.unwrap_or_default(),
            path,
        )
    };
    let found: Vec<_> = folders.iter().map(look).collect();
    let edit_version = found.iter().map(|(_, note, _)| note.version).max()? + 1;
    let versioned = found.iter().filter_map(|(content, note, _)| {
        let hash = xxh3_64(content.as_ref()?);
        Some((
            Note { version: if hash == note.hash { note.version } else { edit_version }, hash },
            content.as_ref()?,
        ))
    });
    let (latest, content) = versioned.max_by_key(|(note, _)| note.version)?;
    // One that is as noted but cannot be used may be halfway through an edit.
    for (held, _, path) in found.iter().filter(|(_, note, path)| *note != latest || !path.exists())
    {
        let written = if held.as_ref() == Some(content) { Ok(()) } else { write(path, content) };
        let _ = written
            .and_then(|()| write(&path.with_extension("version"), &serde_json::to_vec(&latest)?));
    }
    Some(content.clone())
}

/// Returns the secret. What fails is tried again at the next call. Blocks.
pub fn spread(folders: &[PathBuf]) -> Option<Secret> {
    spread_one(folders, s3::FILE_NAME);
    Secret::new(&String::from_utf8_lossy(&spread_one(folders, secret::FILE_NAME)?)).ok()
}
