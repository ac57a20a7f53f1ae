//! Tells a Directory how this Store is doing, and carries out its answer.

use std::sync::Arc;

use hayloft_common::auth::Gate;
use hayloft_common::directory::{DirectoryApi, HEARTBEAT_INTERVAL, Orders, Roster, StoreHeartbeat};
use hayloft_common::fault::Fault;
use hayloft_common::jobs::{Job, Step, blocking};
use hayloft_common::peers::Connector;
use hayloft_common::units::Timestamp;
use hayloft_volumes::remove_set_aside;

use crate::store::Store;

pub struct Heartbeat {
    pub store: Arc<Store>,
    pub directory: Arc<dyn DirectoryApi>,
    pub connector: Connector,
    pub gate: Gate,
}

impl Job for Heartbeat {
    async fn step(&mut self) -> Result<Step, Fault> {
        beat(&self.store, &*self.directory, &self.connector, &self.gate).await?;
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
    }
}

pub async fn beat(
    store: &Arc<Store>,
    directory: &dyn DirectoryApi,
    connector: &Connector,
    gate: &Gate,
) -> Result<(), Fault> {
    let cluster = match store.cluster.get() {
        Some(&cluster) => cluster,
        None => {
            let cluster = directory.cluster(()).await?;
            store.join(cluster).await?;
            cluster
        }
    };
    let (url, rack) = (store.config.url.clone(), store.config.rack.clone());
    let (asked, roster_version) = (Timestamp::now(), store.peers.lock().0);
    let heartbeat =
        StoreHeartbeat { cluster, url, rack, report: store.full_report().await, roster_version };
    let mut orders = directory.store_heartbeat(heartbeat).await?;

    store.note_tick(orders.tick);
    if let Some(Roster { version, stores, tokens }) = orders.roster.take() {
        let mut peers = store.peers.lock();
        *peers = (version, connector.connect_all(&peers.1, &stores));
        gate.set_tokens(tokens);
    }
    let (Store { paces, config, .. }, limits) = (&**store, orders.limits);
    paces.compact.set(limits.compact.unwrap_or(config.compact_bytes_per_second));
    paces.scrub.set(limits.scrub.unwrap_or(config.scrub_bytes_per_second));
    paces.copy.set(limits.copy.unwrap_or(config.copy_bytes_per_second));
    for hosted in orders.current.iter().filter_map(|&id| store.volumes.get(id).ok()) {
        // A file that was rolled back looks current, until it has been compared with its peers.
        if hosted.next_comparison.lock().is_some()
            || hosted.volume.membership().in_sync().count() == 1
        {
            *hosted.known_current.lock() = asked.min(orders.now);
        }
    }
    // A slow disk must not hold up the next heartbeat.
    if let Ok(turn) = store.obeying.clone().try_acquire_owned() {
        let store = store.clone();
        tokio::spawn(async move {
            obey(store, orders).await;
            drop(turn);
        });
    }
    store.accepted.get_or_init(|| ());
    Ok(())
}

/// An order that fails shows in the next report, and is given again.
async fn obey(store: Arc<Store>, Orders { memberships, removed, needless, .. }: Orders) {
    for (id, membership) in memberships {
        if let Ok(hosted) = store.volumes.get(id)
            && hosted.disk.failure().is_none()
            && let Err(fault) = hosted.assign(membership).await
        {
            tracing::debug!("cannot record a membership: {fault}");
        }
    }
    if removed.is_empty() && needless.is_empty() {
        return;
    }
    let clear_out = move || {
        for disk in store.disks.iter().filter(|disk| disk.failure().is_none()) {
            for id in &needless {
                if remove_set_aside(&*disk.folder.volumes, *id).is_ok() {
                    disk.set_aside.lock().remove(id);
                }
            }
        }
        for (id, epoch) in removed {
            if let Err(error) = store.volumes.remove(id, epoch) {
                tracing::warn!(volume = %id, "cannot set a removed replica aside: {error}");
            }
        }
    };
    let _ = blocking(clear_out).await;
}
