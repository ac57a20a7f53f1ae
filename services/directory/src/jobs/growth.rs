//! Makes volumes before they are needed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Epoch, NodeId, VolumeId};
use hayloft_common::model::membership::{Membership, Replica, ReplicaState};
use hayloft_common::runtime::jobs::{Job, Step};

use crate::cluster::ControlPlane;
use crate::cluster::map::{Cluster, VolumeRow};
use crate::jobs::planner::Planner;
use crate::plan::Place;

pub const INTERVAL: Duration = Duration::from_millis(250);
/// Uploads may be waiting, and other Stores will do.
const CREATION_PATIENCE: Duration = Duration::from_secs(2);

/// A Store that is away may hold volumes that a lost or old database does not know of.
pub const STALE_MARGIN_VOLUMES: u32 = 1000;

/// How long a request for ids waits for a volume that is on its way.
const GROWTH_PATIENCE: Duration = Duration::from_secs(8);

pub struct GrowthJob(pub Arc<Growth>);

impl Job for GrowthJob {
    async fn step(&mut self) -> Result<Step, Fault> {
        Ok(if self.0.grow().await? {
            Step::Worked { bytes: 0, doing: "creating volumes".to_owned() }
        } else {
            Step::Idle(INTERVAL)
        })
    }
}

pub struct Growth {
    control: Arc<ControlPlane>,
    planner: Arc<Planner>,
    volume_bytes: u64,
    growing: tokio::sync::Mutex<()>,
}

impl Growth {
    pub fn new(control: Arc<ControlPlane>, planner: Arc<Planner>, volume_bytes: u64) -> Self {
        Self { control, planner, volume_bytes, growing: Default::default() }
    }

    /// Has a volume made on the spot if uploads have outrun the background job.
    pub async fn fresh_targets(&self, refused: &[VolumeId]) -> Result<Vec<VolumeId>, Fault> {
        let cluster = self.control.topology.fresh().await?;
        let rows = refused.iter().filter_map(|volume| cluster.volumes.get(volume));
        let is_up = |node: &NodeId| self.control.observed.lock().store(*node).is_some();
        let suspects: BTreeSet<NodeId> =
            rows.flat_map(|row| row.membership.writers()).filter(is_up).collect();
        self.control.monitor.poll(suspects).await;
        self.control.monitor.news.notify_one();

        let began = Instant::now();
        let mut has_polled = false;
        let mut outcome = Ok(false);
        while began.elapsed() < GROWTH_PATIENCE {
            let (targets, is_hopeless) = self.planner.with_state(|state| {
                let targets = state.targets();
                let is_hopeless =
                    targets.is_empty() && state.next_volume().is_none() && !state.expects_stores();
                (targets, is_hopeless)
            });
            if !targets.is_empty() {
                return Ok(targets);
            } else if !std::mem::replace(&mut has_polled, true) {
                self.control.monitor.poll_those_up().await;
                continue;
            } else if is_hopeless {
                break;
            }
            outcome = self.grow().await;
            if outcome != Ok(true) {
                // Another Directory plans, and its new volume is not in the heartbeats yet.
                tokio::time::sleep(INTERVAL).await;
                self.control.topology.fresh().await?;
                has_polled = false;
            }
        }
        outcome.and_then(|_| Err(self.planner.with_state(|state| state.obstacle())))
    }

    /// Where delete markers can go while there is no room for uploads.
    pub async fn marker_targets(&self) -> Result<Vec<VolumeId>, Fault> {
        self.control.topology.fresh().await?;
        self.planner.with_state(|state| {
            let targets = state.marker_targets();
            if targets.is_empty() { Err(state.obstacle()) } else { Ok(targets) }
        })
    }

    /// Makes one volume if the plan calls for it, and says whether it did.
    pub async fn grow(&self) -> Result<bool, Fault> {
        let _one_at_a_time = self.growing.lock().await;
        if !self.control.leadership.holds() {
            return Ok(false);
        }
        let Some(places) = self.planner.with_state(|state| state.next_volume()) else {
            return Ok(false);
        };
        self.create_volume(&places).await.map(|()| true)
    }

    /// The map names a volume only once all its files exist. A failure leaves at most empty files.
    async fn create_volume(&self, places: &[Place]) -> Result<(), Fault> {
        let take_id = |cluster: &mut Cluster| {
            let step = if cluster.root.stale.is_some() { STALE_MARGIN_VOLUMES } else { 1 };
            let next = cluster.root.last_volume.0.checked_add(step);
            let next = next.ok_or_else(|| Fault::new(Code::NoSpace, "every volume id is used"))?;
            cluster.root.last_volume = VolumeId(next);
            Ok(cluster.root.last_volume)
        };
        let id = self.control.topology.edit_if(self.control.leadership.lease(), take_id).await?;
        let membership = Membership {
            epoch: Epoch(1),
            capacity_bytes: self.volume_bytes,
            read_only: false,
            min_replicas: self.planner.policy(&self.control.topology.current()).min_replicas,
            replicas: places
                .iter()
                .map(|&(node, _)| Replica::new(node, ReplicaState::InSync))
                .collect(),
        };
        let route = self.control.stores.route_to(id, membership.clone());
        let create = async |&(node, disk): &Place| {
            let created = route.on(node, (disk, membership.clone()), |store, at| store.create(at));
            let slow = |_| Fault::unavailable(format!("Store {node} is too slow to make a volume"));
            let created = tokio::time::timeout(CREATION_PATIENCE, created).await.map_err(slow);
            created.flatten().inspect_err(|_| self.control.observed.lock().avoid(node))
        };
        let created = futures_util::future::join_all(places.iter().map(create)).await;
        self.control.monitor.poll(membership.nodes().collect()).await;
        created.into_iter().collect::<Result<(), Fault>>()?;

        let add = |cluster: &mut Cluster| {
            cluster.volumes.insert(id, VolumeRow::new(id, membership.clone()));
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), add).await?;
        tracing::debug!(volume = %id, "created");
        Ok(())
    }
}
