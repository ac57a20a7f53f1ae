//! Writing the files and the manifest of an export, to a folder or an archive.

use std::fs::{self, File};
use std::io;
use std::io::{BufWriter, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use hayloft_client::Address;

use indicatif::ProgressBar;
use tempfile::NamedTempFile;

use crate::commands::layout::{
    DRAFT_MANIFEST_NAME, Exported, Layout, MANIFEST_NAME, SizeFile, place_of_size,
};
use crate::output::spinner;

/// Where the bytes of photos come from.
pub trait Source {
    type Name;

    /// Writes the original and describes it, unless the photo is gone.
    async fn original(&self, name: Self::Name, file: &mut File) -> Result<Option<Exported>>;
    /// Writes a stored size and gives its type, unless the photo has gone meanwhile.
    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>>;
}

enum Packing {
    Plain(BufWriter<File>),
    Gzip(GzEncoder<File>),
}

impl Packing {
    /// Photos hardly compress, so it takes the least trouble.
    fn new(file: File, is_gzip: bool) -> Self {
        if is_gzip {
            Self::Gzip(GzEncoder::new(file, Compression::fast()))
        } else {
            Self::Plain(BufWriter::new(file))
        }
    }

    fn finish(self) -> io::Result<()> {
        match self {
            Self::Plain(mut file) => file.flush(),
            Self::Gzip(encoder) => encoder.finish().map(drop),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(file) => file,
            Self::Gzip(encoder) => encoder,
        }
    }
}

impl Write for Packing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}

pub struct Sink {
    /// The export itself, or else the folder that its archive is in.
    folder: PathBuf,
    /// The archive or the folder, if that was not there before.
    made: Option<PathBuf>,
    archive: Option<tar::Builder<Packing>>,
    manifest: NamedTempFile,
    layout: Layout,
    progress: ProgressBar,
    pub failed: u64,
}

impl Sink {
    pub fn create(target: &Path) -> Result<Self> {
        let has = |endings: &[&str]| {
            endings.iter().any(|it| target.to_string_lossy().to_lowercase().ends_with(it))
        };
        ensure!(!has(&[".zip", ".7z", ".xz", ".bz2", ".zst"]), "an archive is a .tar or a .tar.gz");
        let made = (!target.exists()).then(|| target.to_owned());
        let (folder, archive) = if has(&[".tar", ".tar.gz", ".tgz"]) {
            let file = File::options().write(true).create_new(true).mode(0o600).open(target)?;
            (
                std::path::absolute(target)?.with_file_name(""),
                Some(tar::Builder::new(Packing::new(file, !has(&[".tar"])))),
            )
        } else {
            fs::create_dir_all(target)?;
            ensure!(fs::read_dir(target)?.next().is_none(), "it is not empty");
            (target.to_owned(), None)
        };
        let manifest = NamedTempFile::with_prefix_in(DRAFT_MANIFEST_NAME, &folder)?;
        Ok(Self {
            folder,
            made,
            archive,
            manifest,
            layout: Layout::default(),
            progress: spinner("exporting"),
            failed: 0,
        })
    }

    fn keep(
        archive: &mut Option<tar::Builder<Packing>>,
        path: PathBuf,
        name: &str,
        mut draft: NamedTempFile,
    ) -> Result<()> {
        if let Some(archive) = archive {
            draft.rewind()?;
            return Ok(archive.append_file(name, draft.as_file_mut())?);
        }
        fs::create_dir_all(path.with_file_name(""))?;
        Ok(draft.persist_noclobber(path).map(drop)?)
    }

    /// What cannot be read is reported, so that the rest go on. A failure to write ends the export.
    fn tolerate<T>(&mut self, what: &str, fetched: Result<Option<T>>) -> Result<Option<T>> {
        match fetched {
            Err(error) if !error.is::<std::io::Error>() => {
                self.failed += 1;
                self.progress.suspend(|| eprintln!("cannot export {what}: {error:#}"));
                Ok(None)
            }
            fetched => fetched,
        }
    }

    pub async fn add<S: Source>(&mut self, label: &str, source: &S, name: S::Name) -> Result<()> {
        let mut draft = NamedTempFile::new_in(&self.folder)?;
        let fetched = source.original(name, draft.as_file_mut()).await;
        let Some(mut entry) = self.tolerate(&format!("{label:?}"), fetched)? else { return Ok(()) };
        let address = entry.address.parse()?;
        entry.file = self.layout.place_entry(&entry, address);
        Self::keep(&mut self.archive, self.folder.join(&entry.file), &entry.file, draft)?;
        // An application's own size cannot be told from a rendered one, nor be made again.
        for name in &entry.sizes {
            let mut draft = NamedTempFile::new_in(&self.folder)?;
            let fetched = source.size(address, name, draft.as_file_mut()).await;
            if let Some(content_type) =
                self.tolerate(&format!("the size {name} of {label:?}"), fetched)?
            {
                let file = place_of_size(address, name);
                Self::keep(&mut self.archive, self.folder.join(&file), &file, draft)?;
                entry.size_files.push(SizeFile { name: name.clone(), file, content_type });
            }
        }
        writeln!(self.manifest, "{}", serde_json::to_string(&entry)?)?;
        self.progress.inc(1);
        self.progress.set_message(format!("{} photos exported", self.progress.position()));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.progress.position() == 0 && self.failed == 0
    }

    /// Takes away what it has made, which holds no photo, so that it does not pass for an export.
    pub fn abandon(self) {
        assert!(self.is_empty());
        drop(self.manifest);
        match (self.made, self.archive) {
            (Some(archive), Some(_)) => _ = fs::remove_file(archive),
            (Some(folder), None) => _ = fs::remove_dir(folder),
            (None, _) => {}
        }
    }

    /// Returns the photos exported, and those that failed.
    pub fn finish(mut self) -> Result<(u64, u64)> {
        Self::keep(
            &mut self.archive,
            self.folder.join(MANIFEST_NAME),
            MANIFEST_NAME,
            self.manifest,
        )?;
        self.archive.map(|archive| archive.into_inner()?.finish()).transpose()?;
        hayloft_common::runtime::disk::sync_file_system(&self.folder)?;
        Ok((self.progress.position(), self.failed))
    }
}
