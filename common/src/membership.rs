//! What the Directory has decided about a logical volume. Each replica keeps a copy in its file.

use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, NodeId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub epoch: Epoch,
    /// The volume takes no uploads once its file is this long.
    pub capacity_bytes: u64,
    pub read_only: bool,
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    pub state: ReplicaState,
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

impl Membership {
    pub fn state_of(&self, node: NodeId) -> Option<ReplicaState> {
        self.replicas.iter().find(|replica| replica.node == node).map(|replica| replica.state)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.replicas.iter().map(|replica| replica.node)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = NodeId> {
        let in_sync = |replica: &&Replica| replica.state == ReplicaState::InSync;
        self.replicas.iter().filter(in_sync).map(|replica| replica.node)
    }

    /// The replicas that a write must reach.
    pub fn writers(&self) -> impl Iterator<Item = NodeId> {
        let writes = |replica: &&Replica| replica.state != ReplicaState::Behind;
        self.replicas.iter().filter(writes).map(|replica| replica.node)
    }
}
