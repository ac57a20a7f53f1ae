//! The Stores that a process can call, and which of them have lately been slow to answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::ids::NodeId;
use crate::protocol::rpc::Dialer;
use crate::protocol::store::{self, StoreApi};

const SUSPICION_TIME: Duration = Duration::from_secs(5);

pub struct Peer {
    pub api: Arc<dyn StoreApi>,
    pub is_local: bool,
    url: String,
    suspected: Mutex<Option<Instant>>,
    reported_down: Mutex<Option<Instant>>,
}

impl Peer {
    /// For a while, reads will ask it last and writes will not wait long for it.
    pub fn suspect(&self) {
        *self.suspected.lock() = Some(Instant::now());
    }

    /// On the Directory's word, which is more than a slow answer shows.
    pub fn note_down(&self) {
        self.suspect();
        *self.reported_down.lock() = Some(Instant::now());
    }

    pub fn is_down(&self) -> bool {
        self.reported_down.lock().is_some_and(|since| since.elapsed() < SUSPICION_TIME)
    }

    pub fn is_suspect(&self) -> bool {
        self.suspected.lock().is_some_and(|since| since.elapsed() < SUSPICION_TIME)
    }
}

pub type Peers = Arc<HashMap<NodeId, Arc<Peer>>>;

/// The Stores that live in this process.
pub trait InProcess: Send + Sync {
    /// `None` if the Store with that id and URL is elsewhere.
    fn find(&self, node: NodeId, url: &str) -> Option<Arc<dyn StoreApi>>;
}

/// Turns a Store's id and URL into something to call.
#[derive(Clone)]
pub struct Connector {
    pub dialer: Dialer,
    local: Option<Arc<dyn InProcess>>,
}

impl Connector {
    /// Calls to the `local` Stores are function calls.
    pub fn new(dialer: Dialer, local: Option<Arc<dyn InProcess>>) -> Self {
        Self { dialer, local }
    }

    pub fn connect(&self, node: NodeId, url: &str) -> Peer {
        let local = self.local.as_ref().and_then(|local| local.find(node, url));
        let is_local = local.is_some();
        let api = local.unwrap_or_else(|| store::connect(&self.dialer, vec![url.to_owned()]));
        Peer {
            api,
            is_local,
            url: url.to_owned(),
            suspected: Mutex::default(),
            reported_down: Mutex::default(),
        }
    }

    /// Returns `known` itself if nothing has changed, and keeps those of it that have not moved.
    pub fn connect_all(&self, known: &Peers, stores: &[(NodeId, String)]) -> Peers {
        let kept = |(node, url): &(NodeId, String)| known.get(node).filter(|peer| peer.url == *url);
        if known.len() == stores.len() && stores.iter().all(|store| kept(store).is_some()) {
            return known.clone();
        }
        let peer = |store: &(NodeId, String)| {
            (
                store.0,
                kept(store).cloned().unwrap_or_else(|| self.connect(store.0, &store.1).into()),
            )
        };
        Arc::new(stores.iter().map(peer).collect())
    }
}
