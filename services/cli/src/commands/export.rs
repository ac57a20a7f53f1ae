//! `hayloft export`: photos as ordinary files, from a running Hayloft or from its volumes.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{BufWriter, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hayloft_client::{Address, Client, Download, Error, Key, Photo, Target};
use hayloft_common::model::ids::{Alternate, VolumeId};
use hayloft_common::model::manifest;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::{Needle, Version};
use hayloft_common::protocol::directory::Row;
use hayloft_common::runtime::disk::{Descriptors, Disk};
use hayloft_store::{Folder, OpenError};
use hayloft_volumes::{Volume, list_volumes, volume_file};
use indicatif::ProgressBar;
use tempfile::NamedTempFile;

use super::layout::{
    DRAFT_MANIFEST_NAME, Exported, Layout, MANIFEST_NAME, SizeFile, headers_as_text, place_of_size,
};
use super::photos::Front;
use super::read_only;
use crate::output::{Format, spinner};

const OPEN_FILES_MAX: usize = 128;

#[derive(clap::Args)]
pub struct Export {
    /// A new or empty folder, or a new file that ends in .tar
    target: PathBuf,
    /// Only keys that start with this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Read the volumes of a stopped Store, or of a backup. This alone finds blobs that have no key
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
    /// Read a volume file that a Store has set aside, such as volumes/7.written-off. It may be running
    #[arg(long, value_name = "FILE")]
    set_aside: Vec<PathBuf>,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

/// Where the bytes of photos come from.
trait Source {
    type Name;

    /// Writes the original and describes it, unless the photo is gone.
    async fn original(&self, name: Self::Name, file: &mut File) -> Result<Option<Exported>>;
    /// Writes a stored size and gives its type, unless the photo has gone meanwhile.
    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>>;
}

struct Sink {
    /// The export itself, or else the folder that its archive is in.
    folder: PathBuf,
    archive: Option<tar::Builder<BufWriter<File>>>,
    manifest: NamedTempFile,
    layout: Layout,
    progress: ProgressBar,
    failed: u64,
}

impl Sink {
    fn create(target: &Path) -> Result<Self> {
        let (folder, archive) = if target.extension().is_some_and(|it| it == "tar") {
            let file = File::options().write(true).create_new(true).mode(0o600).open(target)?;
            (
                std::path::absolute(target)?.with_file_name(""),
                Some(tar::Builder::new(BufWriter::new(file))),
            )
        } else {
            fs::create_dir_all(target)?;
            ensure!(fs::read_dir(target)?.next().is_none(), "it is not empty");
            (target.to_owned(), None)
        };
        let manifest = NamedTempFile::with_prefix_in(DRAFT_MANIFEST_NAME, &folder)?;
        Ok(Self {
            folder,
            archive,
            manifest,
            layout: Layout::default(),
            progress: spinner("exporting"),
            failed: 0,
        })
    }

    fn keep(
        archive: &mut Option<tar::Builder<BufWriter<File>>>,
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

    async fn add<S: Source>(&mut self, label: &str, source: &S, name: S::Name) -> Result<()> {
        let mut draft = NamedTempFile::new_in(&self.folder)?;
        let fetched = source.original(name, draft.as_file_mut()).await;
        let Some(mut entry) = self.tolerate(&format!("{label:?}"), fetched)? else { return Ok(()) };
        let address = entry.address.parse()?;
        entry.file = self.layout.place(entry.key.as_ref(), address);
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

    /// Returns the photos exported, and those that failed.
    fn finish(mut self) -> Result<(u64, u64)> {
        Self::keep(
            &mut self.archive,
            self.folder.join(MANIFEST_NAME),
            MANIFEST_NAME,
            self.manifest,
        )?;
        self.archive.map(|archive| archive.into_inner()?.flush()).transpose()?;
        hayloft_common::runtime::disk::sync_file_system(&self.folder)?;
        Ok((self.progress.position(), self.failed))
    }
}

impl Export {
    pub async fn run(self) -> Result<()> {
        let create = || {
            Sink::create(&self.target)
                .with_context(|| format!("cannot export to {}", self.target.display()))
        };
        let sink = if self.data.is_empty() && self.set_aside.is_empty() {
            let client = self.front.client()?;
            client.list(&self.prefix, None).await?;
            self.through_api(&client, create()?).await?
        } else {
            self.out_of_volumes(&self.open_volumes()?, create()?).await?
        };
        let (exported, failed) = sink.finish()?;
        self.format.show(&serde_json::json!({"exported": exported, "failed": failed}), |_| {
            format!("Exported {exported} photo(s)")
        })?;
        ensure!(failed == 0, "{failed} could not be read");
        Ok(())
    }

    async fn through_api(&self, client: &Client, mut sink: Sink) -> Result<Sink> {
        let mut after = None;
        loop {
            let page = client.list(&self.prefix, after.as_deref()).await?;
            for photo in page.photos {
                let name = photo.key.as_ref().map_or("", Key::as_str).to_owned();
                sink.add(&name, client, photo).await?;
            }
            after = page.next;
            if after.is_none() {
                return Ok(sink);
            }
        }
    }

    fn open_volumes(&self) -> Result<Volumes> {
        let (mut volumes, descriptors) = (Volumes::default(), Descriptors::new(OPEN_FILES_MAX));
        let mut add = |path: &Path| {
            let volume = read_only::open(path, &descriptors);
            let volume = volume.with_context(|| format!("cannot read {}", path.display()))?;
            volumes.files.entry(volume.id()).or_default().push(volume);
            anyhow::Ok(())
        };
        let mut first_owned = None;
        for data in &self.data {
            let (folder, path) = (Folder::open(data, &descriptors)?, data.join("volumes"));
            if let Some(owner) = folder.owner() {
                let (other, node) = *first_owned.get_or_insert((data, owner.node));
                ensure!(
                    node == owner.node,
                    OpenError::DifferentStores(other.clone(), data.clone())
                );
            }
            for id in list_volumes(&*folder.volumes)? {
                if let Err(error) = add(&path.join(volume_file(id))) {
                    volumes.unreadable += 1;
                    eprintln!("{error:#}");
                }
            }
            folder
                .volumes
                .list()?
                .iter()
                .for_each(|name| self.mention_if_left_out(&path.join(name)));
            volumes.locks.push(folder);
        }
        self.set_aside.iter().try_for_each(|path| add(path))?;
        Ok(volumes)
    }

    fn mention_if_left_out(&self, path: &Path) {
        let is_it = |given: &PathBuf| given.canonicalize().ok() == path.canonicalize().ok();
        if path.extension().is_some_and(|it| it == "written-off")
            && !self.set_aside.iter().any(is_it)
        {
            let path = path.display();
            eprintln!(
                "leaving out {path}, of a written-off volume; --set-aside exports its photos"
            );
        }
    }

    /// Each key's newest live needle, as a rebuild would choose.
    async fn out_of_volumes(&self, volumes: &Volumes, mut sink: Sink) -> Result<Sink> {
        let (mut newest, mut keyless) = (BTreeMap::<Key, Row>::new(), HashSet::new());
        sink.failed += volumes.unreadable;
        for volume in volumes.files.values().flatten() {
            let (id, (photos, unreadable)) = (volume.id(), read_only::live_photos(volume));
            if unreadable > 0 {
                sink.failed += unreadable;
                eprintln!("volume {id} has damage that hides photos; see `hayloft fsck`");
            }
            for (address, head) in photos {
                match Row::of(address, &head, Version::default()) {
                    (None, _) if self.prefix.is_empty() => _ = keyless.insert(address),
                    (Some(key), row)
                        if key.as_str().starts_with(&self.prefix)
                            && newest.get(&key).is_none_or(|it| it.created <= row.created) =>
                    {
                        newest.insert(key, row);
                    }
                    _ => {}
                }
            }
        }
        // In the order that they have on disk.
        let mut keyless = Vec::from_iter(keyless);
        keyless.sort_by_key(|address| (address.volume, address.needle));
        for address in keyless {
            let name = format!("needle {} of volume {}", address.needle, address.volume);
            sink.add(&name, volumes, address).await?;
        }
        for (key, row) in newest {
            sink.add(key.as_str(), volumes, row.address).await?;
        }
        Ok(sink)
    }
}

fn unless_missing(download: Result<Download, Error>) -> Result<Option<Download>> {
    match download {
        Err(Error::Refused { status: 404, .. }) => Ok(None),
        download => Ok(Some(download?)),
    }
}

async fn save(download: &mut Download, file: &mut File) -> Result<()> {
    while let Some(chunk) = download.chunk().await? {
        file.write_all(&chunk)?;
    }
    Ok(())
}

impl Source for Client {
    type Name = Photo;

    /// A key that is replaced meanwhile is looked up again.
    async fn original(&self, mut photo: Photo, file: &mut File) -> Result<Option<Exported>> {
        const TRIES_MAX: usize = 16;
        for _ in 0..TRIES_MAX {
            let address = Target::Address(photo.address.parse()?);
            let Some(mut download) = unless_missing(self.get(&address).await)? else {
                let key = photo.key.context("it has no key")?;
                let Some(listed) = self.find(&key).await? else { return Ok(None) };
                // Only a read by key tells a needle that is lost from one that was deleted.
                if listed.address == photo.address
                    && unless_missing(self.get(&Target::Key(key, listed.cookie)).await)?.is_none()
                {
                    return Ok(None);
                }
                photo = listed;
                continue;
            };
            save(&mut download, file).await?;
            let Photo { key, cookie, address, content_type, sizes, expires, .. } = photo;
            return Ok(Some(Exported {
                key,
                cookie: Some(cookie),
                address,
                content_type,
                file_name: download.file_name(),
                headers: headers_as_text(download.kept_headers()),
                sizes: sizes.into_keys().collect(),
                expires,
                ..Exported::default()
            }));
        }
        bail!("it keeps being replaced")
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        let download = unless_missing(self.get_size(&Target::Address(address), name).await)?;
        let Some(mut download) = download else { return Ok(None) };
        save(&mut download, file).await?;
        Ok(Some(download.content_type().unwrap_or_default().to_owned()))
    }
}

/// The volumes of a stopped Store, and files that were set aside. Several may be of one volume.
#[derive(Default)]
struct Volumes {
    files: BTreeMap<VolumeId, Vec<Volume>>,
    unreadable: u64,
    locks: Vec<Folder>,
}

impl Volumes {
    /// From the first file that has it whole.
    fn read(&self, address: Address, alternate: Alternate) -> Result<Option<Needle>> {
        let mut outcome = Ok(None);
        for volume in self.files.get(&address.volume).into_iter().flatten() {
            match volume.read(address.needle, alternate, address.cookie) {
                Ok(Some(needle)) => return Ok(Some(needle)),
                Ok(None) => {}
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }
}

impl Source for Volumes {
    type Name = Address;

    async fn original(&self, address: Address, file: &mut File) -> Result<Option<Exported>> {
        let Some(needle) = self.read(address, Alternate::ORIGINAL)? else { return Ok(None) };
        let Metadata {
            content_type, key, file_name, headers, stored_sizes: sizes, blob_bytes, ..
        } = Metadata::decode(&needle.head.metadata);
        if blob_bytes.is_none() {
            file.write_all(&needle.data)?;
        } else {
            for chunk in manifest::chunks(needle.data) {
                let found = self.read(chunk.address, Alternate::ORIGINAL).ok().flatten();
                let found =
                    found.filter(|it| it.head.checksum == chunk.checksum).with_context(|| {
                        format!(
                            "its chunk on volume {} is damaged or elsewhere",
                            chunk.address.volume
                        )
                    })?;
                file.write_all(&found.data)?;
            }
        }
        let (key, cookie) = key.unzip();
        Ok(Some(Exported {
            key,
            cookie,
            address: address.path(),
            content_type,
            file_name,
            headers: headers_as_text(headers),
            sizes,
            expires: needle.head.expires.map(|expires| expires.to_string()),
            ..Exported::default()
        }))
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        let needle = self.read(address, Alternate::named(name))?.context("it is missing")?;
        file.write_all(&needle.data)?;
        Ok(Some(Metadata::decode(&needle.head.metadata).content_type))
    }
}
