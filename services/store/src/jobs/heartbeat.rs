//! Tells the Directory how this Store is doing, and carries out its answer.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::directory::{DirectoryApi, HEARTBEAT_INTERVAL, StoreHeartbeat};
use hayloft_common::fault::Fault;
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::{Job, Step};
use hayloft_common::membership::ReplicaState;
use hayloft_common::units::Timestamp;

use crate::store::Store;

pub struct Heartbeat {
    pub store: Arc<Store>,
    pub directory: Arc<dyn DirectoryApi>,
}

impl Job for Heartbeat {
    async fn step(&mut self) -> Result<Step, Fault> {
        beat(&self.store, &*self.directory).await?;
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
    }
}

pub async fn beat(store: &Arc<Store>, directory: &dyn DirectoryApi) -> Result<(), Fault> {
    let cluster = match store.cluster.get() {
        Some(&cluster) => cluster,
        None => {
            let cluster = directory.cluster(()).await?;
            store.join(cluster).await?;
            cluster
        }
    };
    let (url, rack) = (store.config.url.clone(), store.config.rack.clone());
    let heartbeat = StoreHeartbeat { cluster, url, rack, report: store.full_report().await? };
    let (asked, reported) = (Timestamp::now(), heartbeat.report.volumes.clone());
    let orders = directory.store_heartbeat(heartbeat).await?;
    let outdated: BTreeSet<VolumeId> = orders.memberships.iter().map(|&(id, _)| id).collect();
    let current = reported.iter().filter(|volume| !outdated.contains(&volume.id));
    for hosted in current.filter_map(|volume| store.hosted(volume.id).ok()) {
        if hosted.volume.membership().state_of(store.node()) == Some(ReplicaState::InSync) {
            *hosted.known_current.lock() = asked;
        }
    }
    for (id, membership) in orders.memberships {
        // The next report shows the old epoch, and brings the same order.
        if let Err(fault) = async { store.hosted(id)?.assign(membership).await }.await {
            tracing::debug!("cannot record a membership: {fault}");
        }
    }
    store.accepted.get_or_init(|| ());
    Ok(())
}
