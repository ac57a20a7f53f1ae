//! `hayloft directory dump | load | rebuild`.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hayloft_directory::metadata::dump::{DumpError, check, dump, load};
use hayloft_directory::metadata::{DATABASE_FOLDER, LOG_FOLDER, Redb, Upkeep};

use super::access::Access;
use super::offline::Offline;
use crate::output::{say, spinner};
use crate::shared_flags::Database;

#[derive(clap::Args)]
pub struct Transfer {
    file: PathBuf,
    /// The data folder. Give each, if `serve` has several
    #[arg(long, value_name = "DIR", env = "HAYLOFT_DATA", default_value = "./data")]
    data: Vec<PathBuf>,
    #[command(flatten)]
    database: Database,
}

#[derive(clap::Args)]
pub struct Rebuild {
    /// Each folder of a `serve` that is stopped. Left out, the running Directory does it
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Subcommand)]
pub enum Maintenance {
    /// Write all that a Directory knows to a file. Unless it is on PostgreSQL, stop it first
    Dump(Transfer),
    /// Fill an empty database or folder from such a file
    Load(Transfer),
    /// Make the volume map and the catalog again from the volumes
    Rebuild(Rebuild),
}

impl Maintenance {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Dump(transfer) => transfer.dump().await,
            Self::Load(transfer) => transfer.load().await,
            Self::Rebuild(rebuild) => rebuild.run().await,
        }
    }
}

impl Transfer {
    /// The file holds cookies, so it is for its owner alone. It appears only once it is whole.
    async fn dump(self) -> Result<()> {
        let has_data =
            |data: &PathBuf| [DATABASE_FOLDER, LOG_FOLDER].iter().any(|it| data.join(it).is_dir());
        let is_there = !self.database.is_in_data_folder() || self.data.iter().any(has_data);
        ensure!(is_there, "{} has no Directory's data", self.data[0].display());
        let engine = self.database.open(&self.data, None, Upkeep::NONE).await?;
        let folder = std::path::absolute(&self.file)?.with_file_name("");
        let draft = tempfile::NamedTempFile::new_in(&folder)
            .with_context(|| format!("cannot write {}", self.file.display()))?;
        let _spinner = spinner("dumping");
        let rows = dump(&*engine, BufWriter::new(&draft)).await?;
        engine.close().await;
        draft.as_file().sync_all()?;
        draft.persist(&self.file)?;
        File::open(folder)?.sync_all()?;
        say(&format!("Wrote {rows} rows to {}", self.file.display()))
    }

    async fn load(self) -> Result<()> {
        let cannot_load = || format!("cannot load {}", self.file.display());
        let mut file = BufReader::new(File::open(&self.file).with_context(cannot_load)?);
        let has_database =
            |data: &PathBuf| data.join(DATABASE_FOLDER).join(Redb::FILE_NAME).exists();
        let is_lost = self.database.is_in_data_folder() && !self.data.iter().any(has_database);
        let _spinner = spinner("loading");
        // Opening makes a database that is lost again from its log, so the file is checked first.
        let cluster = check(&mut file).with_context(cannot_load)?;
        let engine =
            self.database.open(&self.data, cluster.filter(|_| is_lost), Upkeep::NONE).await?;
        let loaded = load(&*engine, file).await;
        engine.close().await;
        match loaded {
            Err(DumpError::Occupied) if is_lost => {
                say("Loaded nothing, since the database has been made again from its own log")
            }
            loaded => say(&format!("Loaded {} rows", loaded.with_context(cannot_load)?)),
        }
    }
}

impl Rebuild {
    async fn run(self) -> Result<()> {
        let spinner = spinner("rebuilding");
        if !self.data.is_empty() {
            let offline = Offline::open(self.data.clone()).await?;
            let engine = self
                .database
                .open(&self.data, offline.stores.cluster(), Upkeep::NONE)
                .await
                .context("if the Directory's files are damaged, move them away first")?;
            let directory = offline.directory_to_rebuild(engine).await?;
            offline
                .rebuild(&directory, true, |doing| spinner.set_message(doing.to_owned()))
                .await?;
            directory.close().await;
            offline.stores.close().await;
        } else {
            self.follow(|doing| spinner.set_message(doing)).await?;
        }
        drop(spinner);
        self.access.confirm("The volume map and the catalog are rebuilt")
    }

    async fn follow(&self, progress: impl Fn(String)) -> Result<()> {
        const FAILING_POLLS_MAX: usize = 120;
        let admin = self.access.admin()?;
        let mut failing_polls = 0;
        admin.rebuild().await?;
        while let status = admin.status().await?
            && status.is_rebuilding
        {
            let job = status
                .jobs
                .into_iter()
                .map(|it| it.job)
                .find(|job| job.name == "rebuild")
                .unwrap_or_default();
            failing_polls = if job.error.is_some() { failing_polls + 1 } else { 0 };
            match job.error {
                Some(error) if failing_polls > FAILING_POLLS_MAX => {
                    bail!("the rebuild goes on once this is mended: {error}")
                }
                error => error.or(job.doing).into_iter().for_each(&progress),
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(())
    }
}
