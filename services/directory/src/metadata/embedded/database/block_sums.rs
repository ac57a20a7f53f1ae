//! A checksum of each block of redb's file, since redb checks a page only in a pass over them all.
//!
//! A block's sum is noted when it is written, or when such a pass first reads it. A later read that
//! gives other bytes fails, so no rotten row, key or branch is ever believed.

use std::sync::Arc;
use std::{fmt, io};

use hayloft_common::model::extent::BLOCK_BYTES;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const UNKNOWN: u32 = 0;

#[derive(Default)]
pub struct BlockSums(Mutex<Vec<u32>>);

/// The number and the sum of each block that `bytes` touch. One that they cover in part has no sum.
fn sums_of(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    let end = offset + bytes.len() as u64;
    (offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES)).map(move |block| {
        let start = (block * BLOCK_BYTES).checked_sub(offset).map(|start| start as usize);
        let whole = start.and_then(|start| bytes.get(start..start + BLOCK_BYTES as usize));
        (block as usize, whole.map_or(UNKNOWN, |whole| crc32fast::hash(whole).max(1)))
    })
}

fn has_changed(block: usize) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("block {block} is not as it was written"))
}

impl BlockSums {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(Mutex::new(bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.lock().iter().flat_map(|sum| sum.to_le_bytes()).collect()
    }

    fn with_sum<T>(&self, block: usize, work: impl FnOnce(&mut u32) -> T) -> T {
        let mut sums = self.0.lock();
        if sums.len() <= block {
            sums.resize(block + 1, UNKNOWN);
        }
        work(&mut sums[block])
    }

    fn note(&self, offset: u64, written: &[u8]) {
        for (block, sum) in sums_of(offset, written) {
            self.with_sum(block, |known| *known = sum);
        }
    }

    /// Like a read, and notes no sum.
    pub fn compare(&self, offset: u64, read: &[u8]) -> io::Result<()> {
        let differs = |&(block, sum): &(usize, u32)| {
            let known = self.0.lock().get(block).copied().unwrap_or(UNKNOWN);
            ![sum, known].contains(&UNKNOWN) && sum != known
        };
        sums_of(offset, read).find(differs).map_or(Ok(()), |(block, _)| Err(has_changed(block)))
    }

    fn check(&self, offset: u64, read: &[u8]) -> io::Result<()> {
        for (block, sum) in sums_of(offset, read).filter(|&(_, sum)| sum != UNKNOWN) {
            let known = self.with_sum(block, |known| {
                if *known == UNKNOWN {
                    *known = sum;
                }
                *known
            });
            if known != sum {
                return Err(has_changed(block));
            }
        }
        Ok(())
    }
}

/// Any read that fails does so as `InvalidData`, which tells it from a write.
pub struct Checked<Inner> {
    pub inner: Inner,
    pub sums: Arc<BlockSums>,
}

impl<Inner> fmt::Debug for Checked<Inner> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Checked")
    }
}

impl<Inner: StorageBackend> StorageBackend for Checked<Inner> {
    fn len(&self) -> Result<u64, BackendError> {
        self.inner.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let unreadable = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
        self.inner.read(offset, out).map_err(|error| unreadable(error.to_string()))?;
        Ok(self.sums.check(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.sums.0.lock().truncate((length / BLOCK_BYTES) as usize);
        self.inner.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.inner.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.sums.note(offset, data);
        self.inner.write(offset, data)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.inner.close()
    }
}
