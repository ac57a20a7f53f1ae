//! `hayloft export`: photos as ordinary files, from a running Hayloft or from its volumes.

mod remote;
mod sink;
mod volumes;

use self::sink::Sink;
use self::volumes::{Buckets, Volumes};
use hayloft_common::protocol::labels;
use hayloft_volumes::ParityFile;
use hayloft_volumes::list_parity;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::Label;
use hayloft_common::runtime::disk::Descriptors;
use hayloft_store::{Folder, OpenError};
use hayloft_volumes::{list_volumes, volume_file};

use super::read_only;
use crate::commands::front::Front;
use crate::commands::prefix::Prefix;
use crate::output::Format;

const OPEN_FILES_MAX: usize = 128;

#[derive(clap::Args)]
pub struct Export {
    /// A new or empty folder, or a new file that ends in .tar or .tar.gz
    target: PathBuf,
    /// Only native keys that start with this, or only the objects under s3://BUCKET/…
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Read the volumes in each of these stopped Stores' folders, or in a backup. This alone finds blobs that have no key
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

impl Export {
    /// `None` for all that there is.
    fn prefix(&self) -> Result<Option<Prefix>> {
        Ok((!self.prefix.is_empty()).then(|| self.prefix.parse()).transpose()?)
    }

    pub async fn run(self) -> Result<()> {
        let prefix = self.prefix()?;
        let create = || {
            Sink::create(&self.target)
                .with_context(|| format!("cannot export to {}", self.target.display()))
        };
        let sink = if self.data.is_empty() && self.set_aside.is_empty() {
            let client = self.front.client()?;
            remote::check_access(&client, prefix.as_ref()).await?;
            let mut sink = create()?;
            remote::export(&client, prefix.as_ref(), &mut sink).await?;
            sink
        } else {
            self.out_of_volumes(&self.open_volumes()?, create()?).await?
        };
        if let Some(prefix) = prefix.filter(|_| sink.is_empty()) {
            sink.abandon();
            anyhow::bail!("no key starts with {prefix}, so nothing was exported");
        }
        let (exported, failed) = sink.finish()?;
        self.format.show(&serde_json::json!({"exported": exported, "failed": failed}), |_| {
            format!("Exported {exported} photo(s)")
        })?;
        ensure!(failed == 0, "{failed} could not be read");
        Ok(())
    }

    fn open_volumes(&self) -> Result<Volumes> {
        let mut volumes = Volumes::default();
        let descriptors = Descriptors::new(OPEN_FILES_MAX);
        let mut add = |path: &Path| {
            let volume = read_only::open(path, &descriptors);
            let volume = volume.with_context(|| format!("cannot read {}", path.display()))?;
            volumes.files.entry(volume.id()).or_default().push(volume.into());
            anyhow::Ok(())
        };
        let mut first_owned = None;
        let mut parity = Vec::new();
        for data in &self.data {
            let folder = Folder::open(data, &descriptors)?;
            let path = data.join("volumes");
            if let Some(owner) = folder.owner() {
                let (other, cluster) = *first_owned.get_or_insert((data, owner.cluster));
                ensure!(
                    cluster == owner.cluster,
                    OpenError::DifferentClusters(other.clone(), data.clone())
                );
            }
            let disk = folder.volumes.for_reading();
            parity.extend(
                list_parity(&*disk)?.iter().flat_map(|name| ParityFile::open(&*disk, name)),
            );
            for id in list_volumes(&*folder.volumes)? {
                if let Err(error) = add(&path.join(volume_file(id))) {
                    volumes.unreadable += 1;
                    eprintln!("{error:#}");
                }
            }
            for name in &folder.volumes.list()? {
                self.mention_if_left_out(&path.join(name));
            }
            volumes.locks.push(folder);
        }
        for path in &self.set_aside {
            if path.to_string_lossy().ends_with(".parity.written-off") {
                let file = read_only::open_parity(path, &descriptors);
                parity.push(file.with_context(|| format!("cannot read {}", path.display()))?);
            } else {
                add(path)?;
            }
        }
        volumes.decode_with(parity);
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
        let mut keyless = HashSet::new();
        let mut buckets = Buckets::default();
        let prefix = self.prefix()?;
        sink.failed += volumes.unreadable;
        for (&id, files) in &volumes.files {
            let (photos, unreadable) = volumes.live_photos(id);
            if unreadable > 0 && photos.is_empty() && files[0].is_witness() {
                eprintln!(
                    "leaving out volume {id}: its own file is in another folder, and too few files of its stripe are here to decode it"
                );
            } else if unreadable > 0 {
                sink.failed += unreadable;
                eprintln!("volume {id} has damage that hides photos; see `hayloft fsck`");
            }
            for (address, head) in photos {
                if let Some(Label::Bucket(identity)) = labels::label(&head.metadata) {
                    buckets.note_identity(identity);
                } else if let Some(object) = labels::object(address, &head, Version::default()) {
                    buckets.note(object);
                } else if prefix.is_none() {
                    keyless.insert(address);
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
        buckets.export(volumes, prefix.as_ref(), &mut sink).await?;
        Ok(sink)
    }
}
