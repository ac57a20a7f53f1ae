//! What the fuzz targets in `fuzz` run. Each puts valid checksums on its input first,
//! since a fuzzer would otherwise never get past them.

use bytes::Bytes;
use hayloft_common::model::ids::{ClusterId, NeedleId, NodeId, VolumeId};
use hayloft_common::model::units::Timestamp;

use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::record::{HEADER_BYTES, Header, Salt};
use crate::format::superblock::{Form, Owner, RECORDS_START, Superblock};
use crate::format::{note, parity};
use crate::index::{self, Index, Record};
use crate::parity::coding;

/// A few bytes can name billions of ids, which is slow and no fault.
const LISTED_IDS_MAX: u64 = 1 << 20;

/// The input is headers, each followed by a length byte and that many bytes of content.
pub fn record(mut input: &[u8]) {
    let mut index = Index::empty();
    while let Some((header, _)) = Header::decode_with_any_salt(input, index.end) {
        let whole = Bytes::copy_from_slice(input);
        assert!(header.data(&whole).is_none_or(|data| data.len() as u64 == header.data_bytes));
        assert!(header.head(&whole).is_none_or(|head| head.metadata.len() < input.len()));
        let again = header.encode(Salt(1), index.end);
        assert_eq!(Header::decode(&again, Salt(1), index.end), Some(header));

        let (&length, rest) = input[HEADER_BYTES as usize..].split_first().unwrap_or((&0, &[]));
        let (content, rest) = rest.split_at(rest.len().min(length.into()));
        let facts = note::decode(content);
        let offset = index.end;
        let intact = facts.is_some();
        index.apply(&Record {
            offset,
            header,
            intact,
            facts: facts.unwrap_or_default(),
            parent: header.parent(content),
        });
        hayloft_common::model::metadata::Metadata::decode(content);
        input = rest;
    }
    exercise(index);
}

pub fn superblock(input: &[u8]) {
    let _ = Superblock::decode(input);
    let mut block = [input, &[0; 512]].concat();
    let checksum = crc32fast::hash(&block[..508]);
    block[508..512].copy_from_slice(&checksum.to_le_bytes());
    if let Ok(Some(superblock)) = Superblock::decode(&block) {
        assert_eq!(
            Superblock::decode(&superblock.encode(Form::of(&block))).ok(),
            Some(Some(superblock))
        );
    }
}

/// The input is an index file after its magic and checksum.
pub fn index_file(input: &[u8]) {
    index::decode(input);
    let file = [&b"HAYIDX\n1"[..], &crc32fast::hash(input).to_le_bytes(), input].concat();
    if let Some((_, index)) = index::decode(&file) {
        exercise(index);
    }
}

/// The input is a parity file's header before its checksum. It also stands in for the cells and members.
pub fn parity_file(input: &[u8]) {
    parity::decode_header(input);
    let mut block = input.to_vec();
    block.resize(BLOCK_BYTES as usize - 4, 0);
    block.extend(crc32fast::hash(&block).to_le_bytes());
    let Some((layout, row)) = parity::decode_header(&block) else { return };
    assert_eq!(
        parity::decode_header(&parity::encode_header(&layout, row)),
        Some((layout.clone(), row))
    );
    let blocks = Extent::between(0, BLOCK_BYTES);
    let members = vec![Bytes::copy_from_slice(input); layout.bodies.len()];
    parity::are_intact(&layout, row, blocks, input);
    let cells = coding::encode(&layout, blocks, &members)
        .expect("its layout is valid")
        .swap_remove(row.into());
    let mut pieces = coding::Pieces::new(layout.into(), blocks);
    for (member, bytes) in members.iter().enumerate().skip(1) {
        pieces.add_member(member, bytes.clone());
    }
    pieces.add_cells(row, members[0].clone());
    pieces.decode(0);
    pieces.add_cells(row, cells.into());
    assert!(
        pieces
            .decode(0)
            .is_some_and(|decoded| decoded.iter().zip(input).all(|(found, given)| found == given))
    );
}

/// Does with an index what a volume would, and returns its file unless that would be huge.
fn exercise(mut index: Index) -> Option<Vec<u8>> {
    let entries: Vec<_> = index.table.entries_from(NeedleId(0)).take(300).collect();
    index.dead_extents(Extent::between(RECORDS_START, index.end));
    index.table.expired_by(Timestamp::MAX).count();
    for pledge in &index.sealing.pledges {
        crate::volume::body::mask(&pledge.masked, RECORDS_START, &mut [1; 4096]);
    }
    for (at, entry) in entries.into_iter().enumerate().step_by(7) {
        index.standing(entry.id);
        if at % 2 == 0 {
            index.table.remove(&[entry.id.0..=entry.id.0]);
        }
        index.table.insert(entry);
    }
    let owner = Owner { cluster: ClusterId(1), node: NodeId(1) };
    let superblock = Superblock { owner, volume: VolumeId(1), generation: 1, salt: Salt(1) };
    let entries =
        |index: &Index| index.table.entries_from(NeedleId(0)).take(300).collect::<Vec<_>>();
    let usage = index.usage();
    let before = entries(&index);
    let file = (index.gone.len() < LISTED_IDS_MAX).then(|| index::encode(superblock, index))?;
    if let Some((_, again)) = index::decode(&file) {
        assert_eq!((again.usage().needles, entries(&again)), (usage.needles, before));
    }
    Some(file)
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::needle::Fate;

    use super::*;
    use crate::format::note::Fact;
    use crate::format::record::Kind;

    type Target = fn(&[u8]);

    fn samples() -> [(&'static str, Target, Vec<u8>); 4] {
        let mut index = Index::empty();
        let mut records = Vec::new();
        for id in (1..9).map(NeedleId) {
            let kind = if id.0 % 4 == 0 { Kind::Note } else { Kind::Needle };
            let header = Header { id, data_bytes: 99 * id.0, ..Header::of_kind(kind) };
            let freed = Fact::Freed(vec![Extent::between(9000, 9900)]);
            let pledge = note::Pledge::new(
                coding::tests::sample(2, 1).0.stripe.clone(),
                vec![Extent::between(9000, 9900)],
                vec![7],
            );
            let sealing = Fact::Sealing(note::Sealing {
                version: id.0,
                bytes: 12_288,
                pledges: vec![pledge.into()],
            });
            let facts = vec![Fact::Fate(NeedleId(id.0 / 2), Fate::Gone), freed, sealing];
            let content = note::encode(&facts);
            records.extend(header.encode(Salt(1), index.end));
            records.extend([content.len() as u8].into_iter().chain(content));
            index.apply(&Record { offset: index.end, header, intact: true, facts, parent: None });
        }
        let file = exercise(index).unwrap();
        let block =
            index::decode(&file).unwrap().0.encode(Form::Sealed { bytes: 1 << 20 })[..72].to_vec();
        [
            ("record", record, records),
            ("superblock", superblock, block),
            (
                "parity",
                parity_file,
                parity::encode_header(&coding::tests::sample(4, 2).0, 1)[..48].to_vec(),
            ),
            ("index", index_file, file[12..].to_vec()),
        ]
    }

    /// With `HAYLOFT_FUZZ_CORPUS`, also writes the samples there for the fuzzer to start from.
    #[test]
    fn no_mutation_of_a_valid_input_causes_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for (name, target, sample) in samples() {
            if let Some(corpus) = std::env::var_os("HAYLOFT_FUZZ_CORPUS") {
                let folder = std::path::Path::new(&corpus).join(name);
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join("sample"), &sample).unwrap();
            }
            for _ in 0..3000 {
                let mut input = sample.clone();
                for _ in 0..random.usize(1..4) {
                    input[random.usize(..sample.len())] = random.u8(..);
                }
                target(&input);
            }
        }
    }
}
