//! Tells a Directory how this Store is doing, and carries out its answer.

use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::auth::Gate;
use hayloft_common::directory::{
    DirectoryApi, HEARTBEAT_INTERVAL, MapVersion, Orders, Roster, StoreChanges, StoreHeartbeat,
};
use hayloft_common::fault::Fault;
use hayloft_common::ids::VolumeId;
use hayloft_common::jobs::{Job, Step, blocking};
use hayloft_common::peers::Connector;
use hayloft_common::store::{StoreReport, VolumeReport};
use hayloft_volumes::remove_set_aside;

use crate::clock::Reading;
use crate::freshness::Freshness;
use crate::store::Store;

pub struct Heartbeat {
    pub store: Arc<Store>,
    pub directory: Arc<dyn DirectoryApi>,
    pub connector: Connector,
    pub gate: Gate,
    pub reporter: Reporter,
}

impl Job for Heartbeat {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.reporter.beat(&self.store, &*self.directory, &self.connector, &self.gate).await?;
        Ok(Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// What one Directory has been told, so that the next heartbeat need list only what has changed.
#[derive(Default)]
pub struct Reporter {
    told: Option<(StoreReport, MapVersion)>,
    /// The replicas that it has as in sync, at their own epoch.
    current: BTreeSet<VolumeId>,
}

impl Reporter {
    /// `None` if only a whole report will do.
    fn changes(&self, heartbeat: &StoreHeartbeat) -> Option<StoreChanges> {
        let ((told, map_version), report) = (self.told.as_ref()?, &heartbeat.report);
        if told.volumes.iter().any(|volume| report.volume(volume.id).is_none()) {
            return None;
        }
        let is_news =
            |it: &&VolumeReport| !self.current.contains(&it.id) || told.volume(it.id) != Some(it);
        let mut heartbeat = heartbeat.clone();
        heartbeat.report.volumes = report.volumes.iter().filter(is_news).cloned().collect();
        Some(StoreChanges { heartbeat, base: told.sequence, map_version: *map_version })
    }

    async fn send(
        &mut self,
        directory: &dyn DirectoryApi,
        heartbeat: StoreHeartbeat,
    ) -> Result<Orders, Fault> {
        let (changes, report) = (self.changes(&heartbeat), heartbeat.report.clone());
        self.told = None;
        let answer = match changes {
            Some(changes) => directory.store_changes(changes).await?,
            None => None,
        };
        let orders = match answer {
            Some(orders) => orders,
            None => {
                self.current.clear();
                directory.store_heartbeat(heartbeat).await?
            }
        };
        orders.not_current.iter().for_each(|id| _ = self.current.remove(id));
        self.current.extend(&orders.current);
        self.told = orders.map_version.map(|version| (report, version));
        Ok(orders)
    }

    pub async fn beat(
        &mut self,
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
        let (asked, roster_version) = (Reading::now(), store.peers.lock().0);
        let asked_at = store.memo.clock.lock().advance(asked);
        let heartbeat = StoreHeartbeat {
            cluster,
            url,
            rack,
            report: store.full_report().await,
            roster_version,
        };
        let mut orders = self.send(directory, heartbeat).await?;
        if let Some(Roster { version, stores, tokens }) = orders.roster.take() {
            let mut peers = store.peers.lock();
            *peers = (version, connector.connect_all(&peers.1, &stores));
            gate.set_tokens(tokens);
            store.memo.note_peers(stores);
        }
        adopt_settings(store, &orders, asked);
        for hosted in self.current.iter().filter_map(|&id| store.volumes.get(id).ok()) {
            if !hosted.has_peers() {
                *hosted.freshness.lock() = Freshness::Verified;
            } else if hosted.next_comparison.lock().is_none() {
                // A file that was rolled back looks current, until it has been compared with its peers.
                continue;
            }
            *hosted.known_current.lock() = asked_at.min(orders.now);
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
}

fn adopt_settings(Store { paces, config, memo, .. }: &Store, orders: &Orders, asked: Reading) {
    paces.compact.set(orders.limits.compact.unwrap_or(config.compact_bytes_per_second));
    paces.scrub.set(orders.limits.scrub.unwrap_or(config.scrub_bytes_per_second));
    paces.copy.set(orders.limits.copy.unwrap_or(config.copy_bytes_per_second));
    memo.note_tick(orders.tick);
    let mut clock = memo.clock.lock();
    clock.compare(asked, orders.now);
    if orders.is_clock_confirmed {
        clock.trust(asked);
    }
}

/// An order that fails shows in the next report, and is given again.
async fn obey(
    store: Arc<Store>,
    Orders { memberships, removed, needless, written_off, .. }: Orders,
) {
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
            if let Err(error) = store.volumes.remove(id, epoch, written_off.contains(&id)) {
                tracing::warn!(volume = %id, "cannot set a removed replica aside: {error}");
            }
        }
    };
    let _ = blocking(clear_out).await;
}
