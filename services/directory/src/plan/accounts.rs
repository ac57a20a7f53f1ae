//! How full each Store will be once the copies under way, and those being planned, are done.

use std::collections::BTreeMap;

use hayloft_common::model::ids::{DiskId, NodeId};
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::store::{DiskReport, StoreReport};

use super::State;
use crate::cluster::map::{StoreRow, VolumeRow};

/// A short queue, so that copies go to whichever Stores are free by then.
const INCOMING_MAX: usize = 8;
/// Covers a disk's reserve.
const MARGIN_BYTES: u64 = 512 * MIB;

pub struct Account<'a> {
    pub store: &'a StoreRow,
    pub report: &'a StoreReport,
    pub load_bytes: u64,
    pub capacity_bytes: u64,
    incoming: usize,
}

impl Account<'_> {
    pub fn fill_with(&self, bytes: i64) -> f64 {
        self.load_bytes.saturating_add_signed(bytes) as f64 / self.capacity_bytes.max(1) as f64
    }

    pub fn is_busy(&self) -> bool {
        self.incoming >= INCOMING_MAX
    }

    /// The emptiest disk, if it has room for that much.
    pub fn disk_for(&self, bytes: u64) -> Option<DiskId> {
        let disks = self.report.disks.iter().filter(|disk| disk.has_room && disk.failure.is_none());
        let disk = disks.max_by_key(|disk| disk.free_bytes)?;
        (disk.free_bytes >= bytes + MARGIN_BYTES.min(disk.total_bytes / 8)).then_some(disk.id)
    }

    pub fn is_open(&self) -> bool {
        !self.store.read_only && !self.store.draining
    }

    /// A file that it still has from before must be set aside first.
    pub fn can_take(&self, volume: &VolumeRow, bytes: u64) -> bool {
        self.report.volume(volume.id).is_none() && self.has_place_for(volume, bytes)
    }

    pub fn has_place_for(&self, volume: &VolumeRow, bytes: u64) -> bool {
        self.is_open()
            && volume.membership.replica(self.store.id).is_none()
            && self.disk_for(bytes).is_some()
            && self.load_bytes + bytes <= self.capacity_bytes
    }
}

/// Of the Stores that are up.
pub struct Accounts<'a>(pub BTreeMap<NodeId, Account<'a>>);

/// What a new copy of the volume would take.
pub fn live_bytes(state: &State<'_>, row: &VolumeRow) -> u64 {
    let replicas =
        row.membership.in_sync().filter_map(|node| state.observed.last_seen(node, row.id));
    replicas.map(|it| it.usage.bytes.saturating_sub(it.usage.garbage_bytes)).max().unwrap_or(0)
}

impl<'a> Accounts<'a> {
    pub fn of(state: &State<'a>) -> Self {
        let open = |store: &'a StoreRow| {
            let report = state.observed.store(store.id)?;
            let working = report.disks.iter().filter(|disk| disk.failure.is_none());
            let capacity_bytes = working.map(|disk: &DiskReport| disk.free_bytes).sum::<u64>()
                + report.volumes.iter().map(|volume| volume.usage.bytes).sum::<u64>();
            Some((store.id, Account { store, report, load_bytes: 0, capacity_bytes, incoming: 0 }))
        };
        let mut accounts = Self(state.cluster.stores.values().filter_map(open).collect());
        for row in state.cluster.volumes.values() {
            let bytes = live_bytes(state, row);
            for replica in row.membership.replicas.iter().filter(|it| Some(it.node) != row.leaving)
            {
                if let Some(account) = accounts.0.get_mut(&replica.node) {
                    account.load_bytes += bytes;
                    account.incoming += usize::from(replica.state != ReplicaState::InSync);
                }
            }
        }
        accounts
    }

    /// A rack with the fewest of those `staying` matters most, and then the emptiest Store.
    pub fn best_taker(
        &self,
        row: &VolumeRow,
        bytes: u64,
        staying: &[&str],
    ) -> Option<&Account<'a>> {
        let mut best = None;
        for account in self.0.values() {
            let rank = |in_rack: usize| {
                (in_rack, account.is_busy(), account.fill_with(bytes as i64).to_bits())
            };
            let beats = |rank| best.is_none_or(|(best, _)| rank < best);
            // Most Stores lose on their figures alone, which are far quicker to look at.
            if beats(rank(0)) {
                let rank = rank(staying.iter().filter(|&&rack| rack == account.store.rack).count());
                if beats(rank) && account.can_take(row, bytes) {
                    best = Some((rank, account));
                }
            }
        }
        best.map(|(_, account)| account)
    }

    pub fn book(&mut self, to: NodeId, from: Option<NodeId>, bytes: u64) {
        self.0.entry(to).and_modify(|to| {
            (to.load_bytes, to.incoming) = (to.load_bytes + bytes, to.incoming + 1)
        });
        if let Some(from) = from.and_then(|from| self.0.get_mut(&from)) {
            from.load_bytes = from.load_bytes.saturating_sub(bytes);
        }
    }
}
