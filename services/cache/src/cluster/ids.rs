//! The needle ids that this Cache has leased, so that an upload needs no call to the Directory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NeedleId, VolumeId};
use hayloft_common::protocol::directory::{DirectoryApi, Lease, LeaseRequest};
use parking_lot::Mutex;

/// A volume gets its next lease when it has fewer ids left than this.
const IDS_LOW: u64 = 2048;

pub struct IdPool {
    directory: Arc<dyn DirectoryApi>,
    stock: Mutex<Stock>,
    /// Ids on volumes whose disks are full, which only delete markers can use.
    marker_stock: tokio::sync::Mutex<Stock>,
    /// When the latest request for leases began, if it failed, and why.
    leasing: tokio::sync::Mutex<Option<(Instant, Fault)>>,
}

#[derive(Default)]
struct Stock {
    /// Uploads take turns over these. No volume is here twice.
    volumes: VecDeque<(VolumeId, VecDeque<Range<u64>>)>,
    /// Volumes that have turned an upload away, and their ids, kept in case no others can be had.
    refused: BTreeMap<VolumeId, VecDeque<Range<u64>>>,
}

impl Stock {
    /// What is left of a range that is too short goes unused.
    fn take(&mut self, count: u64) -> Option<(VolumeId, NeedleId)> {
        while let Some((volume, mut ranges)) = self.volumes.pop_front() {
            while ranges.pop_front_if(|range| range.end - range.start < count).is_some() {}
            let Some(range) = ranges.front_mut() else { continue };
            let first = range.start;
            range.start += count;
            self.volumes.push_back((volume, ranges));
            return Some((volume, NeedleId(first)));
        }
        None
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
        Self {
            directory,
            stock: Mutex::default(),
            marker_stock: tokio::sync::Mutex::default(),
            leasing: tokio::sync::Mutex::default(),
        }
    }

    /// The first of `count` ids in a row that no one has had, on a volume that was taking uploads.
    pub async fn take(&self, count: u64) -> Result<(VolumeId, NeedleId), Fault> {
        if let Some(taken) = self.stock.lock().take(count) {
            return Ok(taken);
        }
        Box::pin(self.lease_and_take(count)).await
    }

    async fn lease_and_take(&self, count: u64) -> Result<(VolumeId, NeedleId), Fault> {
        let asked = Instant::now();
        let mut failure = self.leasing.lock().await;
        if let Some(taken) = self.stock.lock().take(count) {
            return Ok(taken);
        }
        if let Some((_, fault)) = failure.as_ref().filter(|(began, _)| *began > asked) {
            return Err(fault.clone());
        }
        let began = Instant::now();
        let outcome = self.restock().await;
        self.stock.lock().take(count).ok_or_else(|| {
            let fault = outcome
                .err()
                .unwrap_or_else(|| Fault::unavailable("the Directory leased no needle ids"));
            failure.insert((began, fault)).1.clone()
        })
    }

    /// An id for a delete marker, when no volume has room for uploads.
    pub async fn take_for_marker(&self) -> Result<(VolumeId, NeedleId), Fault> {
        let mut stock = self.marker_stock.lock().await;
        if let Some(taken) = stock.take(1) {
            return Ok(taken);
        }
        let request = LeaseRequest { is_for_markers: true, ..LeaseRequest::default() };
        for lease in self.directory.lease(request).await? {
            stock.add(lease);
        }
        stock.take(1).ok_or_else(|| Fault::unavailable("the Directory leased no needle ids"))
    }

    /// Gives up the ids for delete markers, since their volume has turned one away.
    pub async fn refuse_for_markers(&self) {
        self.marker_stock.lock().await.volumes.clear();
    }

    /// Gives up the ids on a volume that has turned an upload away.
    pub fn refuse(&self, volume: VolumeId) {
        let mut stock = self.stock.lock();
        let at = stock.volumes.iter().position(|(held, _)| *held == volume);
        let ranges = at.and_then(|at| stock.volumes.remove(at)).into_iter().flat_map(|it| it.1);
        stock.refused.entry(volume).or_default().extend(ranges);
    }

    /// Holds ids on these volumes and no others.
    pub async fn follow(&self, targets: &[VolumeId]) -> Result<(), Fault> {
        let _one_at_a_time = self.leasing.lock().await;
        let well_stocked = {
            let mut stock = self.stock.lock();
            stock.volumes.retain(|(volume, _)| targets.contains(volume));
            stock.well_stocked()
        };
        if well_stocked.len() < targets.len() { self.restock().await } else { Ok(()) }
    }

    async fn restock(&self) -> Result<(), Fault> {
        let (held, refused) = {
            let mut stock = self.stock.lock();
            (stock.well_stocked(), std::mem::take(&mut stock.refused))
        };
        let request = LeaseRequest {
            held,
            refused: refused.keys().copied().collect(),
            is_for_markers: false,
        };
        let (leases, outcome) = match self.directory.lease(request).await {
            Ok(leases) => (leases, Ok(())),
            Err(fault) if fault.code == Code::Unavailable => {
                let leases = refused.into_iter().flat_map(|(volume, ranges)| {
                    ranges.into_iter().map(move |ids| Lease { volume, ids })
                });
                (leases.collect(), Err(fault))
            }
            Err(fault) => return Err(fault),
        };
        let mut stock = self.stock.lock();
        for lease in leases {
            stock.add(lease);
        }
        outcome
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
        let taken = std::iter::from_fn(|| stock.take(1)).map(|(volume, id)| (volume.0, id.0));
        assert_eq!(taken.collect::<Vec<_>>(), [(1, 5), (2, 1), (1, 6), (1, 9)]);
    }
}
