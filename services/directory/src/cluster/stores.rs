//! Calling the Stores that the map names.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directory::{MapVersion, Roster};
use hayloft_common::protocol::peers::{Connector, Peers};
use hayloft_common::protocol::replicas::Route;
use parking_lot::Mutex;

use super::topology::Topology;

/// How many Stores are called at once.
pub const FAN_OUT_MAX: usize = 32;

pub struct Stores {
    topology: Arc<Topology>,
    connector: Connector,
    gate: Gate,
    peers: Mutex<(MapVersion, Peers)>,
}

impl Stores {
    pub fn new(topology: Arc<Topology>, connector: Connector, gate: Gate) -> Self {
        Self { topology, connector, gate, peers: Default::default() }
    }

    /// Also brings the gate up to date with the map.
    pub fn peers(&self) -> Peers {
        let (cluster, mut peers) = (self.topology.current(), self.peers.lock());
        if let Some(Roster { version, stores, tokens }) = cluster.roster_since(peers.0) {
            *peers = (version, self.connector.connect_all(&peers.1, &stores));
            self.gate.set_directory_tokens(tokens);
        }
        peers.1.clone()
    }

    pub fn route(&self, volume: VolumeId) -> Result<Route, Fault> {
        Ok(self.route_to(volume, self.topology.current().volume(volume)?.membership.clone()))
    }

    pub fn route_to(&self, volume: VolumeId, membership: Membership) -> Route {
        Route::new(volume, membership, self.peers())
    }
}
