//! Which volumes have grown warm, and their way from the fast disks to the slow ones.

use std::collections::BTreeSet;
use std::time::Duration;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::units::CLOCK_TOLERANCE;
use hayloft_common::protocol::store::DiskReport;
use hayloft_common::protocol::stripes::Order;
use hayloft_common::protocol::stripes::Work;
use hayloft_common::protocol::stripes::WorkId;

use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Account;
use crate::plan::accounts::Accounts;
use crate::plan::actions::Action;
use crate::plan::actions::Plan;
use crate::plan::state::State;

/// With less than this free, a fast disk does not wait for its volumes to age.
const FAST_FREE_PERCENT_MIN: u64 = 10;
/// On each fast disk, how many volumes are made warm for that at one time.
const HURRIED_MAX: usize = 2;
/// A tier that has no room would otherwise be tried for every volume.
const FRUITLESS_SEARCHES_MAX: usize = 256;

/// Notes when each volume fills, and marks those that have been full for long enough.
pub fn mark_warm(state: &State<'_>, accounts: &Accounts<'_>, plan: &mut Plan) {
    let reports = || state.observed.stores.values().map(|latest| &latest.message);
    let has_slow_disk = reports().flat_map(|it| &it.disks).any(|disk| disk.is_warm);
    let can_warm = has_slow_disk || state.scheme().is_some();
    let has_heard_all =
        state.cluster.stores.keys().all(|node| state.observed.stores.contains_key(node));
    let hurried = if has_slow_disk { hurried(state, accounts) } else { BTreeSet::new() };
    let planned: BTreeSet<VolumeId> = plan.volumes().collect();
    for row in state
        .cluster
        .volumes
        .values()
        .filter(|row| row.stripe.is_none() && !planned.contains(&row.id))
    {
        let files = || state.sources(row).filter_map(|node| state.observed.last_seen(node, row.id));
        let (full_since, is_warm) = match (can_warm, row.is_warm) {
            (false, true)
                if has_heard_all
                    && state.is_at_rest(row)
                    && files().all(|it| it.sealed.is_none()) =>
            {
                (None, false)
            }
            (_, true) | (false, false) => continue,
            (true, false) if files().next().is_none() => continue,
            (true, false) => {
                let is_full = files().any(|it| it.usage.bytes >= row.membership.capacity_bytes);
                // A time ahead of now is from a clock that was wrong.
                let since = is_full.then(|| {
                    row.full_since
                        .filter(|&since| since <= state.now.plus(CLOCK_TOLERANCE))
                        .unwrap_or(state.now)
                });
                let wait = if hurried.contains(&row.id) {
                    Duration::ZERO
                } else {
                    state.policy.warm_after
                };
                (since, since.is_some_and(|since| state.now.since(since) >= wait))
            }
        };
        if (full_since, is_warm) != (row.full_since, row.is_warm) {
            plan.edits.push(vec![VolumeRow { full_since, is_warm, ..row.clone() }]);
        }
    }
}

/// The oldest full volumes of each fast disk that is nearly full.
fn hurried(state: &State<'_>, accounts: &Accounts<'_>) -> BTreeSet<VolumeId> {
    let mut hurried = BTreeSet::new();
    for report in accounts.0.values().map(|account| account.report) {
        let is_pressed = |disk: &&DiskReport| {
            !disk.is_warm
                && (!disk.has_room
                    || disk.free_bytes < disk.total_bytes / 100 * FAST_FREE_PERCENT_MIN)
        };
        for disk in report.disks.iter().filter(is_pressed) {
            let files =
                report.volumes.iter().filter(|file| file.disk == disk.id && !file.is_witness());
            let mut rows: Vec<&VolumeRow> = files
                .filter_map(|file| state.cluster.volumes.get(&file.id))
                .filter(|row| row.full_since.is_some())
                .collect();
            rows.sort_by_key(|row| (!row.is_warm, row.full_since));
            hurried.extend(rows.iter().take(HURRIED_MAX).map(|row| row.id));
        }
    }
    hurried
}

/// The order that moves a file from a fast disk to a slow one of the same Store, if there is room.
pub fn relocation(
    state: &State<'_>,
    accounts: &Accounts<'_>,
    volume: VolumeId,
    node: NodeId,
) -> Option<Order> {
    let (file, _) = state.observed.replica(node, volume).filter(|(_, disk)| !disk.is_warm)?;
    let slow =
        accounts.0.get(&node)?.disk_for(file.usage.bytes, true).filter(|disk| disk.is_warm)?;
    Some(Order::Begin(Work::Relocate(slow.id)))
}

/// For the warm volumes that are in no stripe.
pub fn moves(
    state: &State<'_>,
    accounts: &mut Accounts<'_>,
    planned: &mut BTreeSet<VolumeId>,
    plan: &mut Plan,
) {
    if !accounts.0.values().any(|account| account.has_tier(true)) {
        return;
    }
    let mut fruitless = 0;
    for row in state.cluster.volumes.values().filter(|row| row.is_warm && state.is_at_rest(row)) {
        let is_fast = |node: &NodeId| {
            state.observed.replica(*node, row.id).is_some_and(|(_, disk)| !disk.is_warm)
        };
        for giver in row.membership.nodes().filter(is_fast) {
            if planned.contains(&row.id) || fruitless == FRUITLESS_SEARCHES_MAX {
                break;
            }
            if let Some(order) = relocation(state, accounts, row.id, giver) {
                planned.insert(row.id);
                plan.orders.extend(
                    (!state.is_occupied(giver, WorkId::Relocate(row.id)))
                        .then_some((row.id, giver, order)),
                );
                continue;
            }
            let staying: Vec<&str> = row
                .membership
                .nodes()
                .filter(|&node| node != giver)
                .map(|node| state.rack_of(node))
                .collect();
            let bytes = state.live_bytes(row);
            let in_rack = |rack: &str| staying.iter().filter(|&&it| it == rack).count();
            let helps = |taker: &&Account<'_>| {
                !taker.is_busy()
                    && taker.disk_for(bytes, true).is_some_and(|disk| disk.is_warm)
                    && in_rack(&taker.store.rack) <= in_rack(state.rack_of(giver))
            };
            match accounts
                .best_taker(row, bytes, &staying)
                .filter(helps)
                .map(|taker| taker.store.id)
            {
                Some(node) => {
                    accounts.book(node, Some(giver), bytes);
                    planned.insert(row.id);
                    plan.actions.push((row.id, Action::Add { node, replacing: Some(giver) }));
                }
                None => fruitless += 1,
            }
        }
    }
}
