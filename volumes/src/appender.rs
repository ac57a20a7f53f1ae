//! Lays records out for one write.

use bytes::Bytes;
use hayloft_common::model::needle::{Checksum, Part, Upload};

use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::note::{self, FACTS_PER_NOTE_MAX, Fact};
use crate::format::record::{self, HEADER_BYTES, Header, Kind, Salt};
use crate::index::Record;

static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];

pub struct Appender {
    salt: Salt,
    start: u64,
    end: u64,
    is_draft: bool,
    bodies: Vec<Vec<Bytes>>,
    pub records: Vec<Record>,
}

impl Appender {
    /// For a file that is durable up to `start`.
    pub fn at(salt: Salt, start: u64) -> Self {
        Self { salt, start, end: start, is_draft: false, bodies: Vec::new(), records: Vec::new() }
    }

    /// For a file that gets its name only once it is durable, so that no record in it can be torn.
    pub fn in_draft(salt: Salt, start: u64) -> Self {
        Self { is_draft: true, ..Self::at(salt, start) }
    }

    /// For the write after this one, once this one is durable.
    pub fn following(&self) -> Self {
        Self::at(self.salt, self.end)
    }

    pub fn extent(&self) -> Extent {
        Extent::between(self.start, self.end)
    }

    /// The bytes to write. Each record but the last is marked as counting only with the next.
    pub fn pieces(&self) -> Vec<Bytes> {
        let mut pieces = Vec::new();
        for (record, body) in self.records.iter().zip(&self.bodies) {
            let header = Header { continues: record.extent().end() < self.end, ..record.header };
            pieces.push(Bytes::copy_from_slice(&header.encode(self.salt, record.offset)));
            pieces.extend(body.iter().cloned());
        }
        pieces
    }

    /// Adds a record, filling in the header's lengths and checksum.
    pub fn push(&mut self, header: Header, metadata: &[u8], data: Bytes) -> Checksum {
        let (preamble, checksum) = record::preamble(metadata, &data);
        let metadata_bytes = metadata.len() as u64;
        let data_bytes = data.len() as u64;
        let header = Header { metadata_bytes, data_bytes, checksum, ..header };
        self.push_body(header, [preamble, data], true);
        checksum
    }

    /// Adds a record whose header already describes `body`.
    pub fn push_body(
        &mut self,
        header: Header,
        body: impl IntoIterator<Item = Bytes>,
        intact: bool,
    ) {
        let offset = self.end;
        let durable_offset = if self.is_draft { offset } else { self.start };
        let header = Header { durable_offset, ..header };
        let mut body: Vec<Bytes> = body.into_iter().collect();
        let parent = body.first().and_then(|body| header.parent(body));
        let written = HEADER_BYTES + body.iter().map(|piece| piece.len() as u64).sum::<u64>();
        body.push(Bytes::from_static(&ZEROS[..(header.record_bytes() - written) as usize]));
        self.bodies.push(body);
        self.end += header.record_bytes();
        self.records.push(Record { offset, header, intact, facts: Vec::new(), parent });
    }

    pub fn push_part(&mut self, upload: &Upload, part: &Part) -> Checksum {
        let &Upload { id, cookie, created, expires, keyed, .. } = upload;
        let alternate = part.alternate;
        let kind = Header::of_kind(Kind::Needle);
        let header = Header { id, cookie, created, expires, keyed, alternate, ..kind };
        self.push(header, &part.metadata, part.data.clone())
    }

    pub fn push_notes(&mut self, facts: &[Fact], copy: bool) {
        for facts in facts.chunks(FACTS_PER_NOTE_MAX) {
            self.push(Header { copy, ..Header::of_kind(Kind::Note) }, &[], note::encode(facts));
            // The copy says nothing new to an index that has had the original.
            if let Some(record) = self.records.last_mut().filter(|_| !copy) {
                record.facts = facts.to_vec();
            }
        }
    }

    pub fn push_mark(&mut self) {
        self.push(Header::of_kind(Kind::Mark), &[], Bytes::new());
    }

    /// Makes the next record share no block with those before.
    pub fn pad_to_block(&mut self) {
        if !self.end.is_multiple_of(BLOCK_BYTES) {
            let body_start = self.end + HEADER_BYTES;
            let data_bytes = body_start.next_multiple_of(BLOCK_BYTES) - body_start;
            self.push_body(Header { data_bytes, ..Header::of_kind(Kind::Pad) }, [], true);
        }
    }

    /// Both copies of `facts`, as a draft ends.
    pub fn push_notes_twice(&mut self, facts: &[Fact]) {
        self.push_notes(facts, false);
        self.pad_to_block();
        self.push_notes(facts, true);
    }
}
