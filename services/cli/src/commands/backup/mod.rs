//! `hayloft backup`: a running cluster, copied into a folder that `serve` can run on.
//!
//! The cluster moves on meanwhile, so the steps come in an order that leaves nothing dangling:
//! 1. Each volume's needles and fates, as far as they differ. Deletes are only noted.
//! 2. Each key and version, with its needle and its chunks if the first step came too early for those.
//! 3. The chunks that are new since, for blobs with no key. Those that have ended are noted too.
//! 4. The new catalog takes the old one's place, and only then are the deletes carried out, so a
//!    backup that is broken off leaves all of the one before.
//!
//! A volume that cannot be read is passed over. What the backup has of it stays.

mod buckets;
mod needles;
mod source;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::fault::Code;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::model::position::Position;
use hayloft_common::model::units::{ByteSize, Timestamp};
use hayloft_common::protocol::rpc::{Dialer, parse_base_url};
use hayloft_directory::Directory;
use hayloft_directory::metadata::{DATABASE_FOLDER, Home, Opening, Redb, Upkeep};
use hayloft_store::Mirror;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use self::buckets::BucketCopier;
use self::needles::NeedleCopier;
use self::source::Source;
use super::access::Access;
use super::offline::Offline;
use crate::output::spinner;

const NOTE_NAME: &str = "backup.json";
const DRAFT_FOLDER: &str = "directory.tmp";

#[derive(clap::Args)]
pub struct Backup {
    /// A new folder, or that of an earlier backup to bring up to date
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    access: Access,
}

#[derive(Serialize, Deserialize)]
struct Note {
    source: ClusterId,
    /// Missing while a backup is under way, or was broken off.
    finished: Option<String>,
    volumes: usize,
    keys: usize,
    fetched_bytes: u64,
    /// Volumes that could not be read.
    #[serde(default)]
    missing_volumes: Vec<VolumeId>,
    /// Of the source's log, when the backup last had all that it has from there.
    #[serde(default)]
    position: Option<Position>,
}

impl Backup {
    fn note(&self, note: &Note) -> Result<()> {
        let draft = tempfile::NamedTempFile::new_in(&self.folder)?;
        serde_json::to_writer_pretty(&draft, note)?;
        draft.as_file().sync_all()?;
        draft.persist(self.folder.join(NOTE_NAME))?;
        Ok(fs::File::open(&self.folder)?.sync_all()?)
    }

    /// Returns the position of the backup before.
    fn check_folder(&self, source: ClusterId) -> Result<Option<Position>> {
        hayloft_common::runtime::disk::create_folder(&self.folder)?;
        let Ok(note) = fs::read(self.folder.join(NOTE_NAME)) else {
            let mut names = fs::read_dir(&self.folder)?.flatten();
            ensure!(
                names.all(|it| it.file_name() == "lost+found"),
                "it is neither empty nor an earlier backup"
            );
            return Ok(None);
        };
        let note: Note = serde_json::from_slice(&note)?;
        ensure!(note.source == source, "it is a backup of another cluster");
        let was_served = self.folder.join(hayloft_store::SCRUB_BOOKMARK_NAME).exists();
        ensure!(
            !was_served,
            "Hayloft has been run on it, so it may have photos of its own; use a new folder"
        );
        Ok(note.position)
    }

    async fn draft_database(&self) -> Result<Arc<Redb>> {
        let folder = self.folder.join(DRAFT_FOLDER);
        folder.exists().then(|| fs::remove_dir_all(&folder)).transpose()?;
        Ok(Arc::new(Redb::open(&folder).await?))
    }

    /// The catalog of the backup before, if there is one and a volume is out of reach.
    async fn earlier_catalog(&self, offline: &Offline, source: &Source) -> Option<Arc<Directory>> {
        let folder = self.folder.join(DATABASE_FOLDER);
        if source.unreadable.is_empty() || !folder.join(Redb::FILE_NAME).exists() {
            return None;
        }
        // A log beside it would outrank the catalog that is to take its place.
        let mut home = Home::of_database(&folder).await.ok()?;
        home.log = self.folder.join(DRAFT_FOLDER).join("earlier-log");
        let engine = Redb::open_in(vec![home], Opening::alone(Upkeep::NONE)).await.ok()?;
        offline.bare_directory(Arc::new(engine)).await.ok()
    }

    fn adopt_catalog(&self, database: &Redb) -> Result<()> {
        let draft = self.folder.join(DRAFT_FOLDER);
        let place = self.folder.join(DATABASE_FOLDER);
        hayloft_common::runtime::disk::create_folder(&place)?;
        ensure!(
            database.is_checkpointed(),
            "the new catalog could not be written whole, so the one before stays"
        );
        fs::rename(draft.join(Redb::FILE_NAME), place.join(Redb::FILE_NAME))?;
        fs::File::open(place)?.sync_all()?;
        Ok(fs::remove_dir_all(draft)?)
    }

    pub async fn run(self) -> Result<()> {
        let dialer = Dialer::new(self.access.secret.token()?, &self.access.secret.trust()?)?;
        let mut source = Source::new(dialer, parse_base_url(&self.access.admin_url)?);
        let cluster = source
            .refresh()
            .await
            .map_err(|fault| match fault.downcast_ref().map(|it: &Fault| it.code) { Some(Code::Unavailable) => anyhow::anyhow!("{fault}; check that Hayloft is running (`hayloft serve` starts it), and --admin-url"),
_ => fault.context("a backup needs the cluster's secret"), })?;
        source.check_release().await?;
        let cannot_use = || format!("cannot back up to {}", self.folder.display());
        let earlier_position = self.check_folder(cluster).with_context(cannot_use)?;
        let position =
            source.buckets.position_after(earlier_position).await.with_context(cannot_use)?;
        let mut note = Note {
            source: cluster,
            finished: None,
            volumes: 0,
            keys: 0,
            fetched_bytes: 0,
            missing_volumes: Vec::new(),
            position,
        };
        self.note(&note)?;

        let offline = Offline::create(vec![self.folder.clone()]).await?;
        let progress = spinner("copying");
        let mirror = Mirror::new(offline.stores.stores()[0].clone());
        let database = self.draft_database().await?;
        let catalog = offline.directory(database.clone()).await?;
        for volume in source.volumes().await? {
            let advance = |bytes: u64| {
                progress.inc(bytes);
                progress.set_message(format!(
                    "copying volume {volume}, {} fetched",
                    ByteSize(progress.position())
                ));
            };
            source.on(volume, async |route| mirror.pull(route, advance).await).await?;
        }
        let earlier = self.earlier_catalog(&offline, &source).await;
        let mut needles = NeedleCopier::new(&mirror, &progress);
        let copier = BucketCopier {
            api: source.buckets.clone(),
            source: &mut source,
            needles: &mut needles,
            earlier: earlier.as_deref(),
            catalog: &catalog,
        };
        note.keys = copier.copy_all().await?;
        let volumes = source.volumes().await?;
        for &volume in &volumes {
            source.on(volume, async |route| mirror.take_chunks(route).await).await?;
        }
        for &volume in &volumes {
            source
                .on(volume, async |route| mirror.note_ended(route, &needles.whole_blobs).await)
                .await?;
        }
        let lacking_keys = needles.lacking;
        if let Some(earlier) = earlier {
            earlier.close().await;
        }
        catalog.import_settings(&*source.buckets).await?;
        note.position = source.buckets.position_after(position).await?;
        offline.rebuild(&catalog, false, |_| ()).await?;
        let held = mirror.volumes();
        let absent: Vec<VolumeId> = volumes
            .into_iter()
            .filter(|id| held.binary_search_by_key(id, |it| it.id).is_err())
            .collect();
        catalog.record_as_written_off(&absent).await?;
        catalog.close().await;
        self.adopt_catalog(&database)?;
        mirror.spare_chunks_of(&source.written_off()).await?;
        mirror.delete().await?;

        let damaged = verify(&mut source, &mirror, &progress).await?;
        offline.stores.close().await;
        note.volumes = mirror.volumes().len();
        note.fetched_bytes = progress.position();
        note.finished = Some(Timestamp::now().to_string());
        note.missing_volumes = source.unreadable.keys().copied().collect();
        drop(progress);
        self.note(&note)?;
        for (volume, fault) in &source.unreadable {
            eprintln!("cannot copy volume {volume}: {fault}");
        }
        ensure!(
            source.unreadable.is_empty(),
            "the backup has all the rest, and lacks the current photos of {lacking_keys} key(s); bring those volumes \
             back or, if they are lost for good, see `hayloft volume write-off`"
        );
        ensure!(
            damaged.is_empty(),
            "the backup is done, and has damage that the cluster could not make good in volumes {damaged:?}"
        );
        self.access.format.show(&note, |note| {
            format!(
                "Backed up and verified {} volume(s) and {} key(s); {} was new",
                note.volumes,
                note.keys,
                ByteSize(note.fetched_bytes)
            )
        })
    }
}

/// Reads every byte back, and fetches again what has rotted. Returns the volumes still damaged.
async fn verify(source: &mut Source, mirror: &Mirror, progress: &ProgressBar) -> Result<Vec<u32>> {
    let mut damaged = Vec::new();
    for volume in mirror.volumes().into_iter().map(|volume| volume.id) {
        progress.set_message(format!("verifying volume {volume}"));
        if !mirror.verify(volume).await?
            && source.on(volume, async |route| mirror.mend(route).await).await? != Some(true)
        {
            damaged.push(volume.0);
        }
    }
    Ok(damaged)
}
