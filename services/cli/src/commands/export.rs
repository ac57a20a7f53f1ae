//! `hayloft export`: photos as ordinary files, from a running Hayloft or from its volumes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hayloft_client::{Address, Client, Code, Key, Photo, Target};
use hayloft_common::directory::Row;
use hayloft_common::manifest;
use hayloft_common::metadata::Metadata;
use hayloft_common::needle::Version;
use hayloft_store::Mirror;
use indicatif::ProgressBar;
use tempfile::NamedTempFile;

use super::layout::{DRAFT_MANIFEST_NAME, Exported, Layout, MANIFEST_NAME, headers_as_text};
use super::offline::Offline;
use super::photos::Front;
use crate::output::{Format, spinner};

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
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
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

    /// `fetch` writes the bytes and describes them, unless the photo is gone. One that cannot be
    /// read is reported, and the rest go on.
    async fn add(
        &mut self,
        name: &str,
        fetch: impl AsyncFnOnce(&mut NamedTempFile) -> Result<Option<Exported>>,
    ) -> Result<()> {
        let mut draft = NamedTempFile::new_in(&self.folder)?;
        match fetch(&mut draft).await {
            Ok(Some(mut entry)) => {
                entry.file = self.layout.place(entry.key.as_ref(), entry.address.parse()?);
                Self::keep(&mut self.archive, self.folder.join(&entry.file), &entry.file, draft)?;
                writeln!(self.manifest, "{}", serde_json::to_string(&entry)?)?;
                self.progress.inc(1);
                self.progress.set_message(format!("{} photos exported", self.progress.position()));
            }
            Ok(None) => {}
            Err(error) if error.is::<std::io::Error>() => return Err(error),
            Err(error) => {
                self.failed += 1;
                self.progress.suspend(|| eprintln!("cannot export {name:?}: {error:#}"));
            }
        }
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
        hayloft_volumes::sync_file_system(&self.folder)?;
        Ok((self.progress.position(), self.failed))
    }
}

impl Export {
    pub async fn run(self) -> Result<()> {
        let create = || {
            Sink::create(&self.target)
                .with_context(|| format!("cannot export to {}", self.target.display()))
        };
        let sink = if self.data.is_empty() {
            let client = self.front.client()?;
            client.list(&self.prefix, None).await?;
            self.through_api(&client, create()?).await?
        } else {
            let offline = Offline::open(self.data.clone()).await?;
            self.out_of_volumes(&Mirror::new(offline.store), create()?).await?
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
                sink.add(&name, async |file| download(client, photo, file).await).await?;
            }
            after = page.next;
            if after.is_none() {
                return Ok(sink);
            }
        }
    }

    /// Each key's newest live needle, as a rebuild would choose.
    async fn out_of_volumes(&self, volumes: &Mirror, mut sink: Sink) -> Result<Sink> {
        let mut newest: BTreeMap<Key, Row> = BTreeMap::new();
        for volume in volumes.volumes() {
            let (photos, unreadable) =
                volumes.live_photos(volume.id).await.unwrap_or((Vec::new(), 1));
            if unreadable > 0 {
                sink.failed += unreadable;
                eprintln!("volume {} has damage that hides photos; see `hayloft fsck`", volume.id);
            }
            for (address, head) in photos {
                match Row::of(address, &head, Version::default()) {
                    (None, _) if self.prefix.is_empty() => {
                        let name =
                            format!("needle {} of volume {}", address.needle, address.volume);
                        sink.add(&name, async |file| extract(volumes, address, file).await).await?;
                    }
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
        for (key, row) in newest {
            sink.add(key.as_str(), async |file| extract(volumes, row.address, file).await).await?;
        }
        Ok(sink)
    }
}

/// A key that is replaced meanwhile is looked up again.
async fn download(
    client: &Client,
    mut photo: Photo,
    file: &mut NamedTempFile,
) -> Result<Option<Exported>> {
    const TRIES_MAX: usize = 16;
    for _ in 0..TRIES_MAX {
        let mut download = match client.get(&Target::Address(photo.address.parse()?)).await {
            Err(error) if error.code() == Some(Code::NotFound) => {
                match client.find(photo.key.as_ref().context("it has no key")?).await? {
                    Some(newer) if newer.address != photo.address => photo = newer,
                    _ => return Ok(None),
                }
                continue;
            }
            download => download?,
        };
        while let Some(chunk) = download.chunk().await? {
            file.write_all(&chunk)?;
        }
        let Photo { key, cookie, address, content_type, sizes, expires, .. } = photo;
        let (file_name, headers, sizes) = (
            download.file_name(),
            headers_as_text(download.kept_headers()),
            sizes.into_keys().collect(),
        );
        return Ok(Some(Exported {
            file: String::new(),
            key,
            cookie: Some(cookie),
            address,
            content_type,
            file_name,
            headers,
            sizes,
            expires,
        }));
    }
    bail!("it keeps being replaced")
}

async fn extract(
    volumes: &Mirror,
    address: Address,
    file: &mut NamedTempFile,
) -> Result<Option<Exported>> {
    let Some(needle) = volumes.read(address).await? else { return Ok(None) };
    let Metadata { content_type, key, file_name, headers, stored_sizes: sizes, blob_bytes, .. } =
        Metadata::decode(&needle.head.metadata);
    if blob_bytes.is_none() {
        file.write_all(&needle.data)?;
    } else {
        for chunk in manifest::chunks(needle.data) {
            let data = volumes
                .read(chunk.address)
                .await
                .ok()
                .flatten()
                .filter(|it| it.head.checksum == chunk.checksum);
            file.write_all(
                &data
                    .with_context(|| {
                        format!(
                            "its chunk on volume {} is damaged or elsewhere",
                            chunk.address.volume
                        )
                    })?
                    .data,
            )?;
        }
    }
    let ((key, cookie), expires) =
        (key.unzip(), needle.head.expires.map(|expires| expires.to_string()));
    let (address, headers) = (address.path(), headers_as_text(headers));
    Ok(Some(Exported {
        file: String::new(),
        key,
        cookie,
        address,
        content_type,
        file_name,
        headers,
        sizes,
        expires,
    }))
}
