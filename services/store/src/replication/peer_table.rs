//! The other Stores, as the Directory last listed them.

use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::directory::MapVersion;
use hayloft_common::protocol::peers::{Connector, Peers};
use parking_lot::Mutex;

#[derive(Default)]
pub struct PeerTable(Mutex<(MapVersion, Peers)>);

impl PeerTable {
    pub fn version(&self) -> MapVersion {
        self.0.lock().0
    }

    pub fn current(&self) -> Peers {
        self.0.lock().1.clone()
    }

    pub fn update(&self, version: MapVersion, connector: &Connector, stores: &[(NodeId, String)]) {
        let mut table = self.0.lock();
        *table = (version, connector.connect_all(&table.1, stores));
    }
}
