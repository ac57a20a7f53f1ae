//! Taking a snapshot in, and reading it out.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::position::Position;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::File;

use super::inventory::{LogFile, Name};
use super::shelf::DirectReader;
use super::{LogFolder, examine};
use crate::error::LogError;
use crate::format::header::Kind;
use crate::format::snapshot::{Piece, SnapshotReader};

/// So that no one sync holds up the commits beside it for long.
const BYTES_PER_SYNC: u64 = 8 * MIB;

/// A snapshot that is being written. The caller finishes or discards it, or else the next start does.
pub struct Draft {
    log: Arc<LogFolder>,
    file: Arc<dyn File>,
    name: String,
    bytes: u64,
    synced_bytes: u64,
}

impl Draft {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Leaves the reserve to the entries.
    pub fn write(&mut self, part: Bytes) -> Result<(), LogError> {
        let shelf = &self.log.shelf;
        let part_bytes = part.len() as u64;
        if shelf.reserve.spare_bytes() < part_bytes {
            return Err(LogError::Full(self.log.path().to_owned()));
        }
        self.file.write(self.bytes, &[part]).map_err(shelf.failed())?;
        self.bytes += part_bytes;
        if self.bytes >= self.synced_bytes + BYTES_PER_SYNC {
            self.file.sync().map_err(shelf.failed())?;
            self.synced_bytes = self.bytes;
        }
        Ok(())
    }

    /// It counts only once it has been read back from the disk. The caller has shown that it is of this
    /// log's history.
    pub fn finish(&self) -> Result<Position, LogError> {
        let log = &self.log;
        self.file.sync().map_err(log.shelf.failed())?;
        let source = DirectReader::new(self.file.clone());
        let position = SnapshotReader::new(source, &log.path().join(&self.name))?.verify()?;
        let name = Name { position, kind: Kind::Snapshot };
        let inventory = log.inventory.lock();
        let is_in_the_way = |file: &&LogFile| file.is_damaged && file.name >= name;
        let damaged = Vec::from_iter(inventory.snapshots.iter().filter(is_in_the_way).copied());
        drop(inventory);
        for file in damaged {
            log.set_aside(file.name).map_err(log.shelf.failed())?;
        }
        log.shelf.install(&*self.file, &name.text()).map_err(log.shelf.failed())?;
        let file = examine(&*log.shelf.folder, log.path(), name)?;
        log.inventory.lock().add(file);
        Ok(position)
    }

    pub fn discard(self) {
        let _ = self.log.shelf.folder.remove(&self.name);
    }
}

/// Reads a folder's snapshot, and has the folder note any damage.
pub struct StoredSnapshot {
    log: Arc<LogFolder>,
    name: Name,
    reader: SnapshotReader<DirectReader>,
}

impl StoredSnapshot {
    pub(super) fn open(log: &Arc<LogFolder>, name: Name) -> Result<Self, LogError> {
        let source = log.shelf.open(name).map(DirectReader::new);
        let reader = source.and_then(|it| SnapshotReader::new(it, &log.shelf.path_of(name)));
        let reader = reader.inspect_err(|error| log.note_damage(name, error))?;
        Ok(Self { log: log.clone(), name, reader })
    }

    pub fn offset(&self) -> u64 {
        self.reader.offset()
    }

    pub fn next_piece(&mut self) -> Result<Piece, LogError> {
        let piece = match self.reader.next_piece() {
            Ok(Piece::End(position)) if position != self.name.position => {
                Err(self.reader.damaged())
            }
            piece => piece,
        };
        piece.inspect_err(|error| self.log.note_damage(self.name, error))
    }
}

impl LogFolder {
    /// Entries stay for `kept_for`, and a row that is removed leaves the snapshot within that too. Does
    /// not block.
    pub fn is_snapshot_due(&self, kept_for: Duration) -> bool {
        self.inventory.lock().is_snapshot_due(kept_for)
    }

    /// Also begins a new segment, so that the snapshot can cover all the others.
    pub fn draft_snapshot(self: &Arc<Self>) -> Result<Draft, LogError> {
        if self.shelf.reserve.spare_bytes() == 0 {
            return Err(LogError::Full(self.path().to_owned()));
        }
        self.end_segment()?;
        let (file, name) = self.shelf.draft().map_err(self.shelf.failed())?;
        Ok(Draft { log: self.clone(), file, name, bytes: 0, synced_bytes: 0 })
    }

    pub fn read_snapshot(self: &Arc<Self>, position: Position) -> Result<StoredSnapshot, LogError> {
        StoredSnapshot::open(self, Name { position, kind: Kind::Snapshot })
    }

    /// For a reader that checks them itself. They come short at the end.
    pub fn snapshot_bytes(&self, position: Position, extent: Extent) -> Result<Bytes, LogError> {
        let file = self.shelf.open(Name { position, kind: Kind::Snapshot })?;
        Ok(file.read(extent).map_err(self.shelf.failed())?.into())
    }
}
