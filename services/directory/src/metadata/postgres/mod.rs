//! PostgreSQL, for several Directories at once: a pool of connections, time limits and retries.

mod options;
mod passwords;
mod servers;
mod sql;
mod tls;

use std::ops::Range;
use std::time::Duration;

use deadpool::Runtime;
use deadpool::managed::{Object, PoolError};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hayloft_common::model::ids::random_u64;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use self::servers::{Connection, Servers};
use self::sql::{Failure, Layout, Read};
use super::groups::Groups;
use super::{Batch, Engine, EngineError, Outcome, Pair, off_loop};

const CONNECTIONS_MAX: usize = 16;
const GROUP_MAX: usize = 512;
const PATIENCE: Duration = Duration::from_secs(6);
const TRIES_MAX: u32 = 32;
const RETRY_DELAY_MS_MAX: u64 = 200;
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
    commits: Groups,
}

impl Postgres {
    /// Connects only when it is first used.
    pub async fn open(url: &str) -> Result<Self, EngineError> {
        let url = url.to_owned();
        let servers = off_loop(move || Servers::new(&url).map_err(EngineError::BadUrl)).await?;
        let pool = Pool::builder(servers).max_size(CONNECTIONS_MAX).runtime(Runtime::Tokio1);
        let pool = pool.wait_timeout(Some(PATIENCE)).build();
        let pool = pool.map_err(|error| EngineError::Failed(error.to_string()))?;

        let writer = pool.clone();
        let commits = Groups::start(1, GROUP_MAX, move |batches| {
            let pool = writer.clone();
            async move {
                let session = Session::of(&pool).await?;
                session
                    .run(&batches, |layout, client, all| layout.commit(client, all).boxed())
                    .await
            }
        });
        Ok(Self { pool, commits })
    }

    /// Tries twice, since the first connection may have died in the pool.
    async fn read(&self, read: Read) -> Result<Vec<Pair>, EngineError> {
        let run: Transaction<Read, _> = |layout, client, read| layout.read(client, read).boxed();
        match Session::of(&self.pool).await?.run(&read, run).await {
            Err(_) => Session::of(&self.pool).await?.run(&read, run).await,
            outcome => outcome,
        }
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
        Failure::NotPrimary => EngineError::Failed("PostgreSQL is no longer the primary".into()),
    }
}

#[async_trait::async_trait]
impl Engine for Postgres {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.read(Read::Key(key)).await?.pop().map(|(_, value)| value))
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.read(Read::Range(range, limit)).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.commits.submit(batch).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn close(&self) {
        self.pool.close();
    }
}
