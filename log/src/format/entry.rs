//! One commit: what it wrote, and the events that it stands for.

use bytes::Bytes;
use hayloft_common::model::position::{EntryHash, Index, Position, Term};
use hayloft_common::model::units::{MIB, Timestamp};
use xxhash_rust::xxh3::xxh3_64;

use super::changes::{self, Change, Changes};
use super::{take_u32, take_u64};
use crate::error::LogError;

pub const BYTES_MAX: usize = 256 * MIB as usize;
/// The position before it, its term, its time, and the length of its changes.
const HEADER_BYTES: usize = Position::BYTES + 8 + 8 + 4;

/// Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub previous: Position,
    pub position: Position,
    pub time: Timestamp,
    bytes: Bytes,
    events_offset: usize,
}

impl Entry {
    pub fn new(
        previous: Position,
        term: Term,
        changes: &Changes,
        events: &[u8],
    ) -> Result<Self, LogError> {
        let each = || changes.iter().map(|(key, value)| (&key[..], value.as_deref()));
        let changes_bytes: usize = each().map(changes::encoded_bytes).sum();
        let total_bytes = HEADER_BYTES + changes_bytes + events.len();
        if total_bytes > BYTES_MAX {
            return Err(LogError::BadEntry);
        }
        let mut bytes = Vec::with_capacity(total_bytes);
        bytes.extend(previous.to_bytes());
        bytes.extend(term.0.to_le_bytes());
        bytes.extend(Timestamp::now().0.to_le_bytes());
        bytes.extend((changes_bytes as u32).to_le_bytes());
        for change in each() {
            changes::push(&mut bytes, change);
        }
        bytes.extend(events);
        Self::parse(bytes.into())
    }

    /// Damage gives an entry with another position, which then follows or leads to no other.
    pub fn parse(bytes: Bytes) -> Result<Self, LogError> {
        let read = || {
            let mut rest = bytes.get(..).filter(|it| it.len() <= BYTES_MAX)?;
            let previous = Position::from_bytes(rest.split_off(..Position::BYTES)?)?;
            let index = Index(previous.index.0.checked_add(1)?);
            let term = Term(take_u64(&mut rest)?);
            let time = Timestamp(take_u64(&mut rest)?);
            let changes_bytes = take_u32(&mut rest)? as usize;
            changes::is_well_formed(rest.get(..changes_bytes)?).then(|| Self {
                previous,
                position: Position { index, term, hash: EntryHash(xxh3_64(&bytes)) },
                time,
                bytes: bytes.clone(),
                events_offset: HEADER_BYTES + changes_bytes,
            })
        };
        read().ok_or(LogError::BadEntry)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        changes::each(&self.bytes[HEADER_BYTES..self.events_offset])
    }

    pub fn events(&self) -> &[u8] {
        &self.bytes[self.events_offset..]
    }
}
