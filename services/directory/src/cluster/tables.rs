//! Small tables of JSON rows, of which a Directory holds the whole in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use hayloft_common::model::fault::Fault;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::metadata::schema::{decode_json, encode_json};
use crate::metadata::{Batch, Engine, stamps};

pub fn write_table<Id: Ord, Row: PartialEq + Serialize>(
    batch: &mut Batch,
    before: &BTreeMap<Id, Row>,
    after: &BTreeMap<Id, Row>,
    key: fn(&Id) -> Vec<u8>,
) {
    for (id, row) in after.iter().filter(|&(id, row)| before.get(id) != Some(row)) {
        stamps::note_change(batch.put(key(id), encode_json(row)), &key(id));
    }
    for id in before.keys().filter(|id| !after.contains_key(id)) {
        stamps::note_change(batch.delete(key(id)), &key(id));
    }
}

pub async fn read_table<Id: Ord, Row: DeserializeOwned>(
    engine: &dyn Engine,
    range: Range<Vec<u8>>,
    id_of: fn(&Row) -> Id,
) -> Result<BTreeMap<Id, Row>, Fault> {
    let pairs = engine.scan(range, usize::MAX).await?;
    pairs.iter().map(|(_, value)| decode_json(value).map(|row| (id_of(&row), row))).collect()
}
