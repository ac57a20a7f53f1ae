//! Makes volumes before they are needed.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Epoch, VolumeId};
use hayloft_common::jobs::{Job, Step};
use hayloft_common::membership::{Membership, Replica, ReplicaState};

use crate::cluster::{Cluster, VolumeRow};
use crate::directory::Directory;
use crate::plan::Place;

pub const INTERVAL: Duration = Duration::from_millis(250);
/// Uploads may be waiting, and other Stores will do.
const CREATION_PATIENCE: Duration = Duration::from_secs(2);

/// A Store that is away may hold volumes that a lost or old database does not know of.
pub const STALE_MARGIN_VOLUMES: u32 = 1000;

pub struct Growth(pub Arc<Directory>);

impl Job for Growth {
    async fn step(&mut self) -> Result<Step, Fault> {
        Ok(if self.0.grow().await? {
            Step::Worked { bytes: 0, doing: "creating volumes".to_owned() }
        } else {
            Step::Idle(INTERVAL)
        })
    }
}

impl Directory {
    /// Makes one volume if the plan calls for it, and says whether it did.
    pub(crate) async fn grow(&self) -> Result<bool, Fault> {
        let _one_at_a_time = self.growing.lock().await;
        if !self.leadership.holds() {
            return Ok(false);
        }
        let Some(places) = self.with_state(|state| state.next_volume()) else { return Ok(false) };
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
        let id = self.topology.edit_if(self.leadership.lease(), take_id).await?;
        let membership = Membership {
            epoch: Epoch(1),
            capacity_bytes: self.config.volume_bytes,
            read_only: false,
            min_replicas: self.policy(&self.topology.current()).min_replicas,
            replicas: places
                .iter()
                .map(|&(node, _)| Replica::new(node, ReplicaState::InSync))
                .collect(),
        };
        let route = self.route_to(id, membership.clone());
        let create = async |&(node, disk): &Place| {
            let created = route.on(node, (disk, membership.clone()), |store, at| store.create(at));
            let slow = |_| Fault::unavailable(format!("Store {node} is too slow to make a volume"));
            let created = tokio::time::timeout(CREATION_PATIENCE, created).await.map_err(slow);
            created.flatten().inspect_err(|_| self.observed.lock().shun(node))
        };
        let created = futures_util::future::join_all(places.iter().map(create)).await;
        self.poll(membership.nodes().collect()).await;
        created.into_iter().collect::<Result<(), Fault>>()?;

        let add = |cluster: &mut Cluster| {
            cluster.volumes.insert(id, VolumeRow::new(id, membership.clone()));
            Ok(())
        };
        self.topology.edit_if(self.leadership.lease(), add).await?;
        tracing::debug!(volume = %id, "created");
        Ok(())
    }
}
