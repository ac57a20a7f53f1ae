//! When some rows last changed, so that a merge can tell which side has changed them.
//!
//! A stamp outlasts its row, and so a revocation is kept for good. Only the embedded engine can fork,
//! and so only it gives a stamp a value: the index of the entry that wrote it.

use hayloft_common::model::position::Index;
use hayloft_log::Changes;

use super::{Batch, Engine, EngineError, schema};

/// `subject` is a row's key, or names a part of a row.
pub fn key_of(subject: &[u8]) -> Vec<u8> {
    [&[schema::STAMPS], subject].concat()
}

pub fn note_change(batch: &mut Batch, subject: &[u8]) {
    batch.put(key_of(subject), Vec::new());
}

pub(super) fn fill_in(changes: &mut Changes, index: Index) {
    let stamps = changes.range_mut(schema::under(vec![schema::STAMPS]));
    for value in stamps.filter_map(|(_, value)| value.as_mut()) {
        *value = index.0.to_be_bytes().into();
    }
}

fn is_after(stamp: &[u8], since: Index) -> bool {
    stamp.first_chunk().is_some_and(|&index| Index(u64::from_be_bytes(index)) > since)
}

pub async fn has_changed(
    engine: &dyn Engine,
    subject: &[u8],
    since: Index,
) -> Result<bool, EngineError> {
    Ok(engine.get(key_of(subject)).await?.is_some_and(|stamp| is_after(&stamp, since)))
}

/// Looks at up to `limit` stamps from that of `first`, among the subjects of its table. Returns those that
/// have changed, and the subject to go on from.
pub async fn changed_page(
    engine: &dyn Engine,
    first: &[u8],
    since: Index,
    limit: usize,
) -> Result<(Vec<Vec<u8>>, Option<Vec<u8>>), EngineError> {
    let range = key_of(first)..schema::under(key_of(&first[..1])).end;
    let page = engine.scan(range, limit).await?;
    let next = page.get(limit - 1).map(|(last, _)| schema::after(last[1..].to_vec()));
    let changed = page.into_iter().filter(|(_, stamp)| is_after(stamp, since));
    Ok((changed.map(|(key, _)| key[1..].to_vec()).collect(), next))
}

/// Notes as changed here what a fork has changed, even where the two agree. A third copy may not.
pub async fn carry_over(ours: &dyn Engine, subjects: &[Vec<u8>]) -> Result<(), EngineError> {
    let mut batch = Batch::default();
    for subject in subjects {
        note_change(&mut batch, subject);
    }
    ours.commit(batch).await.map(drop)
}

/// The keys in a table that is small enough to hold in memory.
pub async fn changed_in(
    engine: &dyn Engine,
    table: u8,
    since: Index,
) -> Result<Vec<Vec<u8>>, EngineError> {
    Ok(changed_page(engine, &[table], since, usize::MAX).await?.0)
}
