//! Keeps a full disk from being a dead end.
//!
//! The reserve has two halves. One is plain free space, which uploads leave alone. The other is a
//! file of ballast, which no other program can take, and which is let go a piece at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::{Disk, File};
use crate::model::extent::Extent;
use crate::model::ids::random_u64;
use crate::model::units::MIB;

pub const BALLAST_NAME: &str = "reserve";
/// What the file system itself may need for a write to go through.
const SLACK_BYTES: u64 = MIB / 2;
/// The ballast is allocated and let go in these, since btrfs frees only whole extents.
const PIECE_BYTES: u64 = MIB / 4;
/// Commits wait while the ballast grows, so what has to be written out is written in steps.
const FILL_STEP_BYTES: u64 = 4 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A write that frees nothing soon, such as a delete into the trash.
    Routine,
    /// A write that leads to more room. Only these get the last quarter of the ballast.
    Reclaim,
}

/// Every method blocks. None fails: the write that follows is what finds out.
pub struct Reserve {
    disk: Arc<dyn Disk>,
    half_bytes: u64,
    ballast: Mutex<Ballast>,
    /// Further room that uploads leave alone.
    kept_bytes: AtomicU64,
    /// Likewise, and nothing else of the Store takes it either.
    snapshot_bytes: AtomicU64,
}

#[derive(Default)]
struct Ballast {
    file: Option<Arc<dyn File>>,
    bytes: u64,
}

impl Reserve {
    /// Keeps `bytes_max`, or a sixteenth of a small disk.
    pub fn new(disk: Arc<dyn Disk>, bytes_max: u64) -> Self {
        let space = disk.space().unwrap_or_default();
        let half_bytes = bytes_max.min(space.total_bytes / 16) / 2;
        let found = disk.open(BALLAST_NAME).ok().and_then(|file| {
            let bytes = file.length().ok()?;
            let is_sparse = file.allocated_bytes().ok()? < bytes / 2;
            // Nothing shows whether it was made in pieces, so it is made anew if there is room to.
            let may_be_one_extent = disk.pins_extents() && space.free_bytes > 3 * half_bytes;
            (!is_sparse && !may_be_one_extent).then_some(Ballast { file: Some(file), bytes })
        });
        let reserve = Self {
            disk,
            half_bytes,
            ballast: Mutex::new(found.unwrap_or_default()),
            kept_bytes: AtomicU64::new(0),
            snapshot_bytes: AtomicU64::new(0),
        };
        reserve.make_up(u64::MAX);
        reserve
    }

    /// The free space beyond the reserve. Makes up the ballast first, where there is room to.
    pub fn spare_bytes(&self) -> u64 {
        self.spare_and_kept_bytes().saturating_sub(self.kept_bytes.load(Ordering::Relaxed))
    }

    /// Keeps room for a file that must be written before another can be removed.
    pub fn keep(&self, bytes: u64) {
        self.kept_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Keeps room for the next snapshot of the Directory's log. Does not block.
    pub fn keep_for_snapshot(&self, bytes: u64) {
        self.snapshot_bytes.store(bytes, Ordering::Relaxed);
    }

    pub fn spare_and_kept_bytes(&self) -> u64 {
        self.make_up(FILL_STEP_BYTES).saturating_sub(self.snapshot_bytes.load(Ordering::Relaxed))
    }

    fn make_up(&self, fill_bytes_max: u64) -> u64 {
        let mut ballast = self.ballast.lock();
        let free_bytes = self.disk.space().map_or(0, |space| space.free_bytes);
        let missing_bytes = self.half_bytes.saturating_sub(ballast.bytes);
        let spare_bytes = free_bytes.saturating_sub(self.half_bytes + missing_bytes);
        if missing_bytes > 0 && spare_bytes > 0 {
            let _ = self.grow(&mut ballast, fill_bytes_max);
        }
        spare_bytes
    }

    /// Lets go of enough ballast for a write of `bytes`, as far as `need` may.
    pub fn make_room(&self, bytes: u64, need: Need) {
        let mut ballast = self.ballast.lock();
        let short_bytes = || {
            let free_bytes = self.disk.space().map_or(u64::MAX, |space| space.free_bytes);
            (bytes + SLACK_BYTES).saturating_sub(free_bytes)
        };
        if short_bytes() == 0 {
            return;
        }
        let _ = self.disk.settle_space();
        let short_bytes = short_bytes();
        let floor_bytes = if need == Need::Reclaim { 0 } else { self.half_bytes / 4 };
        if short_bytes > 0 && ballast.bytes > floor_bytes {
            let kept_bytes = ballast.bytes.saturating_sub(short_bytes + SLACK_BYTES);
            let kept_bytes = (kept_bytes / PIECE_BYTES * PIECE_BYTES).max(floor_bytes);
            let _ = self.shrink(&mut ballast, kept_bytes);
        }
    }

    fn grow(&self, ballast: &mut Ballast, fill_bytes_max: u64) -> std::io::Result<()> {
        let file = match &ballast.file {
            Some(file) => file,
            None => ballast.file.insert(self.disk.create(BALLAST_NAME)?),
        };
        let mut bytes = ballast.bytes;
        let mut filled_bytes = 0;
        while bytes < self.half_bytes && filled_bytes < fill_bytes_max {
            let end = (bytes + 1).next_multiple_of(PIECE_BYTES).min(self.half_bytes);
            let piece = Extent::between(bytes, end);
            file.allocate(piece)?;
            // Some file systems cannot set blocks aside, and some only say that they have.
            if file.allocated_bytes()? < end {
                file.write(piece.offset, &[noise(piece.bytes).into()])?;
                filled_bytes += piece.bytes;
            }
            bytes = end;
        }
        file.truncate(bytes)?;
        ballast.bytes = bytes;
        file.sync()
    }

    fn shrink(&self, ballast: &mut Ballast, bytes: u64) -> std::io::Result<()> {
        let Some(file) = &ballast.file else { return Ok(()) };
        file.truncate(bytes)?;
        ballast.bytes = bytes;
        // A journalling file system hands freed blocks out only after its next commit.
        file.sync()?;
        self.disk.settle_space()
    }
}

/// Bytes that no file system can compress or share.
fn noise(bytes: u64) -> Vec<u8> {
    let first = u128::from(random_u64()) << 64;
    let words = (first..).flat_map(|count| xxh3_128(&count.to_le_bytes()).to_le_bytes());
    words.take(bytes as usize).collect()
}
