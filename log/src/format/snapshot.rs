//! After its header a snapshot has blocks of changes, and a last block with its position. To apply
//! them in order gives every row as of that position.
//!
//! A block is its length (4 bytes), a checksum (8), its kind (1) and its content. The checksum is seeded
//! with the one before, so a block that is missing or out of place shows too.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::Position;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::changes::{self, Change};
use super::header::{self, Header, Kind};
use super::{entry, take_u32, take_u64};
use crate::error::LogError;

const FRAME_BYTES: usize = 12;
pub(crate) const CHANGES: u8 = 1;
pub(crate) const END: u8 = 2;

/// Gives a snapshot's bytes a part at a time.
pub struct SnapshotEncoder {
    checksum: u64,
}

impl SnapshotEncoder {
    /// With the first part.
    pub fn begin(cluster: ClusterId, start: Position) -> (Self, Bytes) {
        let header = Header::new(Kind::Snapshot, cluster, start);
        (Self { checksum: header.salt }, header.encode().into())
    }

    /// They may take no more room than one entry can.
    pub fn changes<'a>(&mut self, changes: impl IntoIterator<Item = Change<'a>>) -> Bytes {
        let mut content = vec![CHANGES];
        for change in changes {
            changes::push(&mut content, change);
        }
        self.block(&content)
    }

    pub fn end(mut self, position: Position) -> Bytes {
        self.block(&[&[END][..], &position.to_bytes()].concat())
    }

    pub(crate) fn block(&mut self, content: &[u8]) -> Bytes {
        assert!(content.len() <= entry::BYTES_MAX, "no reader would take this block");
        self.checksum = xxh3_64_with_seed(content, self.checksum);
        let length = (content.len() as u32).to_le_bytes();
        [&length[..], &self.checksum.to_le_bytes(), content].concat().into()
    }
}

/// One block.
pub enum Piece {
    Changes(Block),
    End(Position),
}

pub struct Block(Vec<u8>);

impl Block {
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        changes::each(&self.0[1..])
    }
}

pub struct SnapshotReader<Source> {
    source: Source,
    /// For errors.
    path: PathBuf,
    cluster: ClusterId,
    offset: u64,
    checksum: u64,
}

/// Memory is taken as the bytes come, since a length may be damaged.
fn read_up_to(source: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl<Source: Read> SnapshotReader<Source> {
    pub fn new(mut source: Source, path: &Path) -> Result<Self, LogError> {
        let first = read_up_to(&mut source, header::BYTES).map_err(LogError::at(path))?;
        let Header { cluster, salt, .. } = Header::decode(Kind::Snapshot, &first, path)?;
        Ok(Self {
            source,
            path: path.to_owned(),
            cluster,
            offset: header::BYTES as u64,
            checksum: salt,
        })
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// How many bytes it has read.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn damaged(&self) -> LogError {
        LogError::Damaged { path: self.path.clone(), offset: self.offset }
    }

    fn read(&mut self, length: usize) -> Result<Vec<u8>, LogError> {
        read_up_to(&mut self.source, length).map_err(LogError::at(&self.path))
    }

    /// Only the end shows that the pieces before it were all.
    pub fn next_piece(&mut self) -> Result<Piece, LogError> {
        let frame = self.read(FRAME_BYTES)?;
        let mut rest = &frame[..];
        let length = take_u32(&mut rest).map(|it| it as usize).filter(|&it| it <= entry::BYTES_MAX);
        let (length, checksum) = length.zip(take_u64(&mut rest)).ok_or_else(|| self.damaged())?;
        let content = self.read(length)?;
        if content.len() != length || xxh3_64_with_seed(&content, self.checksum) != checksum {
            return Err(self.damaged());
        }
        let piece = match content.split_first() {
            Some((&CHANGES, rest)) if changes::is_well_formed(rest) => {
                Piece::Changes(Block(content))
            }
            Some((&END, rest)) if self.read(1)?.is_empty() => {
                Piece::End(Position::from_bytes(rest).ok_or_else(|| self.damaged())?)
            }
            _ => return Err(self.damaged()),
        };
        self.checksum = checksum;
        self.offset += (FRAME_BYTES + length) as u64;
        Ok(piece)
    }

    /// Reads all the rest, and returns the position.
    pub fn verify(&mut self) -> Result<Position, LogError> {
        loop {
            if let Piece::End(position) = self.next_piece()? {
                return Ok(position);
            }
        }
    }
}

/// For bytes that arrive in parts. The first must have all of the header.
impl SnapshotReader<VecDeque<u8>> {
    pub fn feed(&mut self, part: &[u8]) {
        self.source.extend(part);
    }

    /// Whether it has only some of the next piece.
    pub fn needs_more(&self) -> bool {
        let length = Vec::from_iter(self.source.iter().take(4).copied());
        let length = take_u32(&mut &length[..]).map_or(0, |it| it as usize).min(entry::BYTES_MAX);
        self.source.len() < FRAME_BYTES + length
    }
}
