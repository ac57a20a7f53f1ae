//! Has the replicas record their united memberships, so that none answers for one side alone.

use std::time::Duration;

use futures_util::StreamExt;
use hayloft_common::model::ids::{NodeId, VolumeId};
use tokio::time::timeout;

use crate::cluster::ControlPlane;
use crate::cluster::stores::FAN_OUT_MAX;

/// The next heartbeat carries a membership that does not get through.
const ASSIGN_PATIENCE: Duration = Duration::from_secs(2);

/// Says whether each replica in sync has done so, and has all that the others have.
pub async fn bring_together(control: &ControlPlane) -> bool {
    control.monitor.poll_those_up().await;
    let cluster = control.topology.current();
    let observed = control.observed.lock().snapshot();
    let mut behind: Vec<(VolumeId, NodeId)> = Vec::new();
    let mut are_together = true;
    for row in cluster.volumes.values() {
        for node in row.membership.in_sync() {
            match observed.replica(node, row.id) {
                Some((file, _)) if file.usage.epoch < row.membership.epoch => {
                    behind.push((row.id, node))
                }
                Some((file, _)) => are_together &= !file.is_unverified,
                None => are_together &= observed.store(node).is_some(),
            }
        }
    }
    let assign = async |(volume, node)| {
        if let Ok(route) = control.stores.route(volume) {
            let _ = timeout(ASSIGN_PATIENCE, route.assign(node)).await;
        }
    };
    are_together &= behind.is_empty();
    futures_util::stream::iter(behind).for_each_concurrent(FAN_OUT_MAX, assign).await;
    are_together
}
