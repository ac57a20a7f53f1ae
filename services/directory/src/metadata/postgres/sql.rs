//! The table, and the transactions on it.
//!
//! - Nothing outlasts a transaction: no setting, lock or prepared statement. A pooler may give the
//!   next one to another server process, or to another server.
//! - Commits run in turn, since each first writes the same row. An engine that gives a snapshot in
//!   place of the wait must fail one of two such writers, which is then tried again.
//! - On a table that 0.1.0 made, Directories of 0.2.0 take turns by an advisory lock, and heed no other.
//!   So the name of the table's second column says which lock is in use, and every statement has that
//!   name in it. Whoever has the wrong lock can neither read nor write.
//! - Statements that are joined go out in order, in one round trip. The first error is the cause.

use std::collections::BTreeMap;
use std::ops::Range;

use futures_util::TryFutureExt;
use hayloft_common::model::fault::with_causes;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::position::Position;
use hayloft_log::Changes;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use super::entries::{self, HEAD_KEY, Seen};
use crate::metadata::groups::{resolve, watched_keys};
use crate::metadata::{Batch, EngineError, Outcome, Pair, schema};

/// The row that commits write first. It sorts after every key of the schema.
const LOCK_KEY: &[u8] = &[0xff];
const CREATE: &str =
    "CREATE TABLE IF NOT EXISTS hayloft_metadata (key bytea PRIMARY KEY, contents bytea NOT NULL)";
const BEGIN_READ: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL statement_timeout = '6s';
    SHOW transaction_read_only";
/// The idle time-out frees the lock of a Directory that has frozen. A commit must wait for the
/// disk, and for a synchronous standby, whatever the server's setting is or becomes meanwhile.
const BEGIN_WRITE: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL statement_timeout = '6s';
    SET LOCAL idle_in_transaction_session_timeout = '2s';
    SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit')
        WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)";
/// The number spells "hayloft".
const LEGACY_LOCK: &str = "SELECT pg_advisory_xact_lock(29380571716085364)";
const DELETE: &str = "DELETE FROM hayloft_metadata WHERE key = ANY($1)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Current,
    /// Made by 0.1.0.
    Legacy,
}

pub enum Read {
    Key(Vec<u8>),
    Range(Range<Vec<u8>>, usize),
    /// Likewise, among the rows of the log.
    Entries(Range<Vec<u8>>, usize),
    /// Likewise, with no values.
    EntryKeys(Range<Vec<u8>>, usize),
}

pub struct Commit {
    pub batches: Vec<Batch>,
    pub seen: Seen,
}

pub struct Committed {
    /// Missing if the database has been found to lack commits. None of the batches is then applied.
    pub outcomes: Option<Vec<Outcome>>,
    pub seen: Seen,
}

pub enum Failure {
    Sql(Error),
    NotPrimary,
    Refused(EngineError),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Sql(error)
    }
}

impl Failure {
    pub fn is(&self, codes: &[SqlState]) -> bool {
        matches!(self, Self::Sql(error) if error.code().is_some_and(|it| codes.contains(it)))
    }
}

/// Leaves out the server's detail, which can quote a row and so a cookie.
pub fn describe(error: &Error) -> String {
    error.as_db_error().map_or_else(|| with_causes(error), |it| it.message().to_owned())
}

async fn select(
    client: &Client,
    query: String,
    values: &[(&(dyn ToSql + Sync), Type)],
) -> Result<Vec<Pair>, Error> {
    let rows = client.query_typed(&query, values).await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

impl Layout {
    /// Makes the table if there is none.
    pub async fn find(client: &Client) -> Result<Self, Failure> {
        let look = || {
            let query = "BEGIN; SET LOCAL statement_timeout = '6s';
                SELECT * FROM hayloft_metadata LIMIT 0; COMMIT";
            client.simple_query(query).err_into::<Failure>()
        };
        let messages = match look().await {
            Err(failure) if failure.is(&[SqlState::UNDEFINED_TABLE]) => {
                client.batch_execute("ROLLBACK").await?;
                // It fails if another Directory is making it too, and then the table is there.
                let created = client.batch_execute(CREATE).await;
                look().await.map_err(|failure| created.err().map_or(failure, Failure::Sql))?
            }
            looked => looked?,
        };
        let is_legacy = messages.iter().any(|message| {
            matches!(message, SimpleQueryMessage::RowDescription(columns)
                if columns.iter().any(|it| it.name() == Self::Legacy.column()))
        });
        Ok(if is_legacy { Self::Legacy } else { Self::Current })
    }

    fn column(self) -> &'static str {
        match self {
            Self::Current => "contents",
            Self::Legacy => "value",
        }
    }

    async fn get(self, client: &Client, keys: &[&[u8]]) -> Result<Vec<Pair>, Error> {
        let query =
            format!("SELECT key, {} FROM hayloft_metadata WHERE key = ANY($1)", self.column());
        select(client, query, &[(&keys, Type::BYTEA_ARRAY)]).await
    }

    /// `value` is an expression.
    async fn scan(
        self,
        client: &Client,
        value: &str,
        range: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Pair>, Error> {
        let query = format!(
            "SELECT key, {value} FROM hayloft_metadata WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3"
        );
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let Range { start, end } = range;
        select(client, query, &[(&start, Type::BYTEA), (&end, Type::BYTEA), (&limit, Type::INT8)])
            .await
    }

    async fn scan_keys(
        self,
        client: &Client,
        range: &Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>, Error> {
        let nothing = format!("substring({} for 0)", self.column());
        self.scan(client, &nothing, &range.start[..]..&range.end, limit).await
    }

    async fn put(self, client: &Client, keys: &[&[u8]], values: &[&[u8]]) -> Result<(), Error> {
        let query = format!(
            "INSERT INTO hayloft_metadata (key, {0}) SELECT * FROM unnest($1::bytea[], $2::bytea[])
            ON CONFLICT (key) DO UPDATE SET {0} = excluded.{0}",
            self.column()
        );
        let values = [&keys, &values].map(|it| (it as &(dyn ToSql + Sync), Type::BYTEA_ARRAY));
        client.execute_typed(&query, &values).await.map(drop)
    }

    pub async fn read(self, client: &Client, read: &Read) -> Result<Vec<Pair>, Failure> {
        let rows = async {
            match read {
                Read::Key(key) => self.get(client, &[key]).await,
                Read::Range(range, limit) => {
                    let end = LOCK_KEY.min(&range.end);
                    self.scan(client, self.column(), &range.start[..]..end, *limit).await
                }
                Read::Entries(range, limit) => {
                    self.scan(client, self.column(), &range.start[..]..&range.end, *limit).await
                }
                Read::EntryKeys(range, limit) => self.scan_keys(client, range, *limit).await,
            }
        };
        let begin = client.simple_query(BEGIN_READ);
        let end = client.batch_execute("COMMIT");
        let (begun, rows, ended) = tokio::join!(biased; begin, rows, end);
        let begun = begun?;
        let rows = rows?;
        let () = ended?;
        let is_standby = begun
            .iter()
            .any(|it| matches!(it, SimpleQueryMessage::Row(row) if row.get(0) == Some("on")));
        if is_standby { Err(Failure::NotPrimary) } else { Ok(rows) }
    }

    pub async fn commit(self, client: &Client, commit: &Commit) -> Result<Committed, Failure> {
        let Commit { ref batches, seen } = *commit;
        let lock = async {
            match self {
                // A new value, since an engine may skip a write that changes nothing.
                Self::Current => {
                    self.put(client, &[LOCK_KEY], &[&random_u64().to_be_bytes()]).await
                }
                Self::Legacy => client.batch_execute(LEGACY_LOCK).await,
            }
        };
        let format_key = schema::format();
        let watched =
            Vec::from_iter(watched_keys(batches).into_iter().chain([HEAD_KEY, &format_key]));
        let last_seen = entries::at(seen.head.unwrap_or_default().index);
        let (begun, locked, stored, there) = tokio::join!(biased;
            client.batch_execute(BEGIN_WRITE),
            lock,
            self.get(client, &watched),
            self.scan_keys(client, &last_seen, 1),
        );
        let stored = BTreeMap::from_iter(begun.and(locked).and(stored)?);
        let there = there?.pop().and_then(|(key, _)| Some(entries::parse_key(&key)?.0));
        let head = stored.get(HEAD_KEY).and_then(|it| Position::from_bytes(it));
        let (outcomes, mut writes) = if seen.is_lost_by(head, there) {
            (None, entries::loss())
        } else {
            let (outcomes, writes) = resolve(batches.clone(), &stored);
            (Some(outcomes), writes)
        };
        let begins_term = !seen.has_written || outcomes.is_none();
        let format = stored.get(&format_key).map(Vec::as_slice);
        let written =
            entries::number(&mut writes, head, format, begins_term).map_err(Failure::Refused)?;
        let seen =
            Seen { head: written.or(head), has_written: seen.has_written || written.is_some() };
        match writes.is_empty() {
            true => client.batch_execute("ROLLBACK").await?,
            false => self.write_and_commit(client, &writes).await?,
        }
        Ok(Committed { outcomes, seen })
    }

    async fn write_and_commit(self, client: &Client, writes: &Changes) -> Result<(), Error> {
        let deleted: Vec<&[u8]> =
            writes.iter().filter(|it| it.1.is_none()).map(|it| &it.0[..]).collect();
        let (keys, values): (Vec<&[u8]>, Vec<&[u8]>) =
            writes.iter().filter_map(|(key, value)| Some((&key[..], value.as_deref()?))).unzip();
        let delete = async { client.execute_typed(DELETE, &[(&deleted, Type::BYTEA_ARRAY)]).await };
        let (deleted, put) = tokio::join!(biased; delete, self.put(client, &keys, &values));
        deleted.and(put)?;
        client.batch_execute("COMMIT").await
    }
}
