//! Hearing from the Stores, and answering them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hayloft_common::directory::{MapVersion, Orders};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{NeedleId, NodeId, VolumeId};
use hayloft_common::membership::{Membership, ReplicaState};
use hayloft_common::store::{StoreReport, VolumeReport};
use hayloft_common::units::Timestamp;

use crate::cluster::{Cluster, StoreRow, VolumeRow};
use crate::directory::{Directory, FAN_OUT_MAX};
use crate::leases;
use crate::plan::State;

const POLL_PATIENCE: Duration = Duration::from_secs(1);

impl Directory {
    pub(crate) async fn register(&self, id: NodeId, url: &str, rack: &str) -> Result<(), Fault> {
        let known = self.topology.current().stores.get(&id).cloned();
        if known.is_some_and(|known| (&*known.url, &*known.rack) == (url, rack)) {
            return Ok(());
        }
        let record = |cluster: &mut Cluster| {
            let store = cluster.stores.entry(id).or_insert_with(|| StoreRow::new(id));
            (store.url, store.rack) = (url.into(), rack.into());
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Takes a Store's report in, after checking it against what this Directory has issued.
    pub(crate) async fn observe(&self, report: StoreReport) -> Result<Arc<StoreReport>, Fault> {
        let previous =
            self.observed.lock().stores.get(&report.node).map(|heard| heard.said.clone());
        if report.tick > self.topology.current().root.tick {
            let record = |cluster: &mut Cluster| {
                if report.tick > cluster.root.tick {
                    let finding =
                        format!("Store {} has heard from a later copy of it", report.node);
                    cluster.root.stale.get_or_insert(finding);
                    cluster.root.tick = report.tick;
                }
                Ok(())
            };
            self.topology.edit(record).await?;
        }
        for volume in &report.volumes {
            let marks = |volume: &VolumeReport| (volume.usage.epoch, volume.usage.highest_id);
            if previous.as_ref().and_then(|it| it.volume(volume.id)).map(marks)
                != Some(marks(volume))
            {
                self.check_issued(report.node, volume).await?;
            }
        }
        let report = Arc::new(report);
        self.observed.lock().hear_store(report.clone());
        if previous.is_none() {
            self.wake_growth.notify_one();
        }
        Ok(report)
    }

    /// A Store that has been further than this database shows that the database is an old copy.
    /// The map then takes the replica's word, so that its photos can be read.
    async fn check_issued(&self, node: NodeId, report: &VolumeReport) -> Result<(), Fault> {
        let VolumeReport { id, usage, .. } = *report;
        let is_issued = leases::was_issued(&*self.engine, id, usage.highest_id).await?;
        let evidence = |cluster: &Cluster| match cluster.volumes.get(&id) {
            Some(row) if usage.epoch > row.membership.epoch => Some("is at an epoch"),
            None if id > cluster.root.last_volume => Some("has an id"),
            _ => (!is_issued).then_some("holds needle ids"),
        };
        if evidence(&self.topology.current()).is_none()
            || evidence(&*self.topology.fresh().await?).is_none()
        {
            return Ok(());
        }
        let route = self.route_to(id, Membership::default());
        let theirs = match report.is_open {
            true => Some(route.on(node, (), |store, at| store.membership(at)).await?),
            false => None,
        };
        let record = |cluster: &mut Cluster| {
            if let Some(what) = evidence(cluster) {
                let finding = format!("volume {id} {what} that this Directory never issued");
                cluster.root.stale.get_or_insert(finding);
            }
            cluster.root.last_volume = cluster.root.last_volume.max(id);
            let known = cluster.volumes.get(&id).map(|row| row.membership.epoch);
            if let Some(theirs) = theirs.clone().filter(|theirs| Some(theirs.epoch) > known) {
                cluster.volumes.insert(id, VolumeRow::new(id, theirs));
            }
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Asks these Stores for a report now, where their last heartbeat may be too old to act on.
    pub(crate) async fn poll(&self, nodes: BTreeSet<NodeId>) {
        let peers = self.peers();
        let poll = async |node: NodeId| {
            let Some(peer) = peers.get(&node) else { return };
            match tokio::time::timeout(POLL_PATIENCE, peer.api.report(())).await {
                Ok(Ok(report)) if report.node == node => drop(self.observe(report).await),
                _ => self.observed.lock().miss_store(node),
            }
        };
        futures_util::stream::iter(nodes).for_each_concurrent(FAN_OUT_MAX, poll).await;
    }

    /// Figures for an operator should be those of now, not of the last heartbeat.
    pub(crate) async fn poll_those_up(&self) {
        let up = self.with_state(|state| {
            let nodes = state.cluster.stores.keys().copied();
            nodes.filter(|node| state.observed.stores.get(node).is_none_or(|it| it.is_up)).collect()
        });
        self.poll(up).await;
    }
}

/// The state's map must be no older than the report.
pub fn orders(state: &State<'_>, report: &StoreReport, roster_version: MapVersion) -> Orders {
    let Cluster { root, volumes, .. } = state.cluster;
    let (roster, limits) = (state.cluster.roster_since(roster_version), root.limits);
    let mut orders =
        Orders { roster, limits, tick: root.tick, now: Timestamp::now(), ..Orders::default() };
    let is_trusted = root.stale.is_none();
    for file in &report.volumes {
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
            None if is_trusted => orders.removed.push((file.id, membership.epoch)),
            Some(replica) if file.is_open && file.usage.epoch >= replica.since => {
                if file.usage.epoch < membership.epoch {
                    orders.memberships.push((file.id, membership.clone()));
                } else if is_trusted && replica.state == ReplicaState::InSync {
                    orders.current.push(file.id);
                }
            }
            _ => {}
        }
    }
    let is_needless =
        |id: &VolumeId| is_trusted && volumes.get(id).is_none_or(|row| state.is_whole(row));
    orders.needless = report.set_aside.iter().copied().filter(is_needless).collect();
    orders
}
