//! The answer to a Store's heartbeat: a pure function.

use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::protocol::directory::HeartbeatReply;
use hayloft_common::protocol::store::{StoreReport, VolumeReport};

use super::outlook::Outlook;
use crate::cluster::map::{Cluster, VolumeRow};
use crate::plan::state::State;

/// For those `files` of the report that may need any. The state's map must be no older than it.
/// The roster is left to the caller.
pub fn heartbeat_reply<'a>(
    state: &State<'_>,
    report: &StoreReport,
    files: impl Iterator<Item = &'a VolumeReport>,
) -> HeartbeatReply {
    let Cluster { root, volumes, .. } = state.cluster;
    let is_trusted = state.is_trusted();
    let outlook = Outlook::new(state);
    // A file of a volume that the map has lost may be its last copy.
    let set_aside = report.set_aside.iter().filter_map(|id| volumes.get(id));
    let whole = set_aside.filter(|row| is_trusted && outlook.is_whole(row));
    let mut reply = HeartbeatReply {
        limits: root.limits,
        revision: root.revision,
        trash_held_up_to: root.trash_held_up_to,
        now: state.observed.slowest_time(),
        is_clock_confirmed: state.observed.confirms_clock(report),
        map_version: is_trusted.then_some(root.version),
        whole: whole.map(|row| (row.id, row.membership.clone())).collect(),
        ..HeartbeatReply::default()
    };
    for file in files {
        reply.not_current.push(file.id);
        let Some(VolumeRow { membership, .. }) = volumes.get(&file.id) else {
            // Its making failed, since a later one has begun.
            if is_trusted
                && file.id < root.last_volume
                && file.is_open
                && file.usage.highest_id == NeedleId(0)
            {
                reply.removed.push((file.id, file.usage.epoch.next()));
            }
            continue;
        };
        match membership.replica(report.node) {
            None if membership.is_written_off() => {
                reply.removed.push((file.id, membership.epoch.max(file.usage.epoch.next())));
                reply.written_off.push(file.id);
            }
            None if is_trusted => reply.removed.push((file.id, membership.epoch)),
            Some(replica) if file.is_open && file.usage.epoch >= replica.since => {
                if file.usage.epoch < membership.epoch {
                    reply.memberships.push((file.id, membership.clone()));
                } else if is_trusted && replica.state == ReplicaState::InSync {
                    reply.current.extend(reply.not_current.pop());
                }
            }
            _ => {}
        }
    }
    reply
}
