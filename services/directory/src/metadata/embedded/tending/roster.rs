//! Which homes are to hold the log, and which a database too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::runtime::patience::DISK_PATIENCE;
use hayloft_log::{LogFolder, Outline};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::metadata::Fork;
use crate::metadata::embedded::holders::Lapse;
use crate::metadata::embedded::home::Home;
use crate::metadata::embedded::sequencer::Sequencer;

/// One is read, and the other can take over.
const DATABASES_MAX: usize = 2;
/// Another home takes the place of one that has been failing for this long.
const FAILURE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Duty {
    None,
    Log,
    LogAndDatabase,
}

/// What a home's tender has last found.
#[derive(Clone, Default)]
pub struct Report {
    pub has_log: bool,
    pub has_database: bool,
    pub failure: Option<String>,
    /// It has been seen whether the home has gone on alone, or that has failed.
    pub is_judged: bool,
    pub fork: Option<Fork>,
}

pub struct Post {
    pub home: Home,
    pub report: Mutex<Report>,
    /// Cancelled once its home is no longer among the process's.
    pub departure: CancellationToken,
    /// Since when its log has been wanted, and not in step.
    missed_since: Mutex<Option<Instant>>,
}

impl Post {
    pub fn new(home: Home, report: Report) -> Arc<Self> {
        Arc::new(Self {
            home,
            report: report.into(),
            departure: CancellationToken::new(),
            missed_since: Mutex::default(),
        })
    }

    pub fn note_files(&self, has_log: bool, has_database: bool) {
        let mut report = self.report.lock();
        report.has_log = has_log;
        report.has_database = has_database;
    }

    /// Logs it when it starts, and not at each try.
    pub fn note_failure(&self, failure: Option<String>) {
        let before = std::mem::replace(&mut self.report.lock().failure, failure.clone());
        if let Some(failure) = failure.filter(|it| Some(it) != before.as_ref()) {
            tracing::warn!(
                "cannot keep up the Directory's data in {:?}: {failure}",
                self.home.path()
            );
        }
    }

    pub fn is_judged(&self) -> bool {
        self.report.lock().is_judged
    }

    pub fn fork(&self) -> Option<Fork> {
        self.report.lock().fork.clone()
    }

    pub fn note_judged(&self) {
        self.report.lock().is_judged = true;
    }

    pub fn note_fork(&self, fork: Option<Fork>) {
        self.report.lock().fork = fork;
    }

    pub fn note_idle(&self) {
        *self.missed_since.lock() = None;
    }
}

/// One post as of now.
struct Standing {
    post: Arc<Post>,
    report: Report,
    /// Present if its log is in step.
    outline: Option<Outline>,
    is_database_in_step: bool,
    /// Why its log is not in step, or what else fails there.
    trouble: Option<String>,
    is_given_up: bool,
}

impl Standing {
    fn of(post: &Arc<Post>, sequencer: &Sequencer, logs: &[Arc<LogFolder>]) -> Self {
        let report = post.report.lock().clone();
        let outline = logs.iter().find(|log| log.path() == post.home.log).map(|log| log.outline());
        let lapse = sequencer.holders.lapse_of(&post.home.log).filter(|_| outline.is_none());
        let has_failed = report.failure.is_some() || matches!(lapse, Some(Lapse::Failed(_)));
        let patience = if has_failed { FAILURE_PATIENCE } else { DISK_PATIENCE };
        let view = sequencer.rows.view.read();
        Self {
            post: post.clone(),
            outline,
            is_database_in_step: view
                .databases()
                .iter()
                .any(|it| it.folder() == post.home.database),
            trouble: report.failure.clone().or(lapse.map(|it| it.reason().to_owned())),
            is_given_up: post.missed_since.lock().is_some_and(|since| since.elapsed() > patience),
            report,
        }
    }

    fn is_whole(&self) -> bool {
        self.outline.is_some_and(|outline| outline.is_whole)
    }
}

#[derive(Default)]
struct State {
    /// By preference.
    posts: Vec<Arc<Post>>,
    wanted_logs: usize,
}

pub struct Roster {
    sequencer: Arc<Sequencer>,
    state: Mutex<State>,
}

impl Roster {
    pub fn new(sequencer: Arc<Sequencer>) -> Self {
        Self { sequencer, state: Mutex::default() }
    }

    pub fn posts(&self) -> Vec<Arc<Post>> {
        self.state.lock().posts.clone()
    }

    /// Says whether that is a change.
    pub fn set(&self, posts: Vec<Arc<Post>>, wanted_logs: usize) -> bool {
        let mut state = self.state.lock();
        let is_same = wanted_logs == state.wanted_logs
            && posts.iter().map(Arc::as_ptr).eq(state.posts.iter().map(Arc::as_ptr));
        *state = State { posts, wanted_logs };
        !is_same
    }

    /// Those that are to hold the log come first. Also says how many they are.
    fn ranking(&self) -> (Vec<Standing>, usize) {
        let state = self.state.lock();
        let logs = self.sequencer.holders.logs();
        let of = |post| Standing::of(post, &self.sequencer, &logs);
        let mut ranking = Vec::from_iter(state.posts.iter().map(of));
        ranking.sort_by_key(|it| {
            let is_new = !it.report.has_log && !it.report.has_database;
            (it.outline.is_none(), it.is_given_up, !it.is_database_in_step, is_new)
        });
        let wanted = state.wanted_logs.min(ranking.len());
        for standing in &ranking[..wanted] {
            let mut since = standing.post.missed_since.lock();
            *since = since.or(Some(Instant::now())).filter(|_| standing.outline.is_none());
        }
        (ranking, wanted)
    }

    pub fn duty_of(&self, post: &Arc<Post>) -> Duty {
        let (mut ranking, wanted) = self.ranking();
        let is_this = |it: &Standing| Arc::ptr_eq(&it.post, post);
        // One that has been given up keeps trying, until others have taken its place.
        let is_short = ranking.iter().filter(|it| it.outline.is_some()).count() < wanted;
        let keeps_trying = is_short && ranking.iter().any(|it| is_this(it) && it.is_given_up);
        ranking.truncate(wanted);
        ranking.sort_by_key(|it| {
            (!it.is_database_in_step, it.trouble.is_some(), !it.report.has_database)
        });
        match ranking.iter().position(is_this) {
            Some(place) if place < DATABASES_MAX => Duty::LogAndDatabase,
            Some(_) => Duty::Log,
            None if keeps_trying => Duty::Log,
            None => Duty::None,
        }
    }

    /// Whether the chosen homes have all that is wanted of them, so that no other need keep anything.
    pub fn is_complete(&self) -> bool {
        let (ranking, wanted) = self.ranking();
        let chosen = &ranking[..wanted];
        let databases = chosen.iter().filter(|it| it.is_database_in_step).count();
        wanted > 0
            && chosen.iter().all(Standing::is_whole)
            && databases >= wanted.min(DATABASES_MAX)
    }

    /// Why the log has fewer whole copies than it could have, or what else fails in a chosen home.
    pub fn trouble(&self) -> Option<String> {
        let (ranking, wanted) = self.ranking();
        let chosen = &ranking[..wanted];
        let whole = chosen.iter().filter(|it| it.is_whole()).count();
        let troubled =
            chosen.iter().find_map(|it| Some((it.post.home.path(), it.trouble.as_ref()?)));
        let unfinished = chosen.iter().find(|it| !it.is_whole()).filter(|_| wanted > 1);
        let count = format!("the list of keys has {whole} of {wanted} copies");
        match (troubled, unfinished) {
            (Some((path, why)), _) if whole == wanted => {
                Some(format!("the Directory's data in {path:?} cannot be kept up: {why}"))
            }
            (Some((path, why)), _) => Some(format!("{count}, and none in {path:?}: {why}")),
            (None, Some(it)) => {
                Some(format!("{count}; one is being made in {:?}", it.post.home.path()))
            }
            (None, None) => None,
        }
    }
}
