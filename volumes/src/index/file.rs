//! The index file: a magic, a CRC32 of the rest, and the index with the superblock of its volume.

use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::metadata::Parent;
use serde::{Deserialize, Serialize};

use super::Index;
use super::table::{Table, Totals};
use crate::extent::{Extent, Unerased};
use crate::format::note::Fact;
use crate::format::record::ALIGNMENT;
use crate::format::superblock::{RECORDS_START, Superblock};

/// The last byte is the version. A file of another version is ignored and rebuilt.
const MAGIC: &[u8; 8] = b"HAYIDX\n1";

#[derive(Serialize, Deserialize)]
struct Contents<'a> {
    superblock: Superblock,
    end: u64,
    is_marked: bool,
    ledger: Vec<Fact>,
    unerased: BTreeSet<Extent>,
    damaged: BTreeSet<(NeedleId, Alternate)>,
    unidentified: BTreeSet<Extent>,
    parents: BTreeMap<NeedleId, Parent>,
    totals: Totals,
    #[serde(borrow)]
    blocks: Vec<(u64, &'a [u8])>,
}

pub fn encode(superblock: Superblock, mut index: Index) -> Vec<u8> {
    let contents = Contents {
        superblock,
        end: index.end,
        is_marked: index.is_marked,
        ledger: index.ledger(),
        unerased: index.unerased.from(0).collect(),
        damaged: index.damaged,
        unidentified: index.unidentified,
        parents: index.parents.iter().map(|(&id, &parent)| (id, parent)).collect(),
        totals: index.table.totals,
        blocks: index.table.blocks(),
    };
    let prefix = [&MAGIC[..], &[0; 4]].concat();
    let mut bytes = postcard::to_extend(&contents, prefix).expect("plain data always encodes");
    let checksum = crc32fast::hash(&bytes[12..]);
    bytes[8..12].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

pub fn decode(bytes: &[u8]) -> Option<(Superblock, Index)> {
    let (checksum, encoded) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    if crc32fast::hash(encoded).to_le_bytes() != *checksum {
        return None;
    }
    let contents: Contents<'_> = postcard::from_bytes(encoded).ok()?;
    let Contents { superblock, end, is_marked, unerased, damaged, unidentified, parents, .. } =
        contents;
    if !(RECORDS_START..1 << 48).contains(&end) || !end.is_multiple_of(ALIGNMENT) {
        return None;
    }
    let mut index = Index::empty();
    for fact in &contents.ledger {
        index.learn(fact);
    }
    index.unerased = Unerased::default();
    index.unerased.extend(unerased);
    index.parents.extend(parents);
    let table = Table::from_blocks(&contents.blocks, contents.totals)?;
    Some((superblock, Index { table, end, is_marked, damaged, unidentified, ..index }))
}
