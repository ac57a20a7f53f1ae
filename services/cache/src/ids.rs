//! The needle ids that this Cache has leased, so that an upload needs no call to the Directory.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use hayloft_common::directory::{DirectoryApi, Lease, LeaseRequest};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{NeedleId, VolumeId};
use parking_lot::Mutex;

/// A volume gets its next lease when it has fewer ids left than this.
const IDS_LOW: u64 = 2048;

pub struct IdPool {
    directory: Arc<dyn DirectoryApi>,
    stock: Mutex<Stock>,
    /// When the latest request for leases began, if it failed, and why.
    leasing: tokio::sync::Mutex<Option<(Instant, Fault)>>,
}

#[derive(Default)]
struct Stock {
    /// Uploads take turns over these. No volume is here twice, and no range is empty.
    volumes: VecDeque<(VolumeId, VecDeque<Range<u64>>)>,
    refused: BTreeSet<VolumeId>,
}

impl Stock {
    fn take(&mut self) -> Option<(VolumeId, NeedleId)> {
        let (volume, mut ranges) = self.volumes.pop_front()?;
        let id = ranges.front_mut()?.next()?;
        ranges.pop_front_if(|range| range.is_empty());
        if !ranges.is_empty() {
            self.volumes.push_back((volume, ranges));
        }
        Some((volume, NeedleId(id)))
    }

    fn add(&mut self, Lease { volume, ids }: Lease) {
        match self.volumes.iter_mut().find(|(held, _)| *held == volume) {
            _ if ids.is_empty() => {}
            Some((_, ranges)) => ranges.push_back(ids),
            None => self.volumes.push_back((volume, [ids].into())),
        }
    }

    fn well_stocked(&self) -> Vec<VolumeId> {
        let left = |ranges: &VecDeque<Range<u64>>| {
            ranges.iter().map(|ids| ids.end - ids.start).sum::<u64>()
        };
        self.volumes
            .iter()
            .filter(|(_, ranges)| left(ranges) >= IDS_LOW)
            .map(|(volume, _)| *volume)
            .collect()
    }
}

impl IdPool {
    pub fn new(directory: Arc<dyn DirectoryApi>) -> Self {
        Self { directory, stock: Mutex::default(), leasing: tokio::sync::Mutex::default() }
    }

    /// An id that no one has had, on a volume that was taking uploads.
    pub async fn take(&self) -> Result<(VolumeId, NeedleId), Fault> {
        if let Some(taken) = self.stock.lock().take() {
            return Ok(taken);
        }
        let asked = Instant::now();
        let mut failure = self.leasing.lock().await;
        if let Some(taken) = self.stock.lock().take() {
            return Ok(taken);
        }
        if let Some((_, fault)) = failure.as_ref().filter(|(began, _)| *began > asked) {
            return Err(fault.clone());
        }
        let began = Instant::now();
        let leases =
            self.request().await.inspect_err(|fault| *failure = Some((began, fault.clone())))?;
        let mut stock = self.stock.lock();
        leases.into_iter().for_each(|lease| stock.add(lease));
        stock.take().ok_or_else(|| Fault::unavailable("the Directory leased no needle ids"))
    }

    /// Gives up the ids on a volume that has turned an upload away.
    pub fn refuse(&self, volume: VolumeId) {
        let mut stock = self.stock.lock();
        stock.volumes.retain(|(held, _)| *held != volume);
        stock.refused.insert(volume);
    }

    /// Holds ids on these volumes and no others.
    pub async fn follow(&self, targets: &[VolumeId]) -> Result<(), Fault> {
        let _one_at_a_time = self.leasing.lock().await;
        let well_stocked = {
            let mut stock = self.stock.lock();
            stock.volumes.retain(|(volume, _)| targets.contains(volume));
            stock.well_stocked()
        };
        if well_stocked.len() < targets.len() {
            let leases = self.request().await?;
            let mut stock = self.stock.lock();
            leases.into_iter().for_each(|lease| stock.add(lease));
        }
        Ok(())
    }

    async fn request(&self) -> Result<Vec<Lease>, Fault> {
        let request = {
            let mut stock = self.stock.lock();
            let refused = std::mem::take(&mut stock.refused).into_iter().collect();
            LeaseRequest { held: stock.well_stocked(), refused }
        };
        self.directory.lease(request).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_take_turns_and_each_id_comes_once() {
        let mut stock = Stock::default();
        for (volume, ids) in [(1, 5..7), (2, 1..2), (1, 9..10), (3, 4..4)] {
            stock.add(Lease { volume: VolumeId(volume), ids });
        }
        let taken = std::iter::from_fn(|| stock.take()).map(|(volume, id)| (volume.0, id.0));
        assert_eq!(taken.collect::<Vec<_>>(), [(1, 5), (2, 1), (1, 6), (1, 9)]);
    }
}
