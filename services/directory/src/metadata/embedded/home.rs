//! A place for one copy of the log, and for a database.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::runtime::disk::{Descriptors, OpenFolder, files, unmounted_point_above};
use hayloft_log::LogFolder;

use super::database::{self, Caches, Database};
use crate::metadata::root::RootSummary;
use crate::metadata::{EngineError, Logged, off_loop, schema};

pub const DATABASE_FOLDER: &str = "directory";
pub const LOG_FOLDER: &str = "log";

/// It touches nothing in another folder that takes its place.
#[derive(Clone)]
pub struct Home {
    root: Arc<dyn OpenFolder>,
    pub database: PathBuf,
    pub log: PathBuf,
}

impl Home {
    pub fn in_data_folder(root: Arc<dyn OpenFolder>) -> Self {
        let database = root.path().join(DATABASE_FOLDER);
        let log = root.path().join(LOG_FOLDER);
        Self { root, database, log }
    }

    /// Makes the folder if there is none.
    pub async fn in_data_folder_at(path: &Path) -> Result<Self, EngineError> {
        let path = path.to_owned();
        let open = move || {
            let failed = EngineError::at(&path);
            let has_data = [DATABASE_FOLDER, LOG_FOLDER, database::FILE_NAME]
                .iter()
                .any(|it| files().exists(&path.join(it)));
            if !has_data && let Some(point) = unmounted_point_above(&path) {
                return Err(EngineError::Refused(format!(
                    "{path:?} is beneath {point:?}, which /etc/fstab lists and which is not mounted; \
                     mount it, or take it out of that file"
                )));
            }
            if !files().exists(&path) {
                files().create_folder(&path).map_err(&failed)?;
            }
            files().open_folder(&path, &Descriptors::new(1)).map_err(failed)
        };
        off_loop(open).await.map(Self::in_data_folder)
    }

    /// The log is in that folder too, unless it is a data folder's, which has its log beside it.
    pub async fn of_database(folder: &Path) -> Result<Self, EngineError> {
        let home = Self { database: folder.to_owned(), ..Self::in_data_folder_at(folder).await? };
        let beside = folder.with_file_name(LOG_FOLDER);
        let is_named_so = folder.ends_with(DATABASE_FOLDER);
        let look = move || Ok(Some(beside).filter(|it| is_named_so && LogFolder::exists_in(it)));
        Ok(Self { log: off_loop(look).await?.unwrap_or(home.log), ..home })
    }

    pub fn path(&self) -> &Path {
        self.root.path()
    }

    /// A folder that has been opened again is another, though it has the same path.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.root, &other.root)
    }

    /// Runs file work, unless the folder has gone.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        let home = self.clone();
        off_loop(move || {
            home.root.check_in_place().map_err(EngineError::at(home.path()))?;
            work(&home)
        })
        .await
    }

    /// Whether it has a log, and whether it has a database.
    pub async fn survey(&self) -> Result<(bool, bool), EngineError> {
        self.work(|home| {
            let has_database = database::files::exists_in(&home.database);
            Ok((
                LogFolder::exists_in(&home.log),
                has_database.map_err(EngineError::at(home.path()))?,
            ))
        })
        .await
    }

    /// Makes one if there is none.
    pub async fn open_log(
        &self,
        cluster: Option<ClusterId>,
    ) -> Result<Arc<LogFolder>, EngineError> {
        self.work(move |home| Ok(Arc::new(LogFolder::open(&home.log, cluster)?))).await
    }

    /// Likewise.
    pub async fn open_database(&self, caches: &Caches) -> Result<Arc<Database>, EngineError> {
        let caches = caches.clone();
        self.work(move |home| Database::open(&home.database, &caches)).await
    }

    /// It must be closed. Returns its new path.
    pub async fn set_database_aside(&self, why: &str) -> Result<PathBuf, EngineError> {
        let set_aside = |home: &Self| {
            database::files::set_aside(&home.database).map_err(EngineError::at(&home.database))
        };
        let aside = self.work(set_aside).await?;
        tracing::warn!("a database is set aside as {aside:?}, since {why}");
        Ok(aside)
    }

    /// It must be closed, and its rows shown to be elsewhere.
    pub async fn remove_database(&self) -> Result<(), EngineError> {
        let remove = |home: &Self| {
            database::files::remove(&home.database).map_err(EngineError::at(&home.database))
        };
        self.work(remove).await
    }
}

pub async fn close_database(database: Arc<Database>) {
    let close = move || {
        database.close();
        Ok(())
    };
    let _ = off_loop(close).await;
}

pub async fn close_log(log: Arc<LogFolder>) {
    let close = move || {
        log.close();
        Ok(())
    };
    let _ = off_loop(close).await;
}

pub async fn root_in(database: &Arc<Database>) -> Result<Option<RootSummary>, EngineError> {
    let database = database.clone();
    let stored = off_loop(move || database.get(&schema::cluster())).await?;
    Ok(stored.as_deref().and_then(RootSummary::of))
}

/// Refuses another cluster's. Says whether it is only what a start that failed has left behind.
pub async fn is_leftover(
    database: &Arc<Database>,
    ours: Option<ClusterId>,
) -> Result<bool, EngineError> {
    let theirs = root_in(database).await?.map(|root| root.cluster);
    let Some((ours, theirs)) = ours.zip(theirs).filter(|(ours, theirs)| ours != theirs) else {
        return Ok(false);
    };
    if database.rows(schema::under(vec![schema::VOLUMES]), 1).await?.is_empty() {
        return Ok(true);
    }
    let path = database.folder().join(database::FILE_NAME);
    Err(hayloft_log::LogError::Foreign { path, ours, theirs }.into())
}
