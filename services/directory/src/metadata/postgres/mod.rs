//! PostgreSQL, for several Directories at once: a pool of connections, time limits and retries.

mod entries;
mod options;
mod passwords;
mod servers;
mod sql;
mod tls;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use deadpool::Runtime;
use deadpool::managed::{Object, PoolError};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::position::{Index, Position};
use hayloft_common::model::units::Timestamp;
use hayloft_log::Entry;
use parking_lot::Mutex;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::entries::Seen;
use self::servers::{Connection, Servers};
use self::sql::{Commit, Committed, Failure, Layout, Read};
use super::groups::Groups;
use super::{Batch, Engine, EngineError, Logged, Outcome, Pair, Upkeep, off_loop};

const CONNECTIONS_MAX: usize = 16;
const GROUP_MAX: usize = 512;
const PATIENCE: Duration = Duration::from_secs(6);
const TRIES_MAX: u32 = 32;
const RETRY_DELAY_MS_MAX: u64 = 200;
const ENTRIES_PER_READ: usize = 200;
const ENTRIES_PER_TRIM: usize = 2000;
const TRIM_INTERVAL: Duration = Duration::from_secs(10);
/// A snapshot needs the entries that are committed while it is made.
const KEPT_FOR_MIN: Duration = Duration::from_secs(60);
/// After these a transaction has had no effect, and may succeed if it is run again. The last means
/// that the table's layout has changed.
const TRANSIENT: [SqlState; 3] = [
    SqlState::T_R_SERIALIZATION_FAILURE,
    SqlState::T_R_DEADLOCK_DETECTED,
    SqlState::UNDEFINED_COLUMN,
];

type Pool = deadpool::managed::Pool<Servers>;
type Transaction<Ask, Answer> =
    for<'a> fn(Layout, &'a Client, &'a Ask) -> BoxFuture<'a, Result<Answer, Failure>>;

pub struct Postgres {
    pool: Pool,
    commits: Arc<Groups>,
    _trimming: DropGuard,
}

/// Tries twice, since the first connection may have died in the pool.
async fn read(pool: &Pool, read: Read) -> Result<Vec<Pair>, EngineError> {
    let run: Transaction<Read, _> = |layout, client, read| layout.read(client, read).boxed();
    match Session::of(pool).await?.run(&read, run).await {
        Err(_) => Session::of(pool).await?.run(&read, run).await,
        outcome => outcome,
    }
}

/// One at a time.
async fn commit(
    pool: Pool,
    seen: Arc<Mutex<Seen>>,
    batches: Vec<Batch>,
) -> Result<Vec<Outcome>, EngineError> {
    let commit = Commit { batches, seen: *seen.lock() };
    let run: Transaction<Commit, _> =
        |layout, client, commit| layout.commit(client, commit).boxed();
    let Committed { outcomes, seen: now } = Session::of(&pool).await?.run(&commit, run).await?;
    *seen.lock() = now;
    let lost = "PostgreSQL has lost commits, as in a fail-over or a restore; see `hayloft status`";
    outcomes.ok_or_else(|| EngineError::Failed(lost.into()))
}

/// Removes the oldest entries that have expired. Says whether there may be more.
async fn trim(pool: &Pool, commits: &Groups, kept_for: Duration) -> Result<bool, EngineError> {
    let oldest = read(pool, Read::EntryKeys(entries::from(Index(0)), ENTRIES_PER_TRIM)).await?;
    let now = Timestamp::now();
    let has_expired = |(key, _): &Pair| {
        entries::parse_key(key)
            .is_none_or(|(_, time)| now.since(time).max(time.since(now)) > kept_for)
    };
    let writes =
        Vec::from_iter(oldest.into_iter().take_while(has_expired).map(|(key, _)| (key, None)));
    let count = writes.len();
    if count > 0 {
        commits.submit(Batch { writes, ..Batch::default() }).await?;
    }
    Ok(count == ENTRIES_PER_TRIM)
}

async fn keep_trimming(pool: Pool, commits: Arc<Groups>, kept_for: Duration) {
    while !pool.is_closed() {
        tokio::time::sleep(TRIM_INTERVAL).await;
        // The Directory's jobs report a database that fails.
        while trim(&pool, &commits, kept_for).await.unwrap_or(false) {}
    }
}

impl Postgres {
    /// Connects only when it is first used.
    pub async fn open(url: &str, upkeep: Upkeep) -> Result<Self, EngineError> {
        let url = url.to_owned();
        let servers = off_loop(move || Servers::new(&url).map_err(EngineError::BadUrl)).await?;
        let pool = Pool::builder(servers).max_size(CONNECTIONS_MAX).runtime(Runtime::Tokio1);
        let pool = pool.wait_timeout(Some(PATIENCE)).build();
        let pool = pool.map_err(|error| EngineError::Failed(error.to_string()))?;

        let writer = pool.clone();
        let seen = Arc::<Mutex<Seen>>::default();
        let commits =
            Groups::start(1, GROUP_MAX, move |all| commit(writer.clone(), seen.clone(), all));
        let commits = Arc::new(commits);
        let stop = CancellationToken::new();
        let trimming =
            keep_trimming(pool.clone(), commits.clone(), upkeep.kept_for.max(KEPT_FOR_MIN));
        tokio::spawn(stop.clone().run_until_cancelled_owned(trimming));
        Ok(Self { pool, commits, _trimming: stop.drop_guard() })
    }
}

/// A connection that goes back to the pool only after a success. One that was left waiting, or
/// inside a transaction, is closed.
struct Session<'a> {
    pool: &'a Pool,
    connection: Option<Object<Servers>>,
}

impl<'a> Session<'a> {
    async fn of(pool: &'a Pool) -> Result<Self, EngineError> {
        match pool.get().await {
            Ok(connection) => Ok(Self { pool, connection: Some(connection) }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(PoolError::Timeout(_)) => Err(silent()),
            Err(other) => Err(EngineError::Failed(other.to_string())),
        }
    }

    async fn run<Ask, Answer>(
        mut self,
        ask: &Ask,
        transaction: Transaction<Ask, Answer>,
    ) -> Result<Answer, EngineError> {
        let connection = self.connection.as_mut().expect("it is taken only when the session ends");
        let error = match tokio::time::timeout(PATIENCE, retry(connection, ask, transaction)).await
        {
            Ok(Ok(answer)) => {
                self.connection = None;
                return Ok(answer);
            }
            Ok(Err(failure)) => engine_error(failure),
            Err(_) => {
                self.pool.manager().pass_over(connection.host);
                silent()
            }
        };
        // The idle ones lead to the same server, which may no longer be the primary.
        self.pool.retain(|_, _| false);
        Err(error)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        drop(self.connection.take().map(Object::take));
    }
}

async fn retry<Ask, Answer>(
    connection: &mut Connection,
    ask: &Ask,
    transaction: Transaction<Ask, Answer>,
) -> Result<Answer, Failure> {
    let mut tries = 0;
    loop {
        let attempt = async {
            let layout = match connection.layout {
                Some(layout) => layout,
                None => *connection.layout.insert(Layout::find(&connection.client).await?),
            };
            transaction(layout, &connection.client, ask).await
        };
        tries += 1;
        match attempt.await {
            Err(failure) if tries < TRIES_MAX && failure.is(&TRANSIENT) => {
                connection.layout.take_if(|_| failure.is(&[SqlState::UNDEFINED_COLUMN]));
            }
            outcome => return outcome,
        }
        connection.client.batch_execute("ROLLBACK").await?;
        let delay_ms = random_u64() % RETRY_DELAY_MS_MAX.min(1 << tries);
        tokio::time::sleep(Duration::from_millis(delay_ms)).await;
    }
}

fn silent() -> EngineError {
    EngineError::Failed(format!("PostgreSQL has not answered for {PATIENCE:?}"))
}

fn engine_error(failure: Failure) -> EngineError {
    match failure {
        _ if failure.is(&[SqlState::DISK_FULL]) => EngineError::NoSpace,
        Failure::Sql(error) => {
            EngineError::Failed(format!("PostgreSQL: {}", sql::describe(&error)))
        }
        Failure::Refused(error) => error,
        Failure::NotPrimary => EngineError::Failed("PostgreSQL is no longer the primary".into()),
    }
}

#[async_trait::async_trait]
impl Engine for Postgres {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(read(&self.pool, Read::Key(key)).await?.pop().map(|(_, value)| value))
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        read(&self.pool, Read::Range(range, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.commits.submit(batch).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn log(&self) -> Option<&dyn Logged> {
        Some(self)
    }

    async fn close(&self) {
        self.pool.close();
    }
}

#[async_trait::async_trait]
impl Logged for Postgres {
    async fn head(&self) -> Result<Position, EngineError> {
        let stored = self.get(entries::HEAD_KEY.to_vec()).await?;
        Ok(stored.and_then(|it| Position::from_bytes(&it)).unwrap_or(Position::START))
    }

    async fn rows(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.scan(range, limit).await
    }

    async fn entries_after(&self, mut after: Position) -> Result<Vec<Entry>, EngineError> {
        let range = entries::from(after.index.next());
        let rows = read(&self.pool, Read::Entries(range, ENTRIES_PER_READ)).await?;
        let next = |(key, value): Pair| {
            let (position, _) = entries::parse_key(&key)?;
            let entry = Entry::parse(value.into()).ok();
            let entry = entry.filter(|it| it.previous == after && it.position == position)?;
            after = position;
            Some(entry)
        };
        Ok(rows.into_iter().map_while(next).collect())
    }
}
