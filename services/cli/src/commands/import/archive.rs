//! Unpacking an exported archive. It cannot be read in one pass, since its manifest comes last.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;
use xxhash_rust::xxh3::xxh3_64;

use super::not_kept::NotKept;
use crate::commands::layout::MANIFEST_NAME;
use crate::output::spinner;

/// A folder that goes with its handle.
pub struct Unpacked(pub PathBuf);

impl Unpacked {
    /// The folder has the same name each time, since the import's manifest lists files by their paths.
    pub fn new(archive: &Path, beside: &Path, not_kept: &mut NotKept) -> Result<Self> {
        let name = format!(
            "hayloft-unpacked-{:016x}",
            xxh3_64(archive.canonicalize()?.as_os_str().as_encoded_bytes())
        );
        let folder = std::path::absolute(beside)?.with_file_name(name);
        let _ = fs::remove_dir_all(&folder);
        DirBuilder::new()
            .mode(0o700)
            .create(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        let unpacked = Self(folder);
        let _spinner = spinner("unpacking");
        unpacked
            .fill(archive, not_kept)
            .context("it is not a folder, and cannot be unpacked as a tar archive")?;
        ensure!(
            unpacked.0.join(MANIFEST_NAME).exists(),
            "it lacks {MANIFEST_NAME}, so it is not a whole export; unpack it, and import the folder"
        );
        Ok(unpacked)
    }

    /// Links are left out, since one could lead to any file of this machine.
    fn fill(&self, archive: &Path, not_kept: &mut NotKept) -> Result<()> {
        let mut file = BufReader::new(File::open(archive)?);
        let is_gzip = file.fill_buf()?.starts_with(b"\x1f\x8b");
        let mut archive = tar::Archive::new(if is_gzip {
            Box::new(MultiGzDecoder::new(file)) as Box<dyn Read>
        } else {
            Box::new(file)
        });
        let mut seen = HashSet::new();
        for entry in archive.entries()? {
            let mut entry = entry?;
            let kind = entry.header().entry_type();
            let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
            if kind.is_file() || kind.is_gnu_sparse() {
                let is_repeated = !seen.insert(xxh3_64(name.trim_start_matches("./").as_bytes()));
                if !entry.unpack_in(&self.0)? {
                    not_kept.add("files whose path leads out of the archive", name);
                } else if is_repeated {
                    not_kept.add("earlier entries of a name that the archive has twice", name);
                }
            } else if kind.is_symlink() || kind.is_hard_link() {
                not_kept.add("links in the archive", name);
            } else if kind.is_dir() {
                // So that one which stays empty is found.
                let is_below = !name.split('/').any(|it| it == "..") && !name.starts_with('/');
                if is_below {
                    fs::create_dir_all(self.0.join(name))?;
                }
            } else if !kind.is_pax_global_extensions() {
                not_kept.add("entries of the archive that are not ordinary files", name);
            }
        }
        // A gzip's checksum is at its very end.
        Ok(std::io::copy(&mut archive.into_inner(), &mut std::io::sink()).map(drop)?)
    }
}

impl Drop for Unpacked {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
