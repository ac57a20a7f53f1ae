//! What a plan says, and how it changes the map.

use hayloft_common::model::ids::DiskId;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::protocol::stripes::Order;

use crate::cluster::map::Cluster;
use crate::cluster::map::VolumeRow;

pub type Place = (NodeId, DiskId);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A new replica, which starts behind.
    Add {
        node: NodeId,
        replacing: Option<NodeId>,
    },
    /// Makes the file of a replica that is behind.
    Create(Place),
    Demote(NodeId),
    Remove(NodeId),
    CancelMove,
    SetMinReplicas(u8),
}

#[derive(Debug, Default)]
pub struct Plan {
    /// At most one for each volume.
    pub actions: Vec<(VolumeId, Action)>,
    /// Each is some volumes' new rows, of which all are taken or none.
    pub edits: Vec<Vec<VolumeRow>>,
    /// Each holds only for the epoch that it was planned at.
    pub orders: Vec<(VolumeId, NodeId, Order)>,
    /// Stores that are gone, and hold nothing.
    pub forgotten: Vec<NodeId>,
}

impl Plan {
    pub fn is_empty(&self) -> bool {
        self.volumes().next().is_none() && self.forgotten.is_empty()
    }

    /// Those that it does anything to, some more than once.
    pub fn volumes(&self) -> impl Iterator<Item = VolumeId> {
        let edited = self.edits.iter().flatten().map(|row| row.id);
        self.actions.iter().map(|it| it.0).chain(edited).chain(self.orders.iter().map(|it| it.0))
    }

    /// Skips what concerns a volume that has changed since `planned_on`.
    pub fn apply(&self, planned_on: &Cluster, cluster: &mut Cluster) {
        for rows in &self.edits {
            if rows
                .iter()
                .all(|row| cluster.volumes.get(&row.id) == planned_on.volumes.get(&row.id))
            {
                for row in rows {
                    cluster.volumes.insert(row.id, row.clone());
                }
            }
        }
        for &(id, action) in &self.actions {
            let is_unchanged = |row: &&mut VolumeRow| planned_on.volumes.get(&id) == Some(row);
            let Some(row) = cluster.volumes.get_mut(&id).filter(is_unchanged) else { continue };
            match action {
                Action::Add { node, replacing } => {
                    row.membership.replicas.push(Replica::new(node, ReplicaState::Behind));
                    row.leaving = replacing.or(row.leaving);
                }
                Action::Create(_) => {}
                Action::Demote(node) => row.membership.set_state(node, ReplicaState::Behind),
                Action::Remove(node) => {
                    row.membership.replicas.retain(|replica| replica.node != node);
                    row.leaving.take_if(|leaving| *leaving == node);
                }
                Action::CancelMove => row.leaving = None,
                Action::SetMinReplicas(count) => row.membership.min_replicas = count,
            }
        }
        for node in &self.forgotten {
            let is_unchanged = cluster.stores.get(node) == planned_on.stores.get(node);
            if is_unchanged
                && cluster.volumes.values().all(|row| row.membership.replica(*node).is_none())
            {
                cluster.stores_mut().remove(node);
            }
        }
    }
}
