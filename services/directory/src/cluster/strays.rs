//! Takes in the replicas of a data folder that has gone on alone, and has then lost the log that would say so.

use std::collections::BTreeSet;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::membership::{Membership, ReplicaState};
use hayloft_common::protocol::store::StoreReport;

use super::map::Cluster;
use super::stores::Stores;
use super::topology::Topology;
use super::union::unite_memberships;

/// Each may then have writes that the other lacks.
fn have_parted(ours: &Membership, theirs: &Membership) -> bool {
    let in_sync = BTreeSet::from_iter(ours.in_sync());
    !ours.is_written_off() && theirs.in_sync().all(|node| !in_sync.contains(&node))
}

/// For a Store's first report, before it is told to catch up or to set a file aside.
pub async fn take_in(
    topology: &Topology,
    stores: &Stores,
    report: &StoreReport,
) -> Result<(), Fault> {
    let cluster = topology.current();
    let node = report.node;
    let is_folder = cluster.stores.get(&node).is_some_and(|store| store.folder.is_some());
    // Unless a start has skipped ids, the two sides' needles can share them.
    if !is_folder || cluster.root.needle_floor == NeedleId(0) {
        return Ok(());
    }
    let mut strays = Vec::new();
    for file in report.volumes.iter().filter(|file| file.is_open) {
        let Some(row) = cluster.volumes.get(&file.id) else { continue };
        if row.membership.state_of(node) == Some(ReplicaState::InSync) {
            continue;
        }
        let route = stores.route_to(file.id, Membership::default());
        let theirs = route.on(node, (), |store, at| store.membership(at)).await?;
        if theirs.state_of(node) == Some(ReplicaState::InSync)
            && have_parted(&row.membership, &theirs)
        {
            strays.push((file.id, theirs));
        }
    }
    if strays.is_empty() {
        return Ok(());
    }
    tracing::warn!(
        "Store {node} has gone on alone with {} volume(s), which are being united",
        strays.len()
    );
    let unite = |cluster: &mut Cluster| {
        for (id, theirs) in &strays {
            let row = cluster.volume_mut(*id)?;
            row.membership = unite_memberships(&row.membership, theirs);
            row.leaving = None;
        }
        Ok(())
    };
    topology.edit(unite).await
}
