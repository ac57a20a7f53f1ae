//! How full each Store will be once the copies under way, and those being planned, are done.

use std::collections::BTreeMap;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::store::{DiskReport, StoreReport};

use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::{StoreRow, VolumeRow};
use crate::plan::state::State;

/// A short queue, so that copies go to whichever Stores are free by then.
const INCOMING_MAX: usize = 8;
/// Covers a disk's reserve.
const MARGIN_BYTES: u64 = 512 * MIB;

pub struct Account<'a> {
    pub store: &'a StoreRow,
    pub report: &'a StoreReport,
    pub load_bytes: u64,
    pub capacity_bytes: u64,
    /// Copies and stripes' files that it is to get.
    pub incoming: usize,
    /// One of its stripes is being encoded again.
    pub is_erasing: bool,
    /// Whether it has a working disk that is fast, and one that is slow.
    pub tiers: [bool; 2],
}

impl Account<'_> {
    pub fn fill_with(&self, bytes: i64) -> f64 {
        self.load_bytes.saturating_add_signed(bytes) as f64 / self.capacity_bytes.max(1) as f64
    }

    pub fn is_busy(&self) -> bool {
        self.incoming >= INCOMING_MAX
    }

    pub fn has_tier(&self, is_warm: bool) -> bool {
        self.tiers[usize::from(is_warm)]
    }

    /// The emptiest disk that has room for that much, of that tier if any will do.
    pub fn disk_for(&self, bytes: u64, is_warm: bool) -> Option<&DiskReport> {
        let has_room = |disk: &&DiskReport| {
            disk.has_room
                && disk.failure.is_none()
                && disk.free_bytes >= bytes + MARGIN_BYTES.min(disk.total_bytes / 8)
        };
        self.report
            .disks
            .iter()
            .filter(has_room)
            .max_by_key(|disk| (disk.is_warm == is_warm, disk.free_bytes))
    }

    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.disk_for(bytes, false).is_some() && self.load_bytes + bytes <= self.capacity_bytes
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
            && self.has_room_for(bytes)
    }
}

/// Of the Stores that are up.
pub struct Accounts<'a>(pub BTreeMap<NodeId, Account<'a>>);

/// What each file of a stripe takes, in the order of its holders. A copy has no holes.
pub fn slot_bytes(state: &State<'_>, stripe: &Stripe) -> Vec<u64> {
    let mut bytes: Vec<u64> = stripe
        .volumes
        .iter()
        .map(|id| state.cluster.volumes.get(id).map_or(0, |row| state.file_bytes(row)))
        .collect();
    bytes.resize(stripe.scheme().width(), bytes.iter().copied().max().unwrap_or(0));
    bytes
}

impl<'a> Accounts<'a> {
    pub fn of(state: &State<'a>) -> Self {
        let open = |store: &'a StoreRow| {
            let report = state.observed.store(store.id)?;
            let working = report.disks.iter().filter(|disk| disk.failure.is_none());
            let tiers =
                [false, true].map(|is_warm| working.clone().any(|disk| disk.is_warm == is_warm));
            let volumes =
                report.volumes.iter().filter(|it| !it.is_witness()).map(|it| it.usage.bytes);
            let parity = report.striping.parity.iter().map(|it| it.bytes);
            let capacity_bytes =
                working.map(|disk| disk.free_bytes).chain(volumes).chain(parity).sum();
            Some((
                store.id,
                Account {
                    store,
                    report,
                    load_bytes: 0,
                    capacity_bytes,
                    incoming: 0,
                    is_erasing: false,
                    tiers,
                },
            ))
        };
        let mut accounts = Self(state.cluster.stores.values().filter_map(open).collect());
        for row in state.cluster.volumes.values() {
            if let Some(stripe) =
                row.stripe.as_ref().filter(|it| !matches!(it.phase, Phase::Dissolving { .. }))
            {
                if row.led_stripe().is_some() {
                    accounts.enter_stripe(state, stripe);
                }
                continue;
            }
            let bytes = state.live_bytes(row);
            for replica in row
                .membership
                .replicas
                .iter()
                .filter(|it| Some(it.node) != row.leaving && !it.is_witness)
            {
                if let Some(account) = accounts.0.get_mut(&replica.node) {
                    account.load_bytes += bytes;
                    account.incoming += usize::from(replica.state != ReplicaState::InSync);
                }
            }
        }
        accounts
    }

    fn enter_stripe(&mut self, state: &State<'_>, row: &StripeRow) {
        let StripeRow { stripe, holders, .. } = row;
        for (slot, (holder, bytes)) in holders.iter().zip(slot_bytes(state, stripe)).enumerate() {
            let Some(account) = holder.and_then(|node| self.0.get_mut(&node)) else { continue };
            let has_file = match stripe.volumes.get(slot) {
                Some(&id) => account
                    .report
                    .volume(id)
                    .and_then(|it| it.sealed.as_ref()?.body_in(stripe.id))
                    .is_some(),
                None => !state.observed.parity(account.store.id, stripe.id).is_empty(),
            };
            account.load_bytes += bytes;
            account.incoming += usize::from(!has_file);
            account.is_erasing |= row.next.is_some();
        }
    }

    /// A rack with the fewest of those `staying` matters most, then the tier, and then the emptiest Store.
    pub fn best_taker(
        &self,
        row: &VolumeRow,
        bytes: u64,
        staying: &[&str],
    ) -> Option<&Account<'a>> {
        let mut best = None;
        for account in self.0.values() {
            let rank = |in_rack: usize| {
                (
                    in_rack,
                    !account.has_tier(row.is_warm),
                    account.is_busy(),
                    account.fill_with(bytes as i64).to_bits(),
                )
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
