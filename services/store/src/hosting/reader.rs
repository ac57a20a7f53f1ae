//! Reading a whole needle by the cheapest way that will do: from the page cache on the request's own
//! thread, or else through io_uring. What neither can do is left to a thread that may block.
//!
//! When nearly every read misses the page cache, as in a scan, filling it costs most of the CPU and
//! gains nothing. Most reads then pass it by, and the rest show when it is of use again.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use hayloft_common::model::ids::{Address, Alternate};
use hayloft_volumes::{Attempt, Volume};
use tokio::sync::Semaphore;

use super::limits::wait_for;
use super::ring::{READS_MAX, Ring};

const INLINE_TRIES_MAX: usize = 8;
/// A miss adds one to the score and a hit takes off `HIT_WEIGHT`, so it stays high only while fewer
/// than one read in ten hits.
const SCAN_SCORE: u32 = 64;
const HIT_WEIGHT: u32 = 9;
/// With fewer reads under way, CPU is not what limits them.
const SCAN_READS_MIN: usize = 4;
/// In a scan, one read in this many still goes through the page cache.
const SAMPLE_INTERVAL: u32 = 8;

/// One for each disk.
pub struct Reader {
    ring: OnceLock<Option<Ring>>,
    turns: Arc<Semaphore>,
    miss_score: AtomicU32,
    scan_reads: AtomicU32,
}

impl Default for Reader {
    fn default() -> Self {
        Self {
            ring: Default::default(),
            turns: Arc::new(Semaphore::new(READS_MAX)),
            miss_score: Default::default(),
            scan_reads: Default::default(),
        }
    }
}

impl Reader {
    /// Never gives [`Attempt::Missed`].
    pub async fn read(&self, volume: &Volume, address: Address, alternate: Alternate) -> Attempt {
        let is_direct = self.should_bypass_page_cache();
        if !is_direct {
            let attempt = volume.read_cached(address.needle, alternate, address.cookie);
            self.score(&attempt);
            if !matches!(attempt, Attempt::Missed) {
                return attempt;
            }
        }
        Box::pin(self.read_from_disk(volume, address, alternate, is_direct)).await
    }

    fn should_bypass_page_cache(&self) -> bool {
        self.miss_score.load(Ordering::Relaxed) >= SCAN_SCORE
            && READS_MAX - self.turns.available_permits() >= SCAN_READS_MIN
            && !self.scan_reads.fetch_add(1, Ordering::Relaxed).is_multiple_of(SAMPLE_INTERVAL)
    }

    fn score(&self, attempt: &Attempt) {
        let score = self.miss_score.load(Ordering::Relaxed);
        let next = match attempt {
            Attempt::Missed => (score + 1).min(2 * SCAN_SCORE),
            Attempt::Done(Some(_)) => score.saturating_sub(HIT_WEIGHT),
            _ => score,
        };
        if next != score {
            self.miss_score.store(next, Ordering::Relaxed);
        }
    }

    async fn read_from_disk(
        &self,
        volume: &Volume,
        Address { needle, cookie, .. }: Address,
        alternate: Alternate,
        is_direct: bool,
    ) -> Attempt {
        let Some(ring) = self.ring.get_or_init(Ring::start) else {
            // A miss starts the disk's read, which is often done once the other requests have had a turn.
            for _ in 0..INLINE_TRIES_MAX {
                tokio::task::yield_now().await;
                match volume.read_cached(needle, alternate, cookie) {
                    Attempt::Missed => {}
                    attempt => return attempt,
                }
            }
            return Attempt::WouldBlock;
        };
        let read = async {
            let turn = wait_for(&self.turns, 1).await.ok()?;
            let planned = volume.plan_read(needle, alternate)?;
            let record =
                ring.read(planned.descriptor.clone(), planned.extent(), is_direct, turn).await?;
            Some(planned.finish(record, cookie))
        };
        read.await.unwrap_or(Attempt::WouldBlock)
    }
}
