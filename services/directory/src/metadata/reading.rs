//! Reads all of an engine that has a log, while commits go on.
//!
//! The rows are read a page at a time, and the entries that were committed meanwhile follow them. So it
//! is exact, and holds no transaction open, which would keep the database from using its room again.

use hayloft_common::model::position::Position;
use hayloft_log::{Change, Entry};

use super::{EngineError, Logged, Pair, schema};

const PAGE_PAIRS: usize = 4000;

enum Stage {
    /// From this key on.
    Rows(Vec<u8>),
    /// Up to this position.
    Entries(Position),
}

/// Applied in order, they give the rows as of [`Reading::reached`].
pub enum Page {
    Rows(Vec<Pair>),
    Entries(Vec<Entry>),
}

impl Page {
    pub fn changes(&self) -> Vec<Change<'_>> {
        match self {
            Self::Rows(rows) => {
                rows.iter().map(|(key, value)| (&key[..], Some(&value[..]))).collect()
            }
            Self::Entries(entries) => entries.iter().flat_map(Entry::changes).collect(),
        }
    }
}

pub struct Reading {
    stage: Stage,
    /// Every entry up to here is in the pages so far.
    pub reached: Position,
}

impl Reading {
    pub async fn begin(log: &dyn Logged) -> Result<Self, EngineError> {
        Ok(Self { stage: Stage::Rows(Vec::new()), reached: log.head().await? })
    }

    /// `None` after the last.
    pub async fn next_page(&mut self, log: &dyn Logged) -> Result<Option<Page>, EngineError> {
        match &self.stage {
            Stage::Rows(start) => self.read_rows(log, start.clone()).await.map(Some),
            &Stage::Entries(end) if self.reached == end => Ok(None),
            &Stage::Entries(end) => self.read_entries(log, end).await.map(Some),
        }
    }

    async fn read_rows(&mut self, log: &dyn Logged, start: Vec<u8>) -> Result<Page, EngineError> {
        let mut rows = log.rows(start..schema::everything().end, PAGE_PAIRS).await?;
        self.stage = match rows.get(PAGE_PAIRS - 1) {
            Some((last, _)) => Stage::Rows(schema::after(last.clone())),
            None => Stage::Entries(log.head().await?),
        };
        rows.retain(|(key, _)| !schema::is_sign_of_life(key));
        Ok(Page::Rows(rows))
    }

    async fn read_entries(&mut self, log: &dyn Logged, end: Position) -> Result<Page, EngineError> {
        let mut entries = log.entries_after(self.reached).await?;
        entries.retain(|entry| entry.position.index <= end.index);
        let gone = || EngineError::Failed("the log has moved away from a snapshot's start".into());
        self.reached = entries.last().ok_or_else(gone)?.position;
        Ok(Page::Entries(entries))
    }
}
