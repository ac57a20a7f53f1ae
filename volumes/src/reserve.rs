//! Keeps a full disk from being a dead end.
//!
//! The reserve has two halves. One is plain free space, which uploads leave alone. The other is a
//! file of ballast, which no other program can take, and which is let go a piece at a time.

use std::sync::Arc;

use hayloft_common::units::MIB;
use parking_lot::Mutex;

use crate::disk::{Disk, File};
use crate::extent::Extent;

const BALLAST_NAME: &str = "reserve";
/// What the file system itself may need for a write to go through.
const SLACK_BYTES: u64 = MIB / 2;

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
}

#[derive(Default)]
struct Ballast {
    file: Option<Arc<dyn File>>,
    bytes: u64,
}

impl Reserve {
    /// Keeps `bytes_max`, or a sixteenth of a small disk.
    pub fn new(disk: Arc<dyn Disk>, bytes_max: u64) -> Self {
        let total_bytes = disk.space().map_or(0, |space| space.total_bytes);
        let file = disk.open(BALLAST_NAME).ok();
        let bytes = file.as_ref().and_then(|file| file.length().ok()).unwrap_or(0);
        let ballast = Mutex::new(Ballast { file, bytes });
        let reserve = Self { disk, half_bytes: bytes_max.min(total_bytes / 16) / 2, ballast };
        reserve.spare_bytes();
        reserve
    }

    /// The free space beyond the reserve. Makes up the ballast first, where there is room to.
    pub fn spare_bytes(&self) -> u64 {
        let mut ballast = self.ballast.lock();
        let free_bytes = self.disk.space().map_or(0, |space| space.free_bytes);
        let missing_bytes = self.half_bytes.saturating_sub(ballast.bytes);
        let spare_bytes = free_bytes.saturating_sub(self.half_bytes + missing_bytes);
        if missing_bytes > 0 && spare_bytes > 0 {
            let _ = self.resize(&mut ballast, self.half_bytes);
        }
        spare_bytes
    }

    /// Lets go of enough ballast for a write of `bytes`, as far as `need` may.
    pub fn make_room(&self, bytes: u64, need: Need) {
        let mut ballast = self.ballast.lock();
        let Ok(space) = self.disk.space() else { return };
        let short_bytes = (bytes + SLACK_BYTES).saturating_sub(space.free_bytes);
        let floor_bytes = if need == Need::Reclaim { 0 } else { self.half_bytes / 4 };
        if short_bytes > 0 && ballast.bytes > floor_bytes {
            let kept_bytes =
                ballast.bytes.saturating_sub(short_bytes + SLACK_BYTES).max(floor_bytes);
            let _ = self.resize(&mut ballast, kept_bytes);
        }
    }

    fn resize(&self, ballast: &mut Ballast, bytes: u64) -> std::io::Result<()> {
        let file = match &ballast.file {
            Some(file) => file,
            None => ballast.file.insert(self.disk.create(BALLAST_NAME)?),
        };
        if bytes > ballast.bytes {
            file.allocate(Extent::between(0, bytes))?;
        }
        file.truncate(bytes)?;
        ballast.bytes = bytes;
        // A journalling file system hands freed blocks out only after its next commit.
        file.sync()
    }
}
