//! The embedded engine, and the default: a log in one or more folders, and redb files that follow it.
//!
//! A commit is durable once it is in the log. A database is only a way to read the log's outcome quickly,
//! so one that is lost, old or rotten is made again.

mod database;
mod earlier;
mod frozen;
mod holders;
mod home;
mod replay;
mod rows;
mod sequencer;
mod signal;
mod start;
mod stragglers;
mod tending;
#[cfg(test)]
mod tests;
mod view;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::runtime::patience::{DISK_PATIENCE, LAG_MAX, while_answering};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::database::Caches;
pub use self::home::{DATABASE_FOLDER, Home, LOG_FOLDER};
use self::rows::Rows;
use self::sequencer::Sequencer;
pub use self::start::Attendance;
use self::start::{Found, Start};
use self::tending::roster::{Post, Roster};
use self::tending::{Crew, Tender};
use super::groups::Groups;
use super::{Batch, Engine, EngineError, Fork, Logged, Outcome, Pair, Upkeep};

const GROUP_MAX: usize = 512;
const READERS_MAX: usize = 8;
const GETS_PER_READER_MAX: usize = 32;

/// What a start knows beside what the homes have.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub attendance: Attendance,
    /// That of the Stores in the same folders.
    pub cluster: Option<ClusterId>,
    pub upkeep: Upkeep,
}

impl Opening {
    pub fn alone(upkeep: Upkeep) -> Self {
        Self { attendance: Attendance::Alone, cluster: None, upkeep }
    }
}

pub struct Redb {
    crew: Arc<Crew>,
    gets: Groups<Vec<u8>, Option<Vec<u8>>>,
    scans: Groups<(Range<Vec<u8>>, usize), Vec<Pair>>,
    tenders: Mutex<Vec<JoinHandle<()>>>,
    attendance: Attendance,
}

async fn checkpoint_after_changes(rows: Arc<Rows>) {
    loop {
        rows.until_checkpoint_is_due().await;
        // The log keeps the changes, and a database that comes back has this tried again.
        if let Err(error) = rows.checkpoint().await {
            tracing::warn!("cannot checkpoint: {error}");
        }
    }
}

impl Redb {
    pub const FILE_NAME: &str = database::FILE_NAME;

    /// The database in that folder, with its log.
    pub async fn open(folder: &Path) -> Result<Self, EngineError> {
        Self::open_in(vec![Home::of_database(folder).await?], Opening::alone(Upkeep::NONE)).await
    }

    /// Goes on from the furthest that the homes have. It keeps the log where it finds it, until
    /// [`Self::keep_in`] is called.
    pub async fn open_in(homes: Vec<Home>, opening: Opening) -> Result<Self, EngineError> {
        let caches = Caches::default();
        let Start { found, lead, has_lost_commits, attendance } =
            start::start(homes, opening.attendance, opening.cluster, &caches).await?;
        let root = home::root_in(&lead).await?;
        let engine = Self::assemble(Sequencer::new(lead, root), caches, opening.upkeep, attendance);
        let outcome = engine.take_up(found, has_lost_commits).await;
        if outcome.is_err() {
            engine.close().await;
        }
        outcome.map(|()| engine)
    }

    fn assemble(
        sequencer: Sequencer,
        caches: Caches,
        upkeep: Upkeep,
        attendance: Attendance,
    ) -> Self {
        let sequencer = Arc::new(sequencer);
        let committer = sequencer.clone();
        let commits = Groups::start(1, GROUP_MAX, move |batches| {
            let sequencer = committer.clone();
            async move { sequencer.commit(batches).await }
        });
        let rows = sequencer.rows.clone();
        let gets = Groups::start(READERS_MAX, GETS_PER_READER_MAX, move |keys| {
            let rows = rows.clone();
            async move { rows.get_checkpointed(keys).await }
        });
        let rows = sequencer.rows.clone();
        let scans =
            Groups::start(READERS_MAX, 1, move |mut scans: Vec<(Range<Vec<u8>>, usize)>| {
                let rows = rows.clone();
                async move {
                    let Some((range, limit)) = scans.pop() else { return Ok(Vec::new()) };
                    Ok(vec![rows.scan(range, limit).await?])
                }
            });
        let stop = CancellationToken::new();
        let checkpoints = checkpoint_after_changes(sequencer.rows.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(checkpoints));
        let roster = Roster::new(sequencer.clone());
        let crew =
            Crew { sequencer, commits, roster, caches, upkeep, stop, hands_back: OnceLock::new() };
        Self { crew: Arc::new(crew), gets, scans, tenders: Mutex::default(), attendance }
    }

    /// Brings each log into step, or offers it for a merge.
    async fn take_up(&self, found: Vec<Found>, has_lost_commits: bool) -> Result<(), EngineError> {
        let Crew { sequencer, roster, commits, .. } = &*self.crew;
        let wanted_logs = found.iter().filter(|it| it.log.is_some()).count().max(1);
        let mut tenders = Vec::from_iter(found.into_iter().map(|it| Tender::new(&self.crew, it)));
        roster.set(tenders.iter().map(Tender::post).collect(), wanted_logs);
        // The lead's own log is the likeliest to have what the others lack.
        tenders.sort_by_key(|tender| !tender.has_lead());
        let has_several = tenders.len() > 1;
        let mut outcome = Ok(());
        for tender in &mut tenders {
            let path = [tender.post().home.path().to_owned()];
            let preparing = tender.prepare(sequencer.holders.is_empty());
            let prepared = match has_several {
                true => while_answering(&path, preparing).await.unwrap_or(Ok(())),
                false => preparing.await,
            };
            outcome = outcome.and(prepared);
        }
        let has_log = !sequencer.holders.is_empty();
        self.tenders.lock().extend(tenders.into_iter().map(|tender| tokio::spawn(tender.run())));
        if !has_log {
            outcome?;
        }
        if has_lost_commits {
            commits.submit(tending::loss_of(sequencer, None, None).await).await?;
        }
        Ok(())
    }

    /// Has the log kept in `wanted_logs` of these homes, the earlier ones by preference, and in no other.
    pub fn keep_in(&self, homes: Vec<Home>, wanted_logs: usize) {
        let mut before = self.crew.roster.posts();
        let mut new = Vec::new();
        let post_of = |home: Home| match before.iter().position(|post| post.home.is(&home)) {
            Some(place) => before.remove(place),
            None => new.push_mut(Tender::new(&self.crew, Found::nothing_in(home))).post(),
        };
        let posts: Vec<Arc<Post>> = homes.into_iter().map(post_of).collect();
        for post in &before {
            post.departure.cancel();
        }
        let has_changed = self.crew.roster.set(posts, wanted_logs);
        let mut tenders = self.tenders.lock();
        tenders.retain(|tender| !tender.is_finished());
        tenders.extend(new.into_iter().map(|tender| tokio::spawn(tender.run())));
        if has_changed {
            self.crew.sequencer.signal.give();
        }
    }

    /// Whether it has seen if the log in that data folder has gone on alone, or has failed to.
    pub fn has_judged(&self, folder: &Path) -> bool {
        self.crew.roster.posts().iter().any(|post| post.home.path() == folder && post.is_judged())
    }

    /// Whether it has no cluster's data.
    pub fn is_empty(&self) -> bool {
        self.crew.sequencer.root().is_none()
    }

    /// Whether the log is whole in as many homes as it can be, and a second database stands by.
    pub fn is_complete(&self) -> bool {
        self.crew.roster.is_complete()
    }

    /// The most room that the next snapshot can take in that data folder.
    pub fn next_snapshot_bytes(&self, folder: &Path) -> u64 {
        let logs = self.crew.sequencer.holders.logs();
        let log = logs.iter().find(|log| log.path().parent() == Some(folder));
        log.map_or(0, |log| log.outline().next_snapshot_bytes)
    }

    /// After a close, whether the database has every commit without its log.
    pub fn is_checkpointed(&self) -> bool {
        let view = self.crew.sequencer.rows.view.read();
        view.base() == view.head()
    }

    /// Until the format number rises, an operator can go back to the release before.
    fn is_for_earlier_release(&self) -> bool {
        let root = self.crew.sequencer.root();
        root.is_some_and(|root| root.format == Format::UNNUMBERED)
            && self.attendance != Attendance::Incomplete
            && self.is_checkpointed()
    }
}

impl Drop for Redb {
    fn drop(&mut self) {
        self.crew.stop.cancel();
    }
}

#[async_trait::async_trait]
impl Engine for Redb {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        let recent = self.crew.sequencer.rows.view.read().recent(&key).cloned();
        match recent {
            Some(value) => Ok(value),
            None => self.gets.submit(key).await,
        }
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.scans.submit((range, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.crew.commits.submit(batch).await
    }

    fn log(&self) -> Option<&dyn Logged> {
        Some(&*self.crew.sequencer)
    }

    fn trouble(&self) -> Option<String> {
        self.crew.roster.trouble()
    }

    fn forks(&self) -> Vec<Fork> {
        self.crew.roster.posts().iter().filter_map(|post| post.fork()).collect()
    }

    fn is_judging(&self) -> bool {
        self.crew.roster.posts().iter().any(|post| !post.is_judged())
    }

    async fn close(&self) {
        let sequencer = &self.crew.sequencer;
        let patience =
            if self.attendance == Attendance::Alone { Duration::MAX } else { DISK_PATIENCE };
        let checkpoint = async {
            sequencer.close().await;
            sequencer.rows.checkpoint().await
        };
        if let Ok(Err(error)) = timeout(patience, checkpoint).await {
            tracing::warn!("the next start will replay the log, since {error}");
        }
        if self.is_for_earlier_release() {
            self.crew.hands_back.get_or_init(|| ());
        }
        self.crew.stop.cancel();
        let tenders = std::mem::take(&mut *self.tenders.lock());
        let _ = timeout(patience, stragglers::outcomes(tenders, |first| first + LAG_MAX)).await;
    }
}
