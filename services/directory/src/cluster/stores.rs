//! Calling the Stores that the map names.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::directory::MapVersion;
use hayloft_common::protocol::peers::{Connector, Peers};
use hayloft_common::protocol::replicas::Route;
use parking_lot::Mutex;

use super::topology::Topology;

/// How many Stores are called at once.
pub const FAN_OUT_MAX: usize = 32;

pub struct Stores {
    topology: Arc<Topology>,
    connector: Connector,
    peers: Mutex<(MapVersion, Peers)>,
}

impl Stores {
    pub fn new(topology: Arc<Topology>, connector: Connector) -> Self {
        Self { topology, connector, peers: Default::default() }
    }

    pub fn peers(&self) -> Peers {
        let mut peers = self.peers.lock();
        let cluster = self.topology.current();
        let version = cluster.root.roster_changed;
        if peers.0 != version {
            *peers = (version, self.connector.connect_all(&peers.1, &cluster.store_urls()));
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
