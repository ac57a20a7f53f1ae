//! PostgreSQL, for several Directories at once: one table, and plain SQL.
//!
//! Commits take one advisory lock, so they run in turn and need no retries for serialization.
//! Grouping makes up for that, and readers take no lock.

use std::ops::Range;
use std::time::Duration;

use deadpool_postgres::{Hook, HookError, Manager, Object, Pool, PoolError};
use hayloft_common::fault::with_causes;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Config, Error, Row};

use super::groups::{Groups, resolve, watched_keys};
use super::postgres_tls;
use super::{Batch, Engine, EngineError, Outcome, Pair};

const CONNECTIONS_MAX: usize = 16;
const GROUP_MAX: usize = 512;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(6);

/// The time-out frees the lock of a Directory that has frozen. A commit must wait for the disk,
/// and for a synchronous standby, whatever the server's default.
const SET_UP: &str = "
    SET idle_in_transaction_session_timeout = '2s';
    SET default_transaction_isolation = 'read committed';
    SET statement_timeout = '6s';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') NOT IN ('on', 'remote_apply')";
const HAS_TABLE: &str = "SELECT to_regclass('hayloft_metadata') IS NOT NULL";
/// The number spells "hayloft".
const BEGIN: &str = "BEGIN; SELECT pg_advisory_xact_lock(29380571716085364)";
const CREATE: &str =
    "CREATE TABLE IF NOT EXISTS hayloft_metadata (key bytea PRIMARY KEY, value bytea NOT NULL)";
const GET: &str = "SELECT key, value FROM hayloft_metadata WHERE key = ANY($1)";
const SCAN: &str =
    "SELECT key, value FROM hayloft_metadata WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
const WRITE: &str = "
    WITH writes AS (SELECT * FROM unnest($1::bytea[], $2::bytea[]) AS cells (key, value)),
    deleted AS (DELETE FROM hayloft_metadata WHERE key = ANY(ARRAY(SELECT key FROM writes WHERE value IS NULL)))
    INSERT INTO hayloft_metadata SELECT * FROM writes WHERE value IS NOT NULL
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";

pub struct Postgres {
    pool: Pool,
    commits: Groups,
}

impl Postgres {
    /// Connects only when it is first used.
    pub fn new(url: &str) -> Result<Self, EngineError> {
        let (url, tls) = postgres_tls::from_url(url).map_err(EngineError::BadUrl)?;
        let mut config: Config =
            url.parse().map_err(|error| EngineError::BadUrl(with_causes(&error)))?;
        // Of several hosts, only the primary will do: a standby's answers can be old.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT));
        if config.get_application_name().is_none() {
            config.application_name("hayloft");
        }
        let set_up = Hook::async_fn(|client, _| {
            Box::pin(async move { set_up(client).await.map_err(HookError::Backend) })
        });
        let pool =
            Pool::builder(Manager::new(config, tls)).max_size(CONNECTIONS_MAX).post_create(set_up);
        let pool = pool.build().map_err(|error| EngineError::Failed(error.to_string()))?;

        let writer = pool.clone();
        let commits = Groups::start(1, GROUP_MAX, move |batches| {
            let pool = writer.clone();
            async move {
                let session = Session::of(&pool).await?;
                let outcome = within_patience(commit(session.client(), &batches)).await;
                session.end(&pool, outcome)
            }
        });
        Ok(Self { pool, commits })
    }

    /// Tries twice, since the first connection may have died in the pool.
    async fn read(
        &self,
        query: &str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Pair>, EngineError> {
        let attempt = async || {
            let session = Session::of(&self.pool).await?;
            let outcome = within_patience(select(session.client(), query, values)).await;
            session.end(&self.pool, outcome)
        };
        match attempt().await {
            Err(_) => attempt().await,
            outcome => outcome,
        }
    }
}

/// A connection that goes back to the pool only after a success. One that was left waiting, or
/// inside a transaction, is closed.
struct Session(Option<Object>);

impl Session {
    async fn of(pool: &Pool) -> Result<Self, EngineError> {
        let client = tokio::time::timeout(PATIENCE, pool.get()).await.map_err(|_| silent())?;
        let unreachable = |error: PoolError| match error {
            PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error)) => {
                engine_error(&error)
            }
            other => EngineError::Failed(other.to_string()),
        };
        client.map(|client| Self(Some(client))).map_err(unreachable)
    }

    fn client(&self) -> &Object {
        self.0.as_ref().expect("it is taken only when the session ends")
    }

    fn end<T>(mut self, pool: &Pool, outcome: Result<T, EngineError>) -> Result<T, EngineError> {
        if outcome.is_ok() {
            self.0 = None;
        } else {
            // The idle ones lead to the same server, which may no longer be the primary.
            pool.retain(|_, _| false);
        }
        outcome
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

fn silent() -> EngineError {
    EngineError::Failed(format!("PostgreSQL has not answered for {PATIENCE:?}"))
}

/// Leaves out the server's detail, which can quote a row and so a cookie.
fn engine_error(error: &Error) -> EngineError {
    match error.as_db_error() {
        Some(error) if *error.code() == SqlState::DISK_FULL => EngineError::NoSpace,
        Some(error) => EngineError::Failed(format!("PostgreSQL says: {}", error.message())),
        None => EngineError::Failed(format!("PostgreSQL: {}", with_causes(error))),
    }
}

async fn within_patience<T>(
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, EngineError> {
    tokio::time::timeout(PATIENCE, work)
        .await
        .map_err(|_| silent())?
        .map_err(|it| engine_error(&it))
}

async fn set_up(client: &tokio_postgres::Client) -> Result<(), Error> {
    client.batch_execute(SET_UP).await?;
    if !client.query_one(HAS_TABLE, &[]).await?.try_get::<_, bool>(0)? {
        client.batch_execute(&format!("{BEGIN}; {CREATE}; COMMIT")).await?;
    }
    Ok(())
}

async fn select(
    client: &Object,
    query: &str,
    values: &[&(dyn ToSql + Sync)],
) -> Result<Vec<Pair>, Error> {
    let rows = client.query(&client.prepare_cached(query).await?, values).await?;
    rows.iter().map(|row: &Row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

async fn commit(client: &Object, batches: &[Batch]) -> Result<Vec<Outcome>, Error> {
    client.batch_execute(BEGIN).await?;
    let watched: Vec<&[u8]> = watched_keys(batches).collect();
    let stored = select(client, GET, &[&watched]).await?.into_iter().collect();
    let (outcomes, writes) = resolve(batches, &stored);
    let (keys, values): (Vec<&[u8]>, Vec<Option<&[u8]>>) = writes.into_iter().unzip();
    client.execute(&client.prepare_cached(WRITE).await?, &[&keys, &values]).await?;
    client.batch_execute("COMMIT").await?;
    Ok(outcomes)
}

#[async_trait::async_trait]
impl Engine for Postgres {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.read(GET, &[&vec![key]]).await?.pop().map(|(_, value)| value))
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.read(SCAN, &[&range.start, &range.end, &i64::try_from(limit).unwrap_or(i64::MAX)])
            .await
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
