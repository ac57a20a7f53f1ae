//! The answer to a Store's heartbeat: a pure function.

use hayloft_common::directory::{MapVersion, Orders};
use hayloft_common::ids::NeedleId;
use hayloft_common::membership::ReplicaState;
use hayloft_common::store::{StoreReport, VolumeReport};

use crate::cluster::{Cluster, VolumeRow};
use crate::plan::State;

/// For those `files` of the report that may need any. The state's map must be no older than it.
pub fn orders<'a>(
    state: &State<'_>,
    report: &StoreReport,
    files: impl Iterator<Item = &'a VolumeReport>,
    roster_version: MapVersion,
) -> Orders {
    let Cluster { root, volumes, .. } = state.cluster;
    let is_trusted = root.stale.is_none();
    let is_needless = |id: &_| is_trusted && volumes.get(id).is_none_or(|row| state.is_whole(row));
    let mut orders = Orders {
        roster: state.cluster.roster_since(roster_version),
        limits: root.limits,
        tick: root.tick,
        now: state.observed.slowest_time(),
        is_clock_confirmed: state.observed.confirms_clock(report),
        map_version: is_trusted.then_some(root.version),
        needless: report.set_aside.iter().copied().filter(is_needless).collect(),
        ..Orders::default()
    };
    for file in files {
        orders.not_current.push(file.id);
        let Some(VolumeRow { membership, .. }) = volumes.get(&file.id) else {
            // Its making failed, since a later one has begun.
            if is_trusted
                && file.id < root.last_volume
                && file.is_open
                && file.usage.highest_id == NeedleId(0)
            {
                orders.removed.push((file.id, file.usage.epoch.next()));
            }
            continue;
        };
        match membership.replica(report.node) {
            None if membership.is_written_off() => {
                orders.removed.push((file.id, membership.epoch.max(file.usage.epoch.next())));
                orders.written_off.push(file.id);
            }
            None if is_trusted => orders.removed.push((file.id, membership.epoch)),
            Some(replica) if file.is_open && file.usage.epoch >= replica.since => {
                if file.usage.epoch < membership.epoch {
                    orders.memberships.push((file.id, membership.clone()));
                } else if is_trusted && replica.state == ReplicaState::InSync {
                    orders.current.extend(orders.not_current.pop());
                }
            }
            _ => {}
        }
    }
    orders
}
