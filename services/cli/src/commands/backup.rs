//! `hayloft backup`: a running cluster, copied into a folder that `serve` can run on.
//!
//! The cluster moves on meanwhile, so the steps come in an order that leaves nothing dangling:
//! 1. Each volume's needles and fates, as far as they differ. Deletes are only noted.
//! 2. Each key, with its needle if the first step came too early for that.
//! 3. The chunks that are new since, and so those of every manifest that is now here.
//! 4. Manifests that have ended meanwhile are noted too. If any was live, back to step 2.
//! 5. The new catalog takes the old one's place, and only then are the deletes carried out, so a
//!    backup that is broken off leaves all of the one before.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use hayloft_common::auth::TokenRecord;
use hayloft_common::directory::{
    BindRequest, BulletinRequest, DirectoryApi, ListRequest, PAGE_ROWS_MAX, Row,
};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{ClusterId, VolumeId};
use hayloft_common::key::Key;
use hayloft_common::peers::Connector;
use hayloft_common::replicas::Route;
use hayloft_common::rpc::{Dialer, parse_base_url};
use hayloft_common::units::{ByteSize, Timestamp};
use hayloft_directory::Directory;
use hayloft_directory::metadata::Redb;
use hayloft_store::Mirror;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::cluster::Access;
use super::offline::Offline;
use crate::output::spinner;
use crate::roles::flags::Database;

const NOTE_NAME: &str = "backup.json";
const DRAFT_FOLDER: &str = "directory.tmp";
const TRIES_MAX: usize = 20;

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
}

/// The running cluster.
struct Source {
    directory: Arc<dyn DirectoryApi>,
    connector: Connector,
    routes: BTreeMap<VolumeId, Route>,
    tokens: Vec<TokenRecord>,
}

impl Source {
    async fn refresh(&mut self) -> Result<ClusterId> {
        let bulletin = self
            .directory
            .bulletin(BulletinRequest { cluster: None, map_version: Default::default() })
            .await?;
        ensure!(
            !bulletin.is_stale,
            "the Directory's data is out of date, so keys would be missing; see `hayloft status`"
        );
        let roster = bulletin.changes.roster.context("the Directory named no Store")?;
        let peers = self.connector.connect_all(&Default::default(), &roster.stores);
        let route = |(id, membership)| (id, Route::new(id, membership, peers.clone()));
        (self.routes, self.tokens) =
            (bulletin.changes.volumes.into_iter().map(route).collect(), roster.tokens);
        Ok(bulletin.cluster)
    }

    /// Follows the volume's replicas as they change.
    async fn on<T>(
        &mut self,
        volume: VolumeId,
        work: impl AsyncFn(&Route) -> Result<T, Fault>,
    ) -> Result<T> {
        let mut last_fault = Fault::unavailable("it is not in the map");
        for _ in 0..TRIES_MAX {
            if let Some(route) = self.routes.get(&volume) {
                match work(route).await {
                    Ok(value) => return Ok(value),
                    Err(fault) => last_fault = fault,
                }
                tokio::time::sleep(std::time::Duration::from_millis(250)).await;
            }
            self.refresh().await?;
        }
        bail!("cannot copy volume {volume}: {last_fault}")
    }

    async fn volumes(&mut self) -> Result<Vec<VolumeId>> {
        self.refresh().await.map(|_| self.routes.keys().copied().collect())
    }

    /// The key's row as of some moment at which its needle could be had.
    async fn secure(&mut self, mirror: &Mirror, key: &Key, mut row: Row) -> Result<Option<Row>> {
        for _ in 0..TRIES_MAX {
            if self
                .on(row.address.volume, async |route| {
                    mirror.take(route, row.address.needle, row.version).await
                })
                .await?
            {
                return Ok(Some(row));
            }
            match self.directory.row(key.clone()).await? {
                Some(newer) if newer != row => row = newer,
                _ => return Ok(None),
            }
        }
        bail!("the key {:?} is replaced faster than it can be copied", key.as_str())
    }

    async fn copy_keys(
        &mut self,
        mirror: &Mirror,
        catalog: &Directory,
        progress: &ProgressBar,
    ) -> Result<usize> {
        let (mut after, mut keys) = (None, 0);
        loop {
            let page = self
                .directory
                .list(ListRequest { prefix: String::new(), after, limit: PAGE_ROWS_MAX })
                .await?;
            let mut binds = Vec::new();
            for (key, row) in page.rows {
                let secured = self.secure(mirror, &key, row).await?;
                binds.extend(
                    secured.map(|row| catalog.bind(BindRequest { key, row, expect: None })),
                );
            }
            keys += try_join_all(binds).await?.len();
            progress.set_message(format!("{keys} keys"));
            let Some(next) = page.next else { return Ok(keys) };
            after = Some(next.to_string());
        }
    }
}

impl Backup {
    fn note(&self, note: &Note) -> Result<()> {
        let draft = tempfile::NamedTempFile::new_in(&self.folder)?;
        serde_json::to_writer_pretty(&draft, note)?;
        draft.as_file().sync_all()?;
        draft.persist(self.folder.join(NOTE_NAME))?;
        Ok(fs::File::open(&self.folder)?.sync_all()?)
    }

    fn check_folder(&self, source: ClusterId) -> Result<()> {
        hayloft_volumes::create_folder(&self.folder)?;
        let Ok(note) = fs::read(self.folder.join(NOTE_NAME)) else {
            let mut names = fs::read_dir(&self.folder)?.flatten();
            ensure!(
                names.all(|it| it.file_name() == "lost+found"),
                "it is neither empty nor an earlier backup"
            );
            return Ok(());
        };
        ensure!(
            serde_json::from_slice::<Note>(&note)?.source == source,
            "it is a backup of another cluster"
        );
        let was_served = self.folder.join(hayloft_store::SCRUB_BOOKMARK_NAME).exists();
        ensure!(
            !was_served,
            "Hayloft has been run on it, so it may have photos of its own; use a new folder"
        );
        Ok(())
    }

    async fn new_catalog(&self, offline: &Offline) -> Result<Arc<Directory>> {
        let folder = self.folder.join(DRAFT_FOLDER);
        folder.exists().then(|| fs::remove_dir_all(&folder)).transpose()?;
        offline.directory(Arc::new(Redb::open(&folder).await?)).await
    }

    fn adopt_catalog(&self) -> Result<()> {
        let (draft, place) = (self.folder.join(DRAFT_FOLDER), self.folder.join(Database::FOLDER));
        hayloft_volumes::create_folder(&place)?;
        fs::rename(draft.join(Redb::FILE_NAME), place.join(Redb::FILE_NAME))?;
        fs::File::open(place)?.sync_all()?;
        Ok(fs::remove_dir_all(draft)?)
    }

    pub async fn run(self) -> Result<()> {
        let dialer = Dialer::new(self.access.secret.token()?, &self.access.secret.trust()?)?;
        let directory = dialer.remote("Directory", vec![parse_base_url(&self.access.admin_url)?]);
        let mut source = Source {
            directory,
            connector: Connector::new(dialer, None),
            routes: BTreeMap::new(),
            tokens: Vec::new(),
        };
        let cluster = source
            .refresh()
            .await
            .context("a backup needs the cluster's secret, and every Store within reach")?;
        self.check_folder(cluster)
            .with_context(|| format!("cannot back up to {}", self.folder.display()))?;
        let mut note =
            Note { source: cluster, finished: None, volumes: 0, keys: 0, fetched_bytes: 0 };
        self.note(&note)?;

        let (offline, progress) =
            (Offline::create(vec![self.folder.clone()]).await?, spinner("copying"));
        let (mirror, mut catalog) =
            (Mirror::new(offline.store.clone()), self.new_catalog(&offline).await?);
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
        for tries in 1.. {
            note.keys = source.copy_keys(&mirror, &catalog, &progress).await?;
            if !finish_blobs(&mut source, &mirror).await? {
                break;
            }
            ensure!(tries < TRIES_MAX, "large blobs are purged faster than they can be copied");
            catalog.close().await;
            catalog = self.new_catalog(&offline).await?;
        }
        catalog.import_tokens(&source.tokens).await?;
        offline.rebuild(&catalog, false, |_| ()).await?;
        catalog.close().await;
        self.adopt_catalog()?;
        mirror.delete().await?;

        let damaged = verify(&mut source, &mirror, &progress).await?;
        offline.store.close().await;
        (note.volumes, note.fetched_bytes) = (mirror.volumes().len(), progress.position());
        note.finished = Some(Timestamp::now().to_string());
        drop(progress);
        self.note(&note)?;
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

/// Says whether a photo that was live here has ended.
async fn finish_blobs(source: &mut Source, mirror: &Mirror) -> Result<bool> {
    let (volumes, mut has_ended) = (source.volumes().await?, false);
    for &volume in &volumes {
        source.on(volume, async |route| mirror.take_chunks(route).await).await?;
    }
    for &volume in &volumes {
        has_ended |= source.on(volume, async |route| mirror.note_ended(route).await).await?;
    }
    Ok(has_ended)
}

/// Reads every byte back, and fetches again what has rotted. Returns the volumes still damaged.
async fn verify(source: &mut Source, mirror: &Mirror, progress: &ProgressBar) -> Result<Vec<u32>> {
    let mut damaged = Vec::new();
    for volume in mirror.volumes().into_iter().map(|volume| volume.id) {
        progress.set_message(format!("verifying volume {volume}"));
        if !mirror.verify(volume).await?
            && !source.on(volume, async |route| mirror.mend(route).await).await?
        {
            damaged.push(volume.0);
        }
    }
    Ok(damaged)
}
