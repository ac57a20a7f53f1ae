//! Makes a snapshot of any engine that has a log, while commits go on.
//!
//! The rows are read a page at a time, and the entries that were committed meanwhile follow them. So it
//! is exact, and holds no transaction open, which would keep the database from using its room again.

use std::collections::VecDeque;

use bytes::Bytes;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::Position;
use hayloft_common::model::units::MIB;
use hayloft_log::{Change, SnapshotEncoder};

use super::{EngineError, Logged, schema};

const PAGE_PAIRS: usize = 4000;
const BLOCK_BYTES: usize = MIB as usize;

enum Stage {
    /// From this key on.
    Rows(Vec<u8>),
    /// Up to this position.
    Entries(Position),
}

pub struct SnapshotMaker {
    /// Missing once it has given the last block.
    encoder: Option<SnapshotEncoder>,
    stage: Stage,
    /// Every entry up to here is in the blocks so far.
    reached: Position,
    blocks: VecDeque<Bytes>,
}

impl SnapshotMaker {
    pub async fn begin(log: &dyn Logged, cluster: ClusterId) -> Result<Self, EngineError> {
        let reached = log.head().await?;
        let (encoder, header) = SnapshotEncoder::begin(cluster, reached);
        let stage = Stage::Rows(Vec::new());
        Ok(Self { encoder: Some(encoder), stage, reached, blocks: [header].into() })
    }

    /// About a megabyte. `None` after the last.
    pub async fn next_part(&mut self, log: &dyn Logged) -> Result<Option<Bytes>, EngineError> {
        while self.blocks.is_empty() && self.encoder.is_some() {
            match &self.stage {
                Stage::Rows(start) => self.read_rows(log, start.clone()).await?,
                &Stage::Entries(end) => self.read_entries(log, end).await?,
            }
        }
        Ok(self.blocks.pop_front())
    }

    async fn read_rows(&mut self, log: &dyn Logged, start: Vec<u8>) -> Result<(), EngineError> {
        let page = log.rows(start..schema::everything().end, PAGE_PAIRS).await?;
        let lasting = page.iter().filter(|(key, _)| !schema::is_sign_of_life(key));
        self.add(lasting.map(|(key, value)| (&key[..], Some(&value[..]))));
        self.stage = match page.get(PAGE_PAIRS - 1) {
            Some((last, _)) => Stage::Rows(schema::after(last.clone())),
            None => Stage::Entries(log.head().await?),
        };
        Ok(())
    }

    async fn read_entries(&mut self, log: &dyn Logged, end: Position) -> Result<(), EngineError> {
        if self.reached == end {
            self.blocks.extend(self.encoder.take().map(|encoder| encoder.end(end)));
            return Ok(());
        }
        let mut entries = log.entries_after(self.reached).await?;
        entries.retain(|entry| entry.position.index <= end.index);
        let gone = || EngineError::Failed("the log has moved away from a snapshot's start".into());
        self.reached = entries.last().ok_or_else(gone)?.position;
        self.add(entries.iter().flat_map(|entry| entry.changes()));
        Ok(())
    }

    fn add<'a>(&mut self, changes: impl Iterator<Item = Change<'a>>) {
        let encoder = self.encoder.as_mut().expect("nothing follows the last block");
        let mut changes = changes.peekable();
        while changes.peek().is_some() {
            let mut bytes = 0;
            let block = std::iter::from_fn(|| {
                let (key, value) = changes.next_if(|_| bytes < BLOCK_BYTES)?;
                bytes += key.len() + value.map_or(0, <[u8]>::len);
                Some((key, value))
            });
            self.blocks.push_back(encoder.changes(block));
        }
    }
}
