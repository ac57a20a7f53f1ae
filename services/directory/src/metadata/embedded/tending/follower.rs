//! Keeps one home's database in step with the log, and makes it again when it is lost.

use std::sync::Arc;

use hayloft_log::LogFolder;

use super::forks;
use crate::metadata::embedded::database::{Caches, Contents, Database};
use crate::metadata::embedded::home::{Home, close_database, is_leftover};
use crate::metadata::embedded::replay::{Filling, replay_page, sound_base};
use crate::metadata::embedded::sequencer::Sequencer;
use crate::metadata::embedded::start::Found;
use crate::metadata::history::Standing;
use crate::metadata::{EngineError, off_loop};

pub struct Follower {
    sequencer: Arc<Sequencer>,
    home: Home,
    caches: Caches,
    pub database: Option<Arc<Database>>,
    /// It has been shown to be of the history that is in use.
    is_ours: bool,
    filling: Option<Filling>,
}

impl Follower {
    pub fn new(
        sequencer: Arc<Sequencer>,
        home: Home,
        caches: Caches,
        database: Option<Arc<Database>>,
    ) -> Self {
        let is_ours = database.as_ref().is_some_and(|it| sequencer.rows.view.read().has(it));
        Self { sequencer, home, caches, database, is_ours, filling: None }
    }

    pub fn is_in_step(&self) -> bool {
        self.database.as_ref().is_some_and(|it| self.sequencer.rows.view.read().has(it))
    }

    /// Whether no other can be read.
    pub fn is_last(&self) -> bool {
        self.is_in_step() && self.sequencer.rows.view.read().databases().len() == 1
    }

    pub async fn close(&mut self) {
        self.filling = None;
        self.is_ours = false;
        if let Some(database) = self.database.clone() {
            self.sequencer.rows.dismiss(&database);
            close_database(database).await;
        }
        self.database = None;
    }

    pub async fn set_aside(&mut self, why: &str) -> Result<(), EngineError> {
        self.close().await;
        self.home.set_database_aside(why).await.map(drop)
    }

    /// For one that has been judged.
    pub async fn remove(&mut self) -> Result<(), EngineError> {
        if self.database.is_none() {
            return Ok(());
        }
        assert!(self.is_ours, "only what the history has is removed");
        self.close().await;
        self.home.remove_database().await
    }

    /// Closes one that has failed or has gone. The open file of the last is read until a log `is_whole`.
    pub async fn let_go_if_lost(&mut self, is_whole: bool) {
        let Some(database) = self.database.clone() else { return };
        if let Some(failure) = database.failure() {
            tracing::error!("cannot use the database in {:?}: {failure}", database.folder());
            return self.close().await;
        }
        let look = move || {
            database.measure_disk();
            Ok(database.is_in_place())
        };
        if !off_loop(look).await.unwrap_or(false) && (is_whole || !self.is_last()) {
            self.close().await;
        }
    }

    /// Opens the home's file, which must exist. One that is damaged is set aside if it `is_replaceable`.
    pub async fn open(&mut self, is_replaceable: bool) -> Result<(), EngineError> {
        if self.database.is_some() {
            return Ok(());
        }
        let database = match self.home.open_database(&self.caches).await {
            Err(damage @ EngineError::Damaged { .. }) if is_replaceable => {
                return self.set_aside(&damage.to_string()).await;
            }
            opened => self.database.insert(opened?),
        };
        match is_leftover(database, self.sequencer.root().map(|root| root.cluster)).await {
            Ok(true) => self.set_aside("it is of a cluster that never had a volume").await,
            Ok(false) => Ok(()),
            Err(error) => {
                self.close().await;
                Err(error)
            }
        }
    }

    /// For a log that has gone on alone.
    pub async fn reach_end_of(&mut self, log: &Arc<LogFolder>) -> Result<(), EngineError> {
        assert!(!self.is_in_step(), "the database that is read follows no other history");
        self.is_ours = false;
        self.filling = None;
        let mut found = Found::with(self.home.clone(), log.clone(), self.database.clone());
        let outcome = found.reach_end_of_log(&self.caches).await;
        self.database = found.database;
        outcome
    }

    pub async fn standing(&mut self) -> Result<Standing, EngineError> {
        let Some(database) = self.database.as_ref().filter(|_| !self.is_ours) else {
            return Ok(Standing::Past);
        };
        let standing = forks::standing_of_database(&self.sequencer, database).await?;
        self.is_ours = standing == Standing::Past;
        Ok(standing)
    }

    /// For a log that is in step, and a database that has been judged. Says whether there is more to do.
    pub async fn step(&mut self, log: &Arc<LogFolder>) -> Result<bool, EngineError> {
        if self.is_in_step() {
            return Ok(false);
        }
        if let Some(filling) = self.filling.take() {
            self.filling = filling.step().await?;
            return Ok(true);
        }
        if let Some(database) = self.database.clone().filter(|it| it.position().is_some()) {
            assert!(self.is_ours, "it has been judged");
            let settling = database.clone();
            off_loop(move || {
                settling.settle();
                Ok(())
            })
            .await?;
            let rows = &self.sequencer.rows;
            let base = rows.view.read().base();
            if rows.admit(&database).await
                || replay_page(&database, std::slice::from_ref(log), rows.head().index).await?
                || rows.view.read().base() != base
            {
                return Ok(true);
            }
        }
        self.begin_filling(log).await
    }

    async fn begin_filling(&mut self, log: &Arc<LogFolder>) -> Result<bool, EngineError> {
        if !log.outline().is_whole {
            return Ok(false);
        }
        let Some(base) = sound_base(log).await?.filter(|_| log.outline().is_whole) else {
            return Ok(false);
        };
        let has_rows = self.database.as_ref().is_some_and(|it| it.contents() != Contents::Nothing);
        let occasion = if has_rows { "again" } else { "anew" };
        tracing::info!("making the database {occasion} from the log in {:?}", log.path());
        self.remove().await?;
        let filling = Filling::begin(&self.home, log, base, &self.caches).await?;
        self.database = Some(filling.database.clone());
        self.is_ours = true;
        self.filling = Some(filling);
        Ok(true)
    }
}
