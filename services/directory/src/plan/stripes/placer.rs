//! Which Store should have each of a stripe's files.

use std::collections::BTreeSet;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::stripe::Scheme;
use hayloft_common::model::stripe::Stripe;

use crate::cluster::map::StoreRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::accounts::slot_bytes;
use crate::plan::state::State;

pub struct Placer<'a> {
    state: &'a State<'a>,
    scheme: Scheme,
    /// Whether there are racks enough for each file to have its own. If not, each has its own Store.
    by_rack: bool,
}

impl<'a> Placer<'a> {
    /// A rack that is down still counts, so that its files wait for another and do not double up.
    pub fn new(state: &'a State<'a>, scheme: Scheme) -> Self {
        let racks: BTreeSet<&str> =
            state.cluster.stores.values().filter(|it| !it.draining).map(|it| &*it.rack).collect();
        Self { state, scheme, by_rack: racks.len() >= scheme.width() }
    }

    /// What the cluster lacks for a new stripe, if anything.
    pub fn obstacle(&self, accounts: &Accounts<'_>) -> Option<String> {
        let open = || accounts.0.values().filter(|it| it.is_open() && it.has_room_for(0));
        let racks: BTreeSet<&str> = open().map(|it| &*it.store.rack).collect();
        let (count, what) = if self.by_rack {
            (racks.len(), "racks")
        } else {
            (open().count(), "Stores or data folders")
        };
        (count < self.scheme.width()).then(|| {
            format!("{} {what} that are up and have room, and has {count}", self.scheme.width())
        })
    }

    /// The best Store for a slot, beside the other holders. Racks matter most, and then slow disks,
    /// machines, and having the volume already.
    pub fn taker<'b>(
        &self,
        accounts: &'b Accounts<'b>,
        stripe: &Stripe,
        holders: &[Option<NodeId>],
        slot: usize,
    ) -> Option<&'b Account<'b>> {
        let state = self.state;
        let others: Vec<&StoreRow> = holders
            .iter()
            .enumerate()
            .filter(|&(other, _)| other != slot)
            .filter_map(|(_, node)| state.cluster.stores.get(&(*node)?))
            .filter(|it| !state.is_lost(it.id))
            .collect();
        let bytes = slot_bytes(state, stripe)[slot];
        let row = stripe.volumes.get(slot).and_then(|id| state.cluster.volumes.get(id));
        let copies: Vec<NodeId> = row.iter().flat_map(|row| state.copies(row)).collect();
        let mut best = None;
        for account in accounts.0.values() {
            let store = account.store;
            let lacks_copy = !copies.contains(&account.store.id);
            let rank = |in_rack: usize, at_url: usize| {
                (
                    in_rack,
                    !account.has_tier(true),
                    at_url,
                    lacks_copy,
                    account.is_busy(),
                    account.fill_with(bytes as i64).to_bits(),
                )
            };
            let beats = |rank| best.is_none_or(|(best, _)| rank < best);
            // Most Stores lose on their figures alone, which are far quicker to look at.
            if !beats(rank(0, 0)) || !account.is_open() || holders.contains(&Some(store.id)) {
                continue;
            }
            let in_rack = others.iter().filter(|other| other.rack == store.rack).count();
            let rank = rank(in_rack, others.iter().filter(|other| other.url == store.url).count());
            if beats(rank)
                && !(self.by_rack && in_rack > 0)
                && (!lacks_copy || account.has_room_for(bytes))
            {
                best = Some((rank, account));
            }
        }
        best.map(|(_, account)| account)
    }
}
