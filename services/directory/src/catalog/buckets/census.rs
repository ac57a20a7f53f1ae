//! Adds the rows that `photos` had before there was one catalog to its usage, without rewriting them.
//!
//! Invariant: an old row is in the usage if the census has passed its key, and any other row always is.
//! No old row is written once the census has begun.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::s3::{ObjectKey, Usage};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use serde::{Deserialize, Serialize};

use super::current::{self, Current};
use super::keys::{CENSUS, Table};
use super::rows::{Rows, encode};
use super::usage;
use crate::metadata::{Batch, schema};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    /// Every key up to this one has been passed.
    Past(String),
    Done,
}

/// If it has not, `batch` is made to depend on that.
pub async fn has_passed(rows: &Rows, batch: &mut Batch, key: &ObjectKey) -> Result<bool, Fault> {
    let mut watching = Batch::default();
    let has_passed = match rows.watch(&mut watching, vec![CENSUS]).await? {
        None => false,
        Some(Progress::Past(last)) => key.as_str() <= &*last,
        Some(Progress::Done) => true,
    };
    if !has_passed {
        batch.conditions.append(&mut watching.conditions);
    }
    Ok(has_passed)
}

pub struct Census(pub(super) Rows);

impl Census {
    /// Counts a page, unless one of its rows changes meanwhile. Returns where it stood before.
    pub async fn advance(&self) -> Result<Progress, Fault> {
        let mut batch = Batch::default();
        let before = self.0.watch(&mut batch, vec![CENSUS]).await?;
        let before = before.unwrap_or(Progress::Past(String::new()));
        let Progress::Past(last) = &before else { return Ok(before) };
        if !self.0.has_one_catalog(&mut batch).await? {
            return Ok(before);
        }
        let table = Table::current(BucketId::PHOTOS);
        let range = table.after(last)..schema::under(table.prefix("")).end;
        let page = self.0.engine.scan(range, PAGE_ROWS_MAX).await?;
        let after = match page.get(PAGE_ROWS_MAX - 1) {
            Some((entry, _)) => Progress::Past(table.key_of(entry)?),
            None => Progress::Done,
        };
        let mut found = Usage::default();
        for (entry, value) in page.into_iter().filter(|(_, value)| current::is_old(value)) {
            found += usage::of(&Current::decode(&value)?.row);
            batch.expect(entry, Some(value));
        }
        usage::record(&mut batch, BucketId::PHOTOS, found);
        batch.put(vec![CENSUS], encode(&after));
        self.0.commit(batch).await?;
        Ok(before)
    }
}
