//! Finds the database that a start goes on from.
//!
//! | Found | Action |
//! |---|---|
//! | A database that is behind some log | Replay that |
//! | A log that no database leads to | Make one from its snapshot, and set the folder's own aside |
//! | Databases that have forked | Take the one with the later map. The other is then merged into it |
//! | Only databases of an earlier release | Take the furthest, and begin a log with it |
//! | Another cluster's data, or a newer format | Refuse to start |
//! | Nothing | Begin an empty one, unless a folder that is absent may have the data |

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, Revision};
use hayloft_common::model::position::Position;
use hayloft_common::runtime::disk::files;
use hayloft_common::runtime::patience::while_answering;
use hayloft_log::LogFolder;

use super::database::{Caches, Contents, Database};
use super::earlier::mirror::Progress;
use super::home::{Home, close_database, is_leftover, root_in};
use super::replay::{Filling, replay, sound_base};
use crate::metadata::history::includes;
use crate::metadata::{EngineError, off_loop};

/// Which of a process's data folders are among those that are opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attendance {
    /// It has only one.
    Alone,
    Complete,
    /// One that is absent may have the only copy, so no new database is begun.
    Incomplete,
}

/// What one home has.
pub struct Found {
    pub home: Home,
    pub log: Option<Arc<LogFolder>>,
    pub database: Option<Arc<Database>>,
    /// Why its database cannot be used, if it has one that is damaged.
    damage: Option<EngineError>,
    /// Why it may have something else that could not be opened.
    failure: Option<EngineError>,
}

impl Found {
    pub fn nothing_in(home: Home) -> Self {
        Self { home, log: None, database: None, damage: None, failure: None }
    }

    /// Fails only for what no other folder can make up for.
    fn note(&mut self, error: EngineError) -> Result<(), EngineError> {
        match error {
            EngineError::InUse(_) | EngineError::Refused(_) => return Err(error),
            EngineError::Damaged { .. } => self.damage = Some(error.clone()),
            _ => self.failure = Some(error.clone()),
        }
        tracing::error!("cannot use the Directory's data in {:?}: {error}", self.home.path());
        Ok(())
    }

    async fn open(
        &mut self,
        cluster: Option<ClusterId>,
        caches: &Caches,
    ) -> Result<(), EngineError> {
        let (has_log, has_database) = self.home.survey().await?;
        if has_log {
            match self.home.open_log(cluster).await {
                Ok(log) => self.log = Some(log),
                Err(error) => self.note(error)?,
            }
        }
        if has_database {
            let database = self.database.insert(self.home.open_database(caches).await?);
            let logged = self.log.as_ref().and_then(|log| log.outline().cluster);
            if is_leftover(database, cluster.or(logged)).await? {
                self.clear_database("it is of a cluster that never had a volume").await?;
            }
        }
        Ok(())
    }

    fn log_head(&self) -> Option<Position> {
        self.log.as_ref()?.outline().head
    }

    fn position(&self) -> Option<Position> {
        self.database.as_ref()?.position()
    }

    /// Returns the path and the position of what it has set aside, if that had one.
    async fn clear_database(
        &mut self,
        why: &str,
    ) -> Result<Option<(std::path::PathBuf, Position)>, EngineError> {
        let position = self.position();
        if let Some(damage) = self.damage.take() {
            if let Some(database) = self.database.take() {
                close_database(database).await;
            }
            return self.home.set_database_aside(&damage.to_string()).await.map(|_| None);
        }
        let Some(database) = self.database.take() else { return Ok(None) };
        let contents = database.contents();
        close_database(database).await;
        if contents == Contents::Nothing {
            return self.home.remove_database().await.map(|()| None);
        }
        let aside = self.home.set_database_aside(why).await?;
        Ok(position.map(|position| (aside, position)))
    }

    /// Its own log first, since another may have forked from that.
    async fn catch_up(&self, logs: &[Arc<LogFolder>]) -> Result<(), EngineError> {
        let Some(database) = &self.database else { return Ok(()) };
        replay(database, self.log.as_slice()).await?;
        replay(database, logs).await
    }

    /// Makes its database again, if its log leads further than that. Says whether the one before had
    /// commits of its own.
    async fn restore(&mut self, caches: &Caches) -> Result<bool, EngineError> {
        let Some(log) = self.log.clone() else { return Ok(false) };
        let Some(base) = sound_base(&log).await? else { return Ok(false) };
        if let Some(database) = self.database.as_ref().filter(|it| it.position().is_some())
            && includes(database, base).await?
            && !log.outline().is_whole
        {
            return Ok(false);
        }
        tracing::warn!("making the database again from the log in {:?}", log.path());
        let before = self.clear_database("its log does not lead on from it").await?;
        let mut filling = Filling::begin(&self.home, &log, base, caches).await?;
        let database = self.database.insert(filling.database.clone());
        while let Some(rest) = filling.step().await? {
            filling = rest;
        }
        replay(database, &[log]).await?;
        let Some((aside, position)) = before else { return Ok(false) };
        if !includes(database, position).await? {
            return Ok(true);
        }
        tracing::info!("removing {aside:?}, since the log has all that it had");
        let remove = move |_: &Home| files().remove_file(&aside).map_err(EngineError::at(&aside));
        self.home.work(remove).await.map(|()| false)
    }
}

impl Found {
    pub fn with(home: Home, log: Arc<LogFolder>, database: Option<Arc<Database>>) -> Self {
        Self { log: Some(log), database, ..Self::nothing_in(home) }
    }

    /// Gives it a database that has all of its own log, if one can be made.
    pub async fn reach_end_of_log(&mut self, caches: &Caches) -> Result<(), EngineError> {
        self.catch_up(&[]).await?;
        if let Some((database, head)) = self.database.as_ref().zip(self.log_head())
            && includes(database, head).await?
        {
            return Ok(());
        }
        self.restore(caches).await.map(drop)
    }
}

pub struct Start {
    /// One for each home that answers.
    pub found: Vec<Found>,
    /// It is among those.
    pub lead: Arc<Database>,
    /// There were commits that no folder can give.
    pub has_lost_commits: bool,
    pub attendance: Attendance,
}

struct Search<'a> {
    found: Vec<Found>,
    lead: Option<Arc<Database>>,
    has_lost_commits: bool,
    caches: &'a Caches,
}

async fn revision_in(database: &Arc<Database>) -> Result<Revision, EngineError> {
    Ok(root_in(database).await?.map(|root| root.revision).unwrap_or_default())
}

impl Search<'_> {
    fn logs(&self) -> Vec<Arc<LogFolder>> {
        self.found.iter().filter_map(|it| it.log.clone()).collect()
    }

    /// One that has failed, or has been closed to make way for another, leads no more.
    fn lead(&self) -> Option<Arc<Database>> {
        let is_held = |lead: &Arc<Database>| {
            self.found.iter().flat_map(|it| &it.database).any(|it| Arc::ptr_eq(it, lead))
        };
        self.lead.clone().filter(|lead| lead.failure().is_none() && is_held(lead))
    }

    async fn leads_past(&self, position: Option<Position>) -> Result<bool, EngineError> {
        match (position, self.lead()) {
            (None, _) => Ok(true),
            (Some(_), None) => Ok(false),
            (Some(position), Some(lead)) => includes(&lead, position).await,
        }
    }

    /// A restored database takes up the revision where the Stores have it, and so outranks the one before.
    async fn consider(&mut self, place: usize) -> Result<(), EngineError> {
        self.found[place].catch_up(&self.logs()).await?;
        let Found { database: Some(database), .. } = &self.found[place] else { return Ok(()) };
        let Some(position) = database.position() else { return Ok(()) };
        if let Some(lead) = self.lead() {
            let ours = lead.position().expect("a lead is numbered");
            let is_later = (revision_in(database).await?, position.index)
                > (revision_in(&lead).await?, ours.index);
            if includes(&lead, position).await? || !includes(database, ours).await? && !is_later {
                return Ok(());
            }
        }
        self.lead = Some(database.clone());
        Ok(())
    }

    async fn try_database(&mut self, place: usize) -> Result<(), EngineError> {
        let found = &self.found[place];
        if self.leads_past(found.position()).await? && self.leads_past(found.log_head()).await? {
            return Ok(());
        }
        self.consider(place).await
    }

    async fn try_log(&mut self, place: usize) -> Result<(), EngineError> {
        let found = &self.found[place];
        let head = found.log_head();
        if found.failure.is_some() || found.position() == head || self.leads_past(head).await? {
            return Ok(());
        }
        if let Some((database, head)) = found.database.as_ref().zip(head)
            && found.damage.is_none()
            && includes(database, head).await?
        {
            return Ok(());
        }
        self.has_lost_commits |= self.found[place].restore(self.caches).await?;
        self.consider(place).await
    }

    /// A database that fails is put out of the running, and the search begins again without it.
    async fn elect_numbered(&mut self) -> Result<(), EngineError> {
        let mut places = Vec::from_iter(0..self.found.len());
        places.sort_by_key(|&place| Reverse(self.found[place].position().map(|it| it.index)));
        let mut outcome = Ok(());
        for _ in 0..=2 * self.found.len() {
            self.lead = None;
            outcome = self.try_all(&places).await;
            let Err((place, error)) = outcome.clone() else { break };
            let has_failed =
                |it: &Found| it.database.as_ref().is_some_and(|it| it.failure().is_some());
            let place = self.found.iter().position(has_failed).unwrap_or(place);
            let found = &mut self.found[place];
            found.note(error)?;
            if let Some(database) = found.database.take() {
                close_database(database).await;
            }
            if found.failure.is_some() {
                found.log = None;
            }
        }
        outcome.map_err(|(_, error)| error)
    }

    async fn try_all(&mut self, places: &[usize]) -> Result<(), (usize, EngineError)> {
        for &place in places {
            self.try_database(place).await.map_err(|error| (place, error))?;
        }
        for &place in places {
            self.try_log(place).await.map_err(|error| (place, error))?;
        }
        Ok(())
    }

    /// An earlier release can have run since the log was written, until the format number has risen.
    async fn elect_unnumbered(&mut self) -> Result<(), EngineError> {
        let mut best = None;
        if let Some(lead) = self.lead() {
            let root = root_in(&lead).await?;
            if root.is_some_and(|root| root.format > Format::UNNUMBERED) {
                return Ok(());
            }
            best = root.map(|root| (root.revision, u64::MAX));
        }
        let mut elected = None;
        let databases = self.found.iter().flat_map(|it| &it.database);
        for database in databases.filter(|it| it.contents() == Contents::Unnumbered) {
            let rank = Some((revision_in(database).await?, Progress::of(database).await?.sequence));
            if rank > best {
                best = rank;
                elected = Some(database.clone());
            }
        }
        if let Some(database) = elected {
            tracing::info!("beginning a log with the database in {:?}", database.folder());
            self.lead = Some(database.clone());
            off_loop(move || database.write([], Some(Position::new_origin()))).await?;
        }
        Ok(())
    }

    async fn begin_empty(&mut self, attendance: Attendance) -> Result<Arc<Database>, EngineError> {
        let failure = self.found.iter().find_map(|it| it.failure.clone());
        let damage = self.found.iter().find_map(|it| it.damage.clone());
        if let Some(error) = failure.or(damage.filter(|_| attendance == Attendance::Alone)) {
            return Err(error);
        }
        let first = self.found.first_mut().filter(|_| attendance != Attendance::Incomplete);
        let first = first.ok_or(EngineError::NoCopy)?;
        first.clear_database("it has no part in the log").await?;
        let database = first.database.insert(first.home.open_database(self.caches).await?).clone();
        off_loop(move || database.write([], Some(Position::START)).map(|()| database)).await
    }
}

/// `cluster` is that of the Stores in these homes, if they have one.
pub async fn start(
    homes: Vec<Home>,
    mut attendance: Attendance,
    cluster: Option<ClusterId>,
    caches: &Caches,
) -> Result<Start, EngineError> {
    let has_several = homes.len() > 1;
    let open = async |home: Home| {
        let path = [home.path().to_owned()];
        let mut found = Found::nothing_in(home);
        let opening = found.open(cluster, caches);
        let outcome = match has_several {
            true => while_answering(&path, opening).await,
            false => Some(opening.await),
        };
        if outcome.is_none() {
            tracing::error!("going on without {:?}, whose disk does not answer", path[0]);
        }
        outcome.map(|outcome| outcome.or_else(|error| found.note(error)).map(|()| found))
    };
    let answers = join_all(Vec::from_iter(homes.into_iter().map(open))).await;
    if answers.iter().any(Option::is_none) {
        attendance = Attendance::Incomplete;
    }
    let found = answers.into_iter().flatten().collect::<Result<Vec<_>, _>>()?;
    let mut search = Search { found, lead: None, has_lost_commits: false, caches };
    search.elect_numbered().await?;
    // The only log may have later commits.
    if let [Found { failure: Some(error), .. }] = &search.found[..] {
        return Err(error.clone());
    }
    search.elect_unnumbered().await?;
    let lead = match search.lead() {
        Some(lead) => lead,
        None => search.begin_empty(attendance).await?,
    };
    let logs = search.logs();
    let is_end_unknown = !logs.is_empty() && logs.iter().all(|it| it.outline().has_unreadable_end);
    let has_lost_commits = search.has_lost_commits || is_end_unknown && !lead.was_closed_cleanly;
    Ok(Start { found: search.found, lead, has_lost_commits, attendance })
}
