//! Where the Directory keeps its state: an ordered map of bytes with conditional, atomic commits.

#[cfg(test)]
mod conformance;
mod redb;

use std::path::PathBuf;

use hayloft_common::fault::{Code, Fault};

pub use self::redb::Redb;

pub type Pair = (Vec<u8>, Vec<u8>);

#[async_trait::async_trait]
pub trait Engine: Send + Sync {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError>;
    /// Up to `limit` pairs with keys in `range`, in byte order, from one moment.
    async fn scan(
        &self,
        range: std::ops::Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>, EngineError>;
    /// Applies all of the batch, durably, if all its conditions hold; otherwise none of it.
    /// After an error it may or may not have been applied.
    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError>;
    /// Lets the next start skip recovery. Later calls fail.
    async fn close(&self);
}

/// A key, and its value or none.
pub type Cell = (Vec<u8>, Option<Vec<u8>>);

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub conditions: Vec<Cell>,
    pub writes: Vec<Cell>,
}

impl Batch {
    pub fn expect(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> &mut Self {
        self.conditions.push((key, value));
        self
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> &mut Self {
        self.writes.push((key, Some(value)));
        self
    }

    pub fn delete(&mut self, key: Vec<u8>) -> &mut Self {
        self.writes.push((key, None));
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Conflict,
}

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    #[error("the data folder {0} is in use by another Hayloft; stop that one, or choose another")]
    InUse(PathBuf),
    #[error("the Directory's disk is full; purge photos or make room on it")]
    NoSpace,
    #[error("the Directory has too many commits waiting; try again shortly")]
    Overloaded,
    #[error("the Directory's database failed: {0}")]
    Failed(String),
}

impl From<EngineError> for Fault {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::NoSpace => Code::NoSpace,
            EngineError::Overloaded => Code::Overloaded,
            EngineError::InUse(_) | EngineError::Failed(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}
