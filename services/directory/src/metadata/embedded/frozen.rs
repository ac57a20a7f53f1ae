//! One database as an engine that takes no commit, so that the catalog can read a fork as it reads its own.

use std::ops::Range;
use std::sync::Arc;

use super::database::Database;
use crate::metadata::{Batch, Engine, EngineError, Logged, Outcome, Pair};

pub struct Frozen(pub Arc<Database>);

#[async_trait::async_trait]
impl Engine for Frozen {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        self.0.clone().reading(move |database| database.get(&key)).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.0.rows(range, limit).await
    }

    async fn commit(&self, _: Batch) -> Result<Outcome, EngineError> {
        Err(EngineError::Failed("a copy that has forked is only read".into()))
    }

    fn log(&self) -> Option<&dyn Logged> {
        Some(&self.0)
    }

    /// Its home's tender closes the database.
    async fn close(&self) {}
}
