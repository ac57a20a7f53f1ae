//! How far one of 0.2.0's copies of the database had come, by the rows that it kept about itself.
//!
//! Its terms were stretches of commits that went to one set of copies.

use crate::metadata::history::Standing;
use crate::metadata::{EngineError, Logged, schema};

const STAMP: u8 = b's';
const TERMS: u8 = b't';
const JOINING: u8 = b'j';

/// A copy that has this row was never filled.
pub fn joining_key() -> Vec<u8> {
    vec![schema::ABOUT_COPY, JOINING]
}

#[derive(Debug, Default)]
pub struct Progress {
    /// How many commits it has.
    pub sequence: u64,
    /// Empty in a database that never had a copy.
    terms: Vec<u64>,
}

impl Progress {
    pub async fn of(database: &dyn Logged) -> Result<Self, EngineError> {
        let mut progress = Self::default();
        let unreadable = |_| EngineError::Failed("its rows about its copies are damaged".into());
        for (key, value) in database.rows(schema::under(vec![schema::ABOUT_COPY]), 8).await? {
            match key[1..] {
                [STAMP] => {
                    let stamp: (u64, Vec<Vec<u8>>) = schema::decode(&value).map_err(unreadable)?;
                    progress.sequence = stamp.0;
                }
                [TERMS] => progress.terms = schema::decode(&value).map_err(unreadable)?,
                _ => {}
            }
        }
        Ok(progress)
    }

    /// Only a copy in the same term is known to have nothing more, since no term's end was recorded.
    pub fn standing_of(&self, other: &Self) -> Standing {
        match other.terms.last() {
            Some(term) if self.terms.last() == Some(term) && other.sequence <= self.sequence => {
                Standing::Past
            }
            Some(term) if !self.terms.contains(term) => Standing::Apart,
            _ => Standing::Spent,
        }
    }

    pub fn shares_a_past_with(&self, other: &Self) -> bool {
        other.terms.iter().any(|term| self.terms.contains(term))
    }
}
