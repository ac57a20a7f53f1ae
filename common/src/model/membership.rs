//! What the Directory has decided about a logical volume. Each replica keeps a copy in its file.

use serde::{Deserialize, Serialize};

use crate::model::added;
use crate::model::ids::{Epoch, NodeId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub epoch: Epoch,
    /// The volume takes no uploads once its file is this long.
    pub capacity_bytes: u64,
    pub read_only: bool,
    /// The fewest replicas in sync that may acknowledge a write.
    pub min_replicas: u8,
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    pub state: ReplicaState,
    /// The epoch in which it last caught up. A file that has not seen that epoch is an old copy.
    pub since: Epoch,
    /// It keeps the fates of a striped volume and not its bytes, so it is read last.
    #[serde(default, with = "added", skip_serializing_if = "std::ops::Not::not")]
    pub is_witness: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    /// Holds every acknowledged write, and serves reads.
    InSync,
    /// Takes every new write, and is fetching older ones.
    Joining,
    /// Writes pass it by.
    Behind,
}

impl Replica {
    pub fn new(node: NodeId, state: ReplicaState) -> Self {
        Self { node, state, since: Epoch(0), is_witness: false }
    }
}

impl Membership {
    /// An operator has given the volume up for lost, which leaves it no replica.
    pub fn is_written_off(&self) -> bool {
        self.replicas.is_empty()
    }

    pub fn replica(&self, node: NodeId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.node == node)
    }

    pub fn state_of(&self, node: NodeId) -> Option<ReplicaState> {
        self.replica(node).map(|replica| replica.state)
    }

    pub fn set_state(&mut self, node: NodeId, state: ReplicaState) {
        let since = if state == ReplicaState::InSync { self.epoch } else { Epoch(0) };
        let replicas = self.replicas.iter_mut().filter(|replica| replica.node == node);
        for replica in replicas {
            *replica = Replica { state, since, ..*replica };
        }
    }

    /// Whether writes could be acknowledged without these replicas.
    pub fn can_spare(&self, nodes: &[NodeId]) -> bool {
        self.in_sync().filter(|node| !nodes.contains(node)).count()
            >= self.min_replicas.max(1).into()
    }

    /// Among this many of the replicas in sync, one is still so or knows of a later epoch.
    pub fn quorum(&self) -> usize {
        let in_sync = self.in_sync().count();
        // A returning replica tells only its source, so even one that cannot be dropped may be behind.
        (in_sync.saturating_sub(self.min_replicas.max(1).into()) + 1).max(in_sync.min(2))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.replicas.iter().map(|replica| replica.node)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = NodeId> {
        let in_sync = |replica: &&Replica| replica.state == ReplicaState::InSync;
        self.replicas.iter().filter(in_sync).map(|replica| replica.node)
    }

    pub fn witnesses(&self) -> impl Iterator<Item = NodeId> {
        self.replicas.iter().filter(|replica| replica.is_witness).map(|replica| replica.node)
    }

    pub fn is_witness(&self, node: NodeId) -> bool {
        self.replica(node).is_some_and(|replica| replica.is_witness)
    }

    /// The replicas that a write must reach.
    pub fn writers(&self) -> impl Iterator<Item = NodeId> {
        let writes = |replica: &&Replica| replica.state != ReplicaState::Behind;
        self.replicas.iter().filter(writes).map(|replica| replica.node)
    }
}
