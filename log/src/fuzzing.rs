//! What the fuzz targets in `fuzz` run. Each also tries its input under valid checksums, since a
//! fuzzer would otherwise never get past them.

use std::path::Path;

use bytes::Bytes;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::Position;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::entry::Entry;
use crate::format::header::{self, Header, Kind};
use crate::format::segment;
use crate::format::snapshot::{Piece, SnapshotEncoder, SnapshotReader};

const SALT: u64 = 0x0101_0101_0101_0101;

/// Each is a length byte, and that many bytes.
fn parts(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(*input.split_off_first()?);
        input.split_off(..length.min(input.len()))
    })
}

fn check_header(kind: Kind, input: &[u8]) {
    let Some(content) = input.get(..header::BYTES - 8) else { return };
    let bytes = [content, &xxh3_64(content).to_le_bytes()].concat();
    let decode = |bytes: &[u8]| Header::decode(kind, bytes, Path::new("input")).ok();
    if let Some(header) = decode(&bytes) {
        assert_eq!(decode(&header.encode()), Some(header));
    }
}

/// The input is a header, records, and entries in parts.
pub fn log_segment(input: &[u8]) {
    check_header(Kind::Segment, input);
    let mut records = Vec::new();
    for entry in parts(input).filter_map(|it| Entry::parse(Bytes::copy_from_slice(it)).ok()) {
        let changed_bytes: usize = entry.changes().map(|(key, _)| key.len()).sum();
        assert!(changed_bytes + entry.events().len() < entry.bytes().len());
        segment::push_record(&mut records, SALT, &entry);
    }
    for bytes in [Bytes::copy_from_slice(input), records.into()] {
        let scan = segment::scan(&bytes, 0, SALT, Position::START);
        let mut last = Position::START;
        for record in &scan.records {
            assert!(record.entry.position.index > last.index && record.end <= bytes.len() as u64);
            assert!(record.entry.previous == last || scan.hole.is_some());
            last = record.entry.position;
        }
    }
}

/// The input is a whole file, a header, and blocks in parts.
pub fn log_snapshot(input: &[u8]) {
    check_header(Kind::Snapshot, input);
    let (mut encoder, first) = SnapshotEncoder::begin(ClusterId(1), Position::START);
    let mut framed = Vec::from(first);
    for part in parts(input) {
        framed.extend(encoder.block(part));
    }
    for bytes in [input, &framed] {
        let Ok(mut reader) = SnapshotReader::new(bytes, Path::new("input")) else { continue };
        while let Ok(piece) = reader.next_piece() {
            match piece {
                Piece::Changes(block) => assert!(block.changes().count() < bytes.len()),
                Piece::End(_) => assert_eq!(reader.offset(), bytes.len() as u64),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::position::Term;

    use super::*;
    use crate::format::changes::{self, Changes};
    use crate::format::snapshot::{CHANGES, END};

    type Target = fn(&[u8]);

    fn in_parts(parts: [&[u8]; 2]) -> Vec<u8> {
        parts.iter().flat_map(|part| [&[part.len() as u8], *part].concat()).collect()
    }

    fn samples() -> [(&'static str, Target, Vec<u8>); 4] {
        let rows = Changes::from([(b"a".into(), Some(b"value".into())), (b"b".into(), None)]);
        let first = Entry::new(Position::START, Term(1), &rows, b"events").unwrap();
        let second = Entry::new(first.position, Term(2), &rows, &[]).unwrap();
        let mut block = vec![CHANGES];
        changes::push(&mut block, (b"key", Some(b"value")));
        let end = [&[END][..], &second.position.to_bytes()].concat();
        let header = |kind| Header::new(kind, ClusterId(1), first.position).encode();
        [
            ("log_segment", log_segment, in_parts([first.bytes(), second.bytes()])),
            ("log_segment", log_segment, header(Kind::Segment)),
            ("log_snapshot", log_snapshot, in_parts([&block, &end])),
            ("log_snapshot", log_snapshot, header(Kind::Snapshot)),
        ]
    }

    /// With `HAYLOFT_FUZZ_CORPUS`, also writes the samples there for the fuzzer to start from.
    #[test]
    fn no_mutation_of_a_valid_input_causes_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for (number, (name, target, sample)) in samples().into_iter().enumerate() {
            if let Some(corpus) = std::env::var_os("HAYLOFT_FUZZ_CORPUS") {
                let folder = Path::new(&corpus).join(name);
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join(format!("sample-{number}")), &sample).unwrap();
            }
            for _ in 0..3000 {
                let mut input = sample.clone();
                input[random.usize(..sample.len())] = random.u8(..);
                input.truncate(random.usize(1..4 * sample.len()));
                target(&input);
            }
        }
    }
}
