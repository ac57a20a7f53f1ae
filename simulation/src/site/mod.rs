//! One installation of Hayloft, drawn from the seed: its machines, drives and flags.

mod bay;
mod layout;
mod node;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::Duration;

pub use self::bay::{Bay, BayName, DATA_FOLDER, DATABASE_FOLDER, LOG_FOLDER, VOLUMES_FOLDER};
pub use self::layout::{SCRUB_INTERVAL, SWEEP_INTERVAL, Scheme};
pub use self::node::{Duty, Hold, Node};
use crate::world::{chance, events};

pub const NATIVE_PORT: u16 = 8080;
pub const ADMIN_PORT: u16 = 8090;
pub const S3_PORT: u16 = 9000;
/// The variables that give `root` its S3 key, and their values.
pub const ROOT_KEY: [(&str, &str); 2] = [
    ("HAYLOFT_S3_ACCESS_KEY", "SIMULATIONROOT"),
    ("HAYLOFT_S3_SECRET_KEY", "the-secret-key-of-the-simulation"),
];

pub struct Site {
    pub nodes: Vec<Node>,
    /// Those that hold volumes.
    pub bays: Vec<Bay>,
    /// That of a Directory which runs apart.
    pub database_bay: Option<Bay>,
    /// How many Stores' drives its settings promise to outlast.
    pub losses: usize,
    pub erasure: Option<&'static str>,
    pub trash: Duration,
    /// Whether its owner turns versions on for the native keys.
    pub has_versioned_photos: bool,
    /// As the owner noted it at the first start.
    pub secret: RefCell<String>,
}

impl Site {
    pub fn is_one_process(&self) -> bool {
        self.nodes.len() == 1
    }

    /// The one that has the Directory.
    pub fn head(&self) -> &Node {
        &self.nodes[0]
    }

    pub fn all(&self, duty: Duty) -> Vec<&Node> {
        self.nodes.iter().filter(|node| node.duty == duty).collect()
    }

    pub fn any_node(&self) -> &Node {
        &self.nodes[chance::index(self.nodes.len())]
    }

    pub fn any_bay(&self) -> &Bay {
        &self.bays[chance::index(self.bays.len())]
    }

    /// Those in which the Directory can keep its database and its log.
    pub fn catalog_bays(&self) -> &[Bay] {
        if self.is_one_process() { &self.bays } else { self.database_bay.as_slice() }
    }

    pub fn node_of(&self, bay: &Bay) -> &Node {
        let node = self.nodes.iter().find(|node| node.machine == bay.machine);
        node.expect("each machine has a node")
    }

    pub fn admin(&self) -> SocketAddr {
        (self.head().machine.ip(), ADMIN_PORT).into()
    }

    /// That port of any Cache.
    pub fn front(&self, port: u16) -> SocketAddr {
        let has_cache = |node: &&Node| matches!(node.duty, Duty::Serve | Duty::Cache);
        let caches: Vec<&Node> = self.nodes.iter().filter(has_cache).collect();
        (chance::one_of(&caches).machine.ip(), port).into()
    }

    /// Starts each process that is not running, as a service manager would. Never ends.
    pub async fn supervise(&self) {
        loop {
            for node in &self.nodes {
                events::sleep(chance::millis(0..=400)).await;
                node.start_if_wanted();
            }
            events::sleep(Duration::from_secs(1)).await;
        }
    }
}
