//! Reads and writes on a logical volume, through changes of epoch and failures of replicas.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, NodeId, VolumeId};
use hayloft_common::protocol::directory::{DirectoryApi, Replicas};
use hayloft_common::protocol::replicas::{Answer, Call, Failure, Route};
use parking_lot::Mutex;

use super::map::VolumeMap;

const EPOCHS_MAX: usize = 8;
/// A map older than this is checked against the replicas. With the memory cache's own time of
/// trust, it makes up the 5 seconds within which a delete shows everywhere.
const MAP_TRUST_TIME: Duration = Duration::from_secs(2);
const EPOCH_CHECK_PATIENCE: Duration = Duration::from_millis(500);

pub struct Volumes {
    pub map: Arc<VolumeMap>,
    directory: Arc<dyn DirectoryApi>,
    /// When each volume's replicas were last asked for their epochs.
    epochs_checked: Mutex<HashMap<VolumeId, Instant>>,
}

pub struct WriteFailure {
    pub fault: Fault,
    /// Some replica has taken the write.
    pub is_partial: bool,
}

fn keeps_changing(volume: VolumeId) -> Fault {
    Fault::unavailable(format!("the replicas of volume {volume} keep changing; try again shortly"))
}

impl Volumes {
    pub fn new(map: Arc<VolumeMap>, directory: Arc<dyn DirectoryApi>) -> Self {
        Self { map, directory, epochs_checked: Mutex::default() }
    }

    /// Asks about one needle. A miss is passed on only from a replica that must be current.
    pub async fn ask<What: Clone, Reply>(
        &self,
        address: Address,
        what: What,
        call: Call<What, Reply>,
        is_miss: fn(&Reply) -> bool,
    ) -> Result<Reply, Fault> {
        let volume = address.volume;
        for _ in 0..EPOCHS_MAX {
            let mut route = self.map.route(volume).await?;
            if route.membership.replicas.len() > 1 && self.needs_epoch_check(volume) {
                Box::pin(self.check_epochs(&route)).await;
                route = self.map.route(volume).await?;
            }
            let outcome = match route.search(address.needle.0, what.clone(), call, is_miss).await {
                Ok(Answer::Sure(reply)) => return Ok(reply),
                Ok(Answer::Unconfirmed(reply)) => {
                    Box::pin(self.map.refresh()).await.map(|()| reply)
                }
                Err(failure) => Err(Box::pin(self.learn_from(&route, failure)).await),
            };
            if !self.has_moved_past(&route) {
                return outcome;
            }
        }
        Err(keeps_changing(volume))
    }

    /// Writes to every replica. Those that fail are dropped from the in-sync set, as far as the
    /// volume can spare them, unless `is_refusal` says that the fault is the volume's own.
    pub async fn write<What: Clone, Reply>(
        &self,
        volume: VolumeId,
        what: What,
        call: Call<What, Reply>,
        is_refusal: fn(Code) -> bool,
    ) -> Result<Vec<Reply>, WriteFailure> {
        let mut is_partial = false;
        for _ in 0..EPOCHS_MAX {
            let route = self.map.route(volume).await;
            let route = route.map_err(|fault| WriteFailure { fault, is_partial })?;
            let failure = match route.all(what.clone(), call).await {
                Ok(replies) => return Ok(replies),
                Err(failure) => failure,
            };
            is_partial |= failure.is_partial;
            let fault = match failure {
                Failure { fault, .. } if is_refusal(fault.code) => {
                    return Err(WriteFailure { fault, is_partial });
                }
                Failure { fault, nodes, .. }
                    if fault.code != Code::StaleEpoch && route.membership.can_spare(&nodes) =>
                {
                    let failed = Replicas { volume, epoch: route.membership.epoch, nodes };
                    if let Ok(membership) = self.directory.evict(failed).await {
                        self.map.learn(volume, membership);
                    }
                    fault
                }
                failure => Box::pin(self.learn_from(&route, failure)).await,
            };
            if !self.has_moved_past(&route) {
                return Err(WriteFailure { fault, is_partial });
            }
        }
        Err(WriteFailure { fault: keeps_changing(volume), is_partial })
    }

    fn has_moved_past(&self, route: &Route) -> bool {
        let known =
            self.map.current().routes.get(&route.volume).map(|known| known.membership.epoch);
        known > Some(route.membership.epoch)
    }

    /// A replica that refuses an epoch can say what the later one is, with or without a Directory.
    async fn learn_from(&self, route: &Route, Failure { fault, nodes, .. }: Failure) -> Fault {
        if fault.code == Code::StaleEpoch {
            join_all(nodes.into_iter().map(|node| self.fetch_membership(route, node))).await;
        } else if fault.code == Code::Unavailable {
            // The map may be a moment behind a replica's return, or a Store's new address.
            let _ = tokio::time::timeout(EPOCH_CHECK_PATIENCE, self.map.refresh()).await;
        }
        fault
    }

    async fn fetch_membership(&self, route: &Route, node: NodeId) {
        if let Ok(membership) = route.on(node, (), |store, at| store.membership(at)).await {
            self.map.learn(route.volume, membership);
        }
    }

    fn needs_epoch_check(&self, volume: VolumeId) -> bool {
        let is_recent = |at: &Instant| at.elapsed() < MAP_TRUST_TIME;
        !self.map.current().as_of.as_ref().is_some_and(is_recent)
            && !self.epochs_checked.lock().get(&volume).is_some_and(is_recent)
    }

    /// Without a Directory, only the other replicas can show that one of them has been dropped.
    async fn check_epochs(&self, route: &Route) {
        let began = Instant::now();
        let asking =
            join_all(route.membership.nodes().map(|node| self.fetch_membership(route, node)));
        let _ = tokio::time::timeout(EPOCH_CHECK_PATIENCE, asking).await;
        self.epochs_checked.lock().insert(route.volume, began);
    }
}
