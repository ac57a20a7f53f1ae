//! The rows that a backup copies as they are: every table but those that name a needle or a Store.
//!
//! So a new table is in each backup, unless it is listed here.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::random_u64;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;

use crate::catalog::buckets::TABLES_OF_BUCKETS;
use crate::metadata::schema::{self, LOST, OWNERS, QUEUE, STORES, VOLUMES};
use crate::metadata::{Batch, Engine, Pair};

/// A backup has its own map, and takes each version together with its bytes.
fn is_left_out(table: u8) -> bool {
    let own_rows = [schema::cluster(), schema::format(), schema::credentials()];
    own_rows.iter().any(|key| *key == [table])
        || schema::is_local(&[table])
        || [STORES, VOLUMES, OWNERS, QUEUE, LOST, schema::row("")[0]].contains(&table)
        || TABLES_OF_BUCKETS.contains(&table)
}

/// Some from `start` on, and none only if there are no more.
pub async fn page(engine: &dyn Engine, start: Vec<u8>) -> Result<Vec<Pair>, Fault> {
    let mut range = start..schema::everything().end;
    while let Some((key, _)) = engine.scan(range.clone(), 1).await?.pop() {
        let table = schema::under(key[..1].to_vec());
        if !is_left_out(key[0]) {
            return Ok(engine.scan(key..table.end, PAGE_ROWS_MAX).await?);
        }
        range.start = table.end;
    }
    Ok(Vec::new())
}

pub async fn import(engine: &dyn Engine, rows: Vec<Pair>) -> Result<(), Fault> {
    let mut batch = Batch::default();
    for (key, value) in rows {
        if key.first().is_none_or(|&table| is_left_out(table)) {
            return Err(schema::unreadable());
        }
        batch.put(key, value);
    }
    batch.put(schema::credentials(), schema::encode(&random_u64()));
    Ok(engine.commit(batch).await.map(drop)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::Redb;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_table_that_nothing_names_is_copied_and_the_catalog_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Redb::open(folder.path()).await.unwrap();
        let mut batch = Batch::default();
        for key in ["B1", "Z1", "Z2", "k1", "o1", "t1", "v1"] {
            batch.put(key.into(), Vec::new());
        }
        engine.commit(batch).await.unwrap();
        let mut keys: Vec<Vec<u8>> = Vec::new();
        let start_after = |keys: &[Vec<u8>]| keys.last().cloned().map(schema::after);
        while let rows @ [_, ..] =
            &page(&engine, start_after(&keys).unwrap_or_default()).await.unwrap()[..]
        {
            keys.extend(rows.iter().map(|(key, _)| key.clone()));
        }
        assert_eq!(keys, [b"Z1", b"Z2", b"t1"]);
    }
}
