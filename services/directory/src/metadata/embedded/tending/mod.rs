//! Looks after one home, in a task of its own, so that a disk which hangs holds up no other.

mod chores;
mod follower;
mod forks;
pub mod roster;
mod scrubber;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hayloft_log::LogFolder;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::chores::Chores;
use self::follower::Follower;
pub use self::forks::loss_of;
use self::roster::{Duty, Post, Report, Roster};
use self::scrubber::Scrubber;
use super::database::{Caches, Contents};
use super::holders::Lapse;
use super::home::close_log;
use super::sequencer::Sequencer;
use super::start::Found;
use crate::metadata::groups::Groups;
use crate::metadata::history::Standing;
use crate::metadata::{Batch, EngineError, Fork, Upkeep, off_loop, on_log};

const INTERVAL: Duration = Duration::from_secs(1);
const RETRY_DELAY_MIN: Duration = Duration::from_millis(20);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(2);

/// What all the tenders of an engine share.
pub struct Crew {
    pub sequencer: Arc<Sequencer>,
    pub commits: Groups,
    pub roster: Roster,
    pub caches: Caches,
    pub upkeep: Upkeep,
    pub stop: CancellationToken,
    /// Set before the stop, if the data is to be left as an earlier release reads it.
    pub hands_back: OnceLock<()>,
}

pub struct Tender {
    crew: Arc<Crew>,
    post: Arc<Post>,
    log: Option<Arc<LogFolder>>,
    /// It has joined since it was opened.
    has_joined: bool,
    follower: Follower,
    chores: Chores,
    scrubber: Scrubber,
    /// A commit that waits for a log to take it.
    owed: Option<Batch>,
}

impl Tender {
    pub fn new(crew: &Arc<Crew>, Found { home, log, database, .. }: Found) -> Self {
        let report = Report {
            has_log: log.is_some(),
            has_database: database.is_some(),
            ..Report::default()
        };
        Self {
            crew: crew.clone(),
            post: Post::new(home.clone(), report),
            log,
            has_joined: false,
            follower: Follower::new(crew.sequencer.clone(), home, crew.caches.clone(), database),
            chores: Chores::new(crew.upkeep.kept_for),
            scrubber: Scrubber::new(crew.upkeep.scrub_interval),
            owed: None,
        }
    }

    pub fn post(&self) -> Arc<Post> {
        self.post.clone()
    }

    pub fn has_lead(&self) -> bool {
        self.follower.is_in_step()
    }

    fn log_in_step(&self) -> Option<Arc<LogFolder>> {
        self.log.clone().filter(|log| self.crew.sequencer.holders.has(log))
    }

    fn is_whole(&self) -> bool {
        self.log_in_step().is_some_and(|log| log.outline().is_whole)
    }

    async fn close_log(&mut self, lapse: Option<Lapse>) {
        self.chores.abandon();
        self.scrubber.abandon();
        self.has_joined = false;
        if let Some(log) = self.log.clone() {
            self.crew.sequencer.holders.remove(&log, lapse);
            close_log(log).await;
        }
        self.log = None;
    }

    /// A log that has been dropped is opened again, which waits for its disk and shows what that holds.
    async fn let_go_of_what_is_lost(&mut self) {
        if let Some(log) = self.log.clone() {
            let is_dropped = self.has_joined && self.log_in_step().is_none();
            if is_dropped || !off_loop(move || Ok(log.is_in_place())).await.unwrap_or(false) {
                let gone = Lapse::Failed("it has been removed, unmounted or replaced".into());
                self.close_log(Some(gone)).await;
            }
        }
        self.follower.let_go_if_lost(self.is_whole()).await;
    }

    async fn open_log(&mut self) -> Result<Arc<LogFolder>, EngineError> {
        if let Some(log) = &self.log {
            return Ok(log.clone());
        }
        let cluster = self.crew.sequencer.root().map(|root| root.cluster);
        Ok(self.log.insert(self.post.home.open_log(cluster).await?).clone())
    }

    /// The fork to merge, if the home's data can be.
    async fn fork(&mut self, log: Option<&Arc<LogFolder>>) -> Result<Option<Fork>, EngineError> {
        if self.follower.is_in_step() {
            return Ok(None);
        }
        if let Some(log) = log {
            self.follower.reach_end_of(log).await?;
        }
        let Some(database) = &self.follower.database else { return Ok(None) };
        forks::for_merging(database, log, self.post.home.path()).await
    }

    /// For a home that has gone on alone. Fails while that waits to be merged. If it cannot be, this records
    /// the loss before any of it is set aside, if a log can take that.
    async fn meet_fork(&mut self, log: Option<&Arc<LogFolder>>) -> Result<(), EngineError> {
        if self.post.fork().is_none() || self.follower.database.is_none() {
            self.post.note_fork(None);
            let fork = self.fork(log).await?;
            self.post.note_fork(fork);
        }
        if self.post.fork().is_some() {
            return Err(EngineError::Forked);
        }
        tracing::warn!("the Directory's data in {:?} has gone on alone", self.post.home.path());
        let log = log.filter(|_| !self.follower.is_in_step());
        self.owed = Some(loss_of(&self.crew.sequencer, self.follower.database.as_ref(), log).await);
        if self.crew.sequencer.holders.is_empty() { Ok(()) } else { self.pay().await }
    }

    async fn pay(&mut self) -> Result<(), EngineError> {
        if let Some(batch) = self.owed.clone() {
            self.crew.commits.submit(batch).await?;
        }
        self.owed = None;
        Ok(())
    }

    /// Leaves the log with nothing that the history lacks.
    async fn judge_log(
        &mut self,
        log: &Arc<LogFolder>,
        has_database: bool,
    ) -> Result<(), EngineError> {
        let standing = forks::standing_of_log(&self.crew.sequencer, log).await?;
        if standing == Standing::Past {
            return Ok(());
        }
        if standing == Standing::Apart {
            if has_database {
                // One that cannot be opened only has no say.
                let _ = self.follower.open(log.outline().is_whole).await;
            }
            self.meet_fork(Some(log)).await?;
            if !self.follower.is_in_step() {
                self.follower.close().await;
                if self.post.home.survey().await?.1 {
                    self.follower.set_aside("it has commits of its own").await?;
                }
            }
        }
        self.post.note_fork(None);
        Ok(on_log(log, |log| log.set_all_aside()).await?)
    }

    /// Likewise.
    async fn judge_database(&mut self) -> Result<(), EngineError> {
        let standing = self.follower.standing().await?;
        if standing == Standing::Apart {
            self.meet_fork(None).await?;
        }
        self.post.note_fork(None);
        if standing != Standing::Past {
            self.follower.set_aside("it may have commits of its own").await?;
        }
        Ok(())
    }

    async fn join(&mut self, has_database: bool) -> Result<Arc<LogFolder>, EngineError> {
        let log = self.open_log().await?;
        if !self.has_joined {
            self.judge_log(&log, has_database).await?;
            self.has_joined = true;
            self.crew.sequencer.join(&log).await?;
        }
        self.pay().await.map(|()| log)
    }

    /// Leaves the home with nothing that the history lacks.
    async fn judge(&mut self, has_log: bool, has_database: bool) -> Result<(), EngineError> {
        if has_log && !self.has_joined {
            let log = self.open_log().await?;
            self.judge_log(&log, has_database).await?;
        }
        // One that cannot be opened has no say.
        if has_database && self.post.home.survey().await?.1 {
            let _ = self.follower.open(false).await;
        }
        self.judge_database().await
    }

    /// What must be done before any request is answered. A home with no log gets one only if it `is_first`.
    pub async fn prepare(&mut self, is_first: bool) -> Result<(), EngineError> {
        let has_database = self.follower.database.is_some();
        let judged = self.judge(self.log.is_some(), has_database).await;
        self.post.note_judged();
        judged?;
        if self.log.is_some() || is_first {
            self.join(self.follower.database.is_some()).await?;
        }
        Ok(())
    }

    /// Removes what the home has, once the chosen ones have it all. A copy that was left behind would bring
    /// back what has been revoked since.
    async fn retire(&mut self, has_log: bool, has_database: bool) -> Result<(), EngineError> {
        if has_log && !self.has_joined {
            let log = self.open_log().await?;
            self.judge_log(&log, has_database).await?;
        }
        self.retire_database().await?;
        if let Some(log) = self.log.clone().filter(|_| self.crew.roster.is_complete()) {
            self.crew.sequencer.holders.remove(&log, None);
            let removed = on_log(&log, |log| log.remove()).await;
            self.close_log(None).await;
            removed?;
        }
        self.post.note_idle();
        Ok(())
    }

    async fn retire_database(&mut self) -> Result<(), EngineError> {
        let is_complete = self.crew.roster.is_complete();
        if self.post.report.lock().has_database && self.post.home.survey().await?.1 {
            self.follower.open(is_complete).await?;
            self.judge_database().await?;
        }
        if is_complete && !self.follower.is_last() { self.follower.remove().await } else { Ok(()) }
    }

    /// Says whether there is more to do.
    async fn follow(&mut self, log: &Arc<LogFolder>) -> Result<bool, EngineError> {
        if self.follower.database.is_none() && self.post.home.survey().await?.1 {
            self.follower.open(self.is_whole()).await?;
        }
        self.judge_database().await?;
        self.follower.step(log).await
    }

    /// Returns how long to rest, if there is more to do.
    async fn step(&mut self) -> Result<Option<Duration>, EngineError> {
        self.let_go_of_what_is_lost().await;
        let (has_log, has_database) = match self.log.is_some() && self.follower.database.is_some() {
            true => (true, true),
            false => self.post.home.survey().await?,
        };
        self.post.note_files(has_log, has_database);
        if !self.post.is_judged() || self.post.fork().is_some() {
            self.judge(has_log, has_database).await?;
            self.post.note_judged();
            return Ok(Some(Duration::ZERO));
        }
        let duty = self.crew.roster.duty_of(&self.post);
        if duty == Duty::None {
            return self.retire(has_log, has_database).await.map(|()| None);
        }
        let log = self.join(has_database).await?;
        let followed = match duty {
            Duty::LogAndDatabase => self.follow(&log).await,
            _ => self.retire_database().await.map(|()| false),
        };
        // A snapshot is what replaces a database that cannot be used.
        if self.chores.step(&self.crew.sequencer, &log).await? || followed? {
            return Ok(Some(Duration::ZERO));
        }
        let database = self.follower.database.clone().filter(|_| self.follower.is_in_step());
        self.scrubber.step(&log, database).await
    }

    async fn tend(&mut self) {
        let mut signals = self.crew.sequencer.signal.subscribe();
        let mut retry_delay = Duration::ZERO;
        loop {
            signals.mark_unchanged();
            let outcome = self.step().await;
            self.post.note_judged();
            let failure = outcome.as_ref().err().or(self.chores.failure());
            self.post.note_failure(failure.map(ToString::to_string));
            match outcome {
                Ok(Some(Duration::ZERO)) => {}
                Ok(rest) => {
                    _ = timeout(rest.unwrap_or(INTERVAL), signals.changed()).await;
                    retry_delay /= 2;
                }
                Err(_) => {
                    retry_delay = (2 * retry_delay).clamp(RETRY_DELAY_MIN, RETRY_DELAY_MAX);
                    sleep(retry_delay).await;
                }
            }
        }
    }

    /// The open file of the last database can still be copied, after its folder has gone.
    async fn linger(&mut self) {
        self.close_log(Some(Lapse::Failed("its folder has gone".into()))).await;
        while let Some(database) = self.follower.database.clone()
            && self.follower.is_last()
            && !off_loop(move || Ok(database.is_in_place())).await.unwrap_or(false)
        {
            sleep(INTERVAL / 4).await;
        }
    }

    /// The database has every commit, and an earlier release would leave the log behind.
    async fn hand_back(&mut self) -> Result<(), EngineError> {
        if let Some(log) = self.log_in_step() {
            on_log(&log, |log| log.remove()).await?;
        }
        if !self.follower.is_in_step() && self.follower.standing().await? == Standing::Past {
            return self.follower.remove().await;
        }
        Ok(())
    }

    async fn finish(&mut self) {
        let hands_back = self.crew.hands_back.get().is_some();
        if hands_back && let Err(error) = self.hand_back().await {
            tracing::warn!("the release before cannot open {:?}: {error}", self.post.home.path());
        }
        let is_for_earlier =
            |contents| contents == Contents::Unnumbered || hands_back && self.follower.is_in_step();
        if let Some(database) =
            self.follower.database.clone().filter(|it| is_for_earlier(it.contents()))
        {
            // If this fails, only a downgrade is held up.
            let _ = off_loop(move || database.hand_back()).await;
        }
        self.follower.close().await;
        self.close_log(None).await;
    }

    pub async fn run(mut self) {
        let stop = self.crew.stop.clone();
        let departure = self.post.departure.clone();
        let life = async {
            departure.run_until_cancelled(self.tend()).await;
            self.linger().await;
        };
        stop.run_until_cancelled(life).await;
        self.finish().await;
    }
}
