//! Reads every file back from the disk, so that rot is found while the database can make up for it.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::LogFolder;
use super::inventory::{LogFile, Name};
use super::shelf::DirectReader;
use super::snapshots::StoredSnapshot;
use crate::error::LogError;
use crate::format::header::{self, Header, Kind};
use crate::format::segment;
use crate::format::snapshot::Piece;

/// From a start, so that a process which is often restarted is scrubbed too.
pub const FIRST_SCRUB_DELAY_MAX: Duration = Duration::from_secs(3600);

/// One pass.
pub struct Scrub {
    log: Arc<LogFolder>,
    left: Vec<Name>,
    snapshot: Option<StoredSnapshot>,
}

impl Scrub {
    /// Does not block.
    pub fn of(log: &Arc<LogFolder>) -> Self {
        let left = log.inventory.lock().all().map(|file| file.name).collect();
        Self { log: log.clone(), left, snapshot: None }
    }

    /// Reads a few megabytes, and returns how many bytes. `None` once the pass is over. The folder notes
    /// what is damaged.
    pub fn step(&mut self) -> Option<u64> {
        if let Some(mut snapshot) = self.snapshot.take() {
            let before = snapshot.offset();
            let has_more = matches!(snapshot.next_piece(), Ok(Piece::Changes(_)));
            let bytes = snapshot.offset() - before;
            self.snapshot = has_more.then_some(snapshot);
            return Some(bytes);
        }
        let name = self.left.pop()?;
        let file = self.log.inventory.lock().find(name).copied();
        let Some(file) = file.filter(|file| !file.is_damaged) else { return Some(0) };
        if name.kind == Kind::Snapshot {
            self.snapshot = StoredSnapshot::open(&self.log, name).ok();
            return Some(0);
        }
        if let Err(error) = self.check_segment(file) {
            self.log.note_damage(name, &error);
        }
        Some(file.bytes)
    }

    fn check_segment(&self, file: LogFile) -> Result<(), LogError> {
        let path = self.log.shelf.path_of(file.name);
        let mut bytes = Vec::new();
        let mut source = DirectReader::new(self.log.shelf.open(file.name)?).take(file.bytes);
        source.read_to_end(&mut bytes).map_err(LogError::at(&path))?;
        let Header { salt, start, .. } = Header::decode(Kind::Segment, &bytes, &path)?;
        let records = Bytes::from(bytes).slice(header::BYTES..);
        let scan = segment::scan(&records, header::BYTES as u64, salt, start);
        match self.log.flaw_in(file, &scan, start) {
            Some(offset) => Err(LogError::Damaged { path, offset }),
            None => Ok(()),
        }
    }
}
