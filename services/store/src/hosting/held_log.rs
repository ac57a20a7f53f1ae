//! This Store's copy of the log of a Directory that runs apart.
//!
//! It is in a folder of its own, since a Directory may have the same data folder.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::{Index, Position};
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::log::{Generation, LogMark, LogOrder, LogReport, SnapshotPart};
use hayloft_common::runtime::disk::{Existing, files};
use hayloft_log::{Draft, Entry, LogError, LogFolder};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::disk::HostDisk;
use super::small_file;

const FOLDER_NAME: &str = "log/shipped";
const GENERATION_NAME: &str = "generation.json";
const PAGE_BYTES: u64 = 4 * MIB;
/// So that a disk which hangs takes no more threads than this.
const CALLS_MAX: usize = 8;

fn fault(error: LogError) -> Fault {
    let code = if error.is_lack_of_room() { Code::NoSpace } else { Code::Unavailable };
    Fault::new(code, format!("cannot keep the Directory's log: {error}"))
}

fn folder_on(disk: &HostDisk) -> PathBuf {
    disk.folder.path.join(FOLDER_NAME)
}

pub struct Held {
    pub log: Arc<LogFolder>,
    pub disk: Arc<HostDisk>,
    cluster: ClusterId,
    generation: Mutex<Generation>,
    draft: Mutex<Option<(u64, Draft)>>,
}

impl Held {
    fn open(disk: &Arc<HostDisk>, cluster: ClusterId) -> Result<Arc<Self>, LogError> {
        let folder = folder_on(disk);
        disk.folder.root.check_in_place().map_err(LogError::at(&folder))?;
        let log = Arc::new(LogFolder::open(&folder, Some(cluster))?);
        // The Directory's database has every entry.
        log.note_applied(Index::MAX);
        let saved = files().read(&folder.join(GENERATION_NAME)).unwrap_or_default();
        let generation = Mutex::new(small_file::decode(&saved).unwrap_or_default());
        Ok(Arc::new(Self { log, disk: disk.clone(), cluster, generation, draft: Mutex::default() }))
    }

    fn mark(&self) -> Option<LogMark> {
        Some(LogMark { generation: *self.generation.lock(), head: self.log.outline().head? })
    }

    /// For a log that has been shown to be of that generation.
    fn note_generation(&self, generation: Generation) -> Result<(), LogError> {
        if generation > *self.generation.lock() {
            let path = self.log.path().join(GENERATION_NAME);
            let text = small_file::encode(&generation).expect("a number always encodes");
            files().save(&path, &text, Existing::Replace).map_err(LogError::at(&path))?;
            *self.generation.lock() = generation;
        }
        Ok(())
    }

    fn append(&self, entries: Vec<Bytes>, generation: Generation) -> Result<(), LogError> {
        let entries: Vec<Entry> =
            entries.into_iter().map(Entry::parse).collect::<Result<_, _>>()?;
        match self.log.append(self.cluster, &entries) {
            // The answer says where it does end.
            Err(LogError::DoesNotFollow { .. }) => Ok(()),
            // Only entries that follow its last show whose history it is.
            Ok(()) if entries.is_empty() => Ok(()),
            appended => appended.and_then(|()| self.note_generation(generation)),
        }
    }

    /// Says whether that part was the one to come.
    fn write_snapshot(
        &self,
        number: u64,
        part: SnapshotPart,
        generation: Generation,
    ) -> Result<bool, LogError> {
        let mut slot = self.draft.lock();
        let written = match (part, slot.as_mut().filter(|it| it.0 == number)) {
            (SnapshotPart::Begin { follows_log }, None) if follows_log == self.mark().is_some() => {
                slot.take().into_iter().for_each(|(_, draft)| draft.discard());
                *slot = Some((number, self.log.draft_snapshot()?));
                return Ok(true);
            }
            (SnapshotPart::Bytes { offset, bytes }, Some((_, draft)))
                if offset == draft.bytes() =>
            {
                draft.write(bytes).map(|()| false)
            }
            (SnapshotPart::End, Some((_, draft))) => {
                draft.finish().and_then(|_| self.note_generation(generation)).map(|()| true)
            }
            _ => return Ok(false),
        };
        if let Some((_, draft)) = slot.take_if(|_| !matches!(written, Ok(false))) {
            draft.discard();
        }
        written.map(|_| true)
    }

    fn forget_generation(&self) {
        let _ = files().remove_file(&self.log.path().join(GENERATION_NAME));
        *self.generation.lock() = Generation::default();
    }
}

/// Every method blocks, apart from [`Self::held`] and [`Self::report`].
pub struct HeldLog {
    held: Mutex<Option<Arc<Held>>>,
    /// Held while one is opened or closed.
    turn: Mutex<()>,
    /// As the Directory last said.
    kept_for: Mutex<Duration>,
    pub calls: Arc<Semaphore>,
}

impl Default for HeldLog {
    fn default() -> Self {
        Self {
            held: Mutex::default(),
            turn: Mutex::default(),
            kept_for: Mutex::new(Duration::MAX),
            calls: Arc::new(Semaphore::new(CALLS_MAX)),
        }
    }
}

impl HeldLog {
    pub fn held(&self) -> Option<Arc<Held>> {
        self.held.lock().clone().filter(|held| !held.disk.has_failed())
    }

    pub fn report(&self) -> Option<LogReport> {
        let held = self.held()?;
        let outline = held.log.outline();
        Some(LogReport {
            mark: held.mark()?,
            snapshot: outline.snapshot,
            is_whole: outline.is_whole,
            wants_snapshot: held.log.is_snapshot_due(*self.kept_for.lock()),
        })
    }

    /// Opens the furthest that these disks have, unless one is open.
    pub fn find(&self, disks: &[Arc<HostDisk>], cluster: ClusterId) -> Result<(), Fault> {
        let _turn = self.turn.lock();
        if self.held().is_some() {
            return Ok(());
        }
        let keepers =
            disks.iter().filter(|it| !it.has_failed() && LogFolder::exists_in(&folder_on(it)));
        let mut found = Vec::from_iter(keepers.map(|disk| Held::open(disk, cluster)));
        found.sort_by_key(|held| held.as_ref().ok().map(|held| held.mark()));
        // One on a disk that has failed keeps its lock, so it stays here in case that disk returns.
        if let Some(furthest) = found.pop().transpose().map_err(fault)? {
            *self.held.lock() = Some(furthest);
        }
        Ok(())
    }

    /// On a fast disk, if there is one.
    fn create(&self, disks: &[Arc<HostDisk>], cluster: ClusterId) -> Result<Arc<Held>, Fault> {
        let _turn = self.turn.lock();
        if let Some(held) = self.held() {
            return Ok(held);
        }
        let working = disks.iter().filter(|disk| !disk.has_failed());
        let disk = working.min_by_key(|disk| (disk.last_report().is_warm, !disk.has_room()));
        let disk = disk.ok_or_else(|| Fault::unavailable("the Store has no disk that works"))?;
        Ok(self.held.lock().insert(Held::open(disk, cluster).map_err(fault)?).clone())
    }

    /// The next call opens it again, which shows what its disk holds.
    pub fn close(&self, held: &Arc<Held>) {
        self.held.lock().take_if(|it| Arc::ptr_eq(it, held));
        held.disk.reserve.keep_for_snapshot(0);
        held.log.close();
    }

    pub fn carry_out(
        &self,
        order: LogOrder,
        generation: Generation,
        disks: &[Arc<HostDisk>],
        cluster: ClusterId,
    ) -> Result<Option<LogReport>, Fault> {
        self.find(disks, cluster)?;
        let held = match (self.held(), &order) {
            (Some(held), _) => held,
            (None, LogOrder::Snapshot(_, SnapshotPart::Begin { .. })) => {
                self.create(disks, cluster)?
            }
            (None, LogOrder::Snapshot(..)) => return Err(out_of_turn()),
            (None, _) => return Ok(None),
        };
        if generation < *held.generation.lock() {
            return Err(Fault::unavailable("the Store has the log of a later recovery"));
        }
        match self.apply(&held, order, generation) {
            Ok(true) => Ok(self.report()),
            Ok(false) => Err(out_of_turn()),
            Err(error @ LogError::Full(_)) => Err(fault(error)),
            Err(error) => {
                self.close(&held);
                Err(fault(error))
            }
        }
    }

    /// Says whether the order fits the log as it is.
    fn apply(
        &self,
        held: &Arc<Held>,
        order: LogOrder,
        generation: Generation,
    ) -> Result<bool, LogError> {
        let head = held.log.outline().head;
        match order {
            LogOrder::Trim(kept_for) => {
                *self.kept_for.lock() = kept_for;
                held.log.trim(kept_for)?;
            }
            LogOrder::Append(entries) if head.is_some() => held.append(entries, generation)?,
            LogOrder::Append(_) => {}
            LogOrder::Snapshot(number, part) => {
                return held.write_snapshot(number, part, generation);
            }
            LogOrder::Remove(end) | LogOrder::SetAside(end) if head != Some(end) => {
                return Ok(false);
            }
            LogOrder::Remove(_) => {
                held.forget_generation();
                held.log.remove()?;
                self.close(held);
            }
            LogOrder::SetAside(_) => {
                held.forget_generation();
                held.log.set_all_aside()?;
            }
        }
        Ok(true)
    }

    fn to_read(&self) -> Result<Arc<Held>, Fault> {
        self.held().ok_or_else(|| Fault::unavailable("the Store has no copy of the log"))
    }

    pub fn entries_after(&self, after: Position) -> Result<Vec<Bytes>, Fault> {
        let entries = self.to_read()?.log.entries_after(after, Index::MAX, PAGE_BYTES as usize);
        Ok(entries.map_err(fault)?.iter().map(|entry| entry.bytes().clone()).collect())
    }

    pub fn snapshot_bytes(&self, position: Position, offset: u64) -> Result<Bytes, Fault> {
        let extent = Extent { offset, bytes: PAGE_BYTES };
        self.to_read()?.log.snapshot_bytes(position, extent).map_err(fault)
    }
}

fn out_of_turn() -> Fault {
    Fault::unavailable("the Store's copy of the log is not as the Directory saw it")
}
