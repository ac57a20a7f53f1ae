//! What to ask for. A workload is a sequence of operations that follows from its seed alone, so a
//! trace of it replays anywhere.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// An upload is not read until this many more have been sent, so that it is seldom waited for.
const SETTLING_UPLOADS: u64 = 8;
/// Of the photo-site workload: one upload in 50 operations, and a delete for every four.
const SITE_UPLOAD_SHARE: f64 = 0.02;
const SITE_DELETE_SHARE: f64 = SITE_UPLOAD_SHARE / 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PhotoId(pub u64);

/// Each size's name, the fraction of the original's bytes that it has, and its share of reads.
pub const SIZES: [(&str, usize, f64); 4] =
    [("", 1, 0.05), ("medium", 4, 0.2), ("small", 12, 0.55), ("thumb", 48, 0.2)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// Of `count` photos from `first` on, each in that many of [`SIZES`].
    Write {
        first: PhotoId,
        count: u64,
        bytes: usize,
        sizes: usize,
    },
    Read {
        photo: PhotoId,
        size: usize,
        via_cdn: bool,
    },
    Delete {
        photo: PhotoId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Uniform random reads
    Read,
    /// Uploads, one a request
    Write,
    /// Uploads in batches of 4
    Batch4,
    /// Uploads in batches of 16
    Batch16,
    /// 98% reads, and uploads
    Read98,
    /// 96% reads, and uploads
    Read96,
    /// Four sizes, Zipf popularity by recency, half the reads through a CDN, a quarter deleted
    Site,
}

pub struct Generator {
    workload: Workload,
    bytes: usize,
    random: Rng,
    next_id: u64,
    /// Oldest first.
    live: Vec<PhotoId>,
    preloaded: usize,
}

impl Generator {
    pub fn new(workload: Workload, bytes: usize, seed: u64, existing: Vec<PhotoId>) -> Self {
        let next_id = existing.iter().map(|id| id.0 + 1).max().unwrap_or(0);
        let preloaded = existing.len();
        Self { workload, bytes, random: Rng::with_seed(seed), next_id, live: existing, preloaded }
    }

    /// The uploads that give a workload at least `count` photos to read.
    pub fn preload(&mut self, count: usize) -> Vec<Operation> {
        let reads =
            !matches!(self.workload, Workload::Write | Workload::Batch4 | Workload::Batch16);
        let uploads = (self.live.len()..count).filter(|_| reads).map(|_| self.write(1)).collect();
        self.preloaded = self.live.len();
        uploads
    }

    fn write(&mut self, count: u64) -> Operation {
        let first = PhotoId(self.next_id);
        self.next_id += count;
        self.live.extend((first.0..self.next_id).map(PhotoId));
        let sizes = if self.workload == Workload::Site { SIZES.len() } else { 1 };
        Operation::Write { first, count, bytes: self.bytes, sizes }
    }

    fn settled(&self) -> usize {
        self.live
            .len()
            .saturating_sub(SETTLING_UPLOADS as usize)
            .max(self.preloaded.min(self.live.len()))
    }

    fn site(&mut self) -> Operation {
        let settled = self.settled();
        let choice = self.random.f64();
        if choice < SITE_UPLOAD_SHARE || settled == 0 {
            return self.write(1);
        } else if choice < SITE_UPLOAD_SHARE + SITE_DELETE_SHARE {
            return Operation::Delete { photo: self.live.remove(self.random.usize(..settled)) };
        }
        // A rank that is uniform in its logarithm has Zipf's law with exponent 1.
        let rank = ((settled as f64 + 1.0).powf(self.random.f64()) as usize).min(settled);
        let mut left = self.random.f64();
        let is_chosen = |&(_, _, share): &(&str, usize, f64)| {
            left -= share;
            left < 0.0
        };
        let size = SIZES.iter().position(is_chosen).unwrap_or(0);
        Operation::Read { photo: self.live[settled - rank], size, via_cdn: self.random.bool() }
    }
}

impl Iterator for Generator {
    type Item = Operation;

    fn next(&mut self) -> Option<Operation> {
        let write_share = match self.workload {
            Workload::Write => return Some(self.write(1)),
            Workload::Batch4 => return Some(self.write(4)),
            Workload::Batch16 => return Some(self.write(16)),
            Workload::Site => return Some(self.site()),
            Workload::Read => 0.0,
            Workload::Read98 => 0.02,
            Workload::Read96 => 0.04,
        };
        Some(match self.settled() {
            settled if settled == 0 || self.random.f64() < write_share => self.write(1),
            settled => Operation::Read {
                photo: self.live[self.random.usize(..settled)],
                size: 0,
                via_cdn: false,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_favours_recent_photos_and_deletes_a_quarter() {
        let mut generator = Generator::new(Workload::Site, 1, 1, Vec::new());
        let mut uploads = generator.preload(1000).len() as u64;
        let mut deleted = Vec::new();
        let mut recent = 0;
        let mut by_size = [0; 4];
        for operation in generator.take(100_000) {
            match operation {
                Operation::Write { .. } => uploads += 1,
                Operation::Delete { photo } => deleted.push(photo),
                Operation::Read { photo, size, .. } => {
                    assert!(!deleted.contains(&photo));
                    recent += u32::from(uploads - photo.0 < 100);
                    by_size[size] += 1;
                }
            }
        }
        assert!(
            (22..28).contains(&(deleted.len() as u64 * 100 / (uploads - 1000))) && recent > 50_000
        );
        assert!(
            by_size
                .iter()
                .zip(SIZES)
                .all(|(&reads, size)| (f64::from(reads) / 97_500.0 - size.2).abs() < 0.01)
        );
    }
}
