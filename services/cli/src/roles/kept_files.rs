//! The secret and the S3 credentials, the same in every data folder of a `serve`.

use std::io::Write;
use std::path::Path;
use std::path::PathBuf;
use std::time::SystemTime;
use std::{fs, io};

use hayloft_common::protocol::auth::Secret;

use super::s3;
use crate::secret;

const NAMES: [&str; 2] = [secret::FILE_NAME, s3::FILE_NAME];

#[derive(Default)]
pub struct KeptFiles {
    /// Each file's content, and the folders that had it at the last look.
    known: [Option<(Vec<u8>, Vec<PathBuf>)>; 2],
}

fn read(path: &Path) -> Option<(SystemTime, Vec<u8>)> {
    let is_usable = !path.ends_with(secret::FILE_NAME) || secret::from_file(path).is_ok();
    Some((
        path.metadata().ok()?.modified().ok()?,
        fs::read(path).ok().filter(|it| is_usable && !it.is_empty())?,
    ))
}

fn write(folder: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(content)?;
    draft.as_file().sync_all()?;
    draft.persist(folder.join(name))?;
    fs::File::open(folder)?.sync_all()
}

impl KeptFiles {
    /// At the start the newest file wins. After that only an edit does, so that a disk which returns
    /// cannot bring an old secret back. Blocks.
    pub fn spread(&mut self, folders: &[PathBuf]) {
        for (name, known) in NAMES.iter().zip(&mut self.known) {
            let found: Vec<_> =
                folders.iter().map(|folder| (folder, read(&folder.join(name)))).collect();
            let is_news = |folder: &PathBuf, content: &Vec<u8>| {
                known.as_ref().is_none_or(|(old, had)| had.contains(folder) && old != content)
            };
            let news = found
                .iter()
                .filter_map(|(folder, file)| {
                    file.as_ref().filter(|(_, content)| is_news(folder, content))
                })
                .max();
            let Some(content) =
                news.map(|it| it.1.clone()).or(known.as_ref().map(|it| it.0.clone()))
            else {
                continue;
            };
            let was_known = |folder: &PathBuf| {
                folder.join(name).exists()
                    && known.as_ref().is_some_and(|(_, had)| had.contains(folder))
            };
            let has_it = |(folder, file): &&(&PathBuf, Option<(SystemTime, Vec<u8>)>)| match file {
                Some((_, held)) if *held == content => true,
                // An editor may be halfway through writing it.
                None if was_known(folder) => true,
                _ => write(folder, name, &content).is_ok(),
            };
            let had = found.iter().filter(has_it).map(|it| it.0.clone()).collect();
            *known = Some((content, had));
        }
    }

    pub fn secret(&self) -> Option<Secret> {
        Secret::new(&String::from_utf8_lossy(&self.known[0].as_ref()?.0)).ok()
    }
}
