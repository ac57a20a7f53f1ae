//! Makes a snapshot of any engine that has a log, while commits go on.

use std::collections::VecDeque;

use bytes::Bytes;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::units::MIB;
use hayloft_log::{Change, SnapshotEncoder};

use super::reading::Reading;
use super::{EngineError, Logged};

const BLOCK_BYTES: usize = MIB as usize;

pub struct SnapshotMaker {
    /// Missing once it has given the last block.
    encoder: Option<SnapshotEncoder>,
    reading: Reading,
    blocks: VecDeque<Bytes>,
}

impl SnapshotMaker {
    pub async fn begin(log: &dyn Logged, cluster: ClusterId) -> Result<Self, EngineError> {
        let reading = Reading::begin(log).await?;
        let (encoder, header) = SnapshotEncoder::begin(cluster, reading.reached);
        Ok(Self { encoder: Some(encoder), reading, blocks: [header].into() })
    }

    /// About a megabyte. `None` after the last.
    pub async fn next_part(&mut self, log: &dyn Logged) -> Result<Option<Bytes>, EngineError> {
        while self.blocks.is_empty() && self.encoder.is_some() {
            match self.reading.next_page(log).await? {
                Some(page) => self.add(page.changes().into_iter()),
                None => {
                    self.blocks.extend(self.encoder.take().map(|it| it.end(self.reading.reached)))
                }
            }
        }
        Ok(self.blocks.pop_front())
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
