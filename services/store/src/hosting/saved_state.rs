//! What a Store remembers between runs beside its volumes: the Directory's revision, the time, and
//! where its peers are. Each disk has a copy. An idle Store writes it once a day.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::ids::{NodeId, Revision};
use hayloft_common::model::units::Timestamp;
use parking_lot::Mutex;

use crate::hosting::clock::{Clock, Reading};
use crate::hosting::disk::HostDisk;

const REVISION_NAME: &str = "tick.json";
const CLOCK_NAME: &str = "clock.json";
const PEERS_NAME: &str = "peers.json";
/// A busy cluster's revision moves every second, and each save costs syncs.
const REVISION_SAVE_DELAY: Duration = Duration::from_secs(10);
const CLOCK_SAVE_INTERVAL: Duration = Duration::from_secs(86_400);

pub type Addresses = Vec<(NodeId, String)>;

pub struct SavedState {
    pub clock: Mutex<Clock>,
    noted: Mutex<Noted>,
}

struct Noted {
    revision: Revision,
    peers: Addresses,
    save_at: Instant,
}

impl SavedState {
    /// Blocks.
    pub fn load(disks: &[Arc<HostDisk>]) -> Self {
        let folders = || disks.iter().map(|disk| &disk.folder);
        let revision =
            folders().filter_map(|folder| folder.load(REVISION_NAME)).max().unwrap_or_default();
        let time: Option<Timestamp> = folders().filter_map(|folder| folder.load(CLOCK_NAME)).max();
        let peers = folders().find_map(|folder| folder.load(PEERS_NAME)).unwrap_or_default();
        let noted = Noted { revision, peers, save_at: Instant::now() + REVISION_SAVE_DELAY };
        Self { clock: Mutex::new(Clock::new(time, Reading::now())), noted: Mutex::new(noted) }
    }

    pub fn revision(&self) -> Revision {
        self.noted.lock().revision
    }

    pub fn peers(&self) -> Addresses {
        self.noted.lock().peers.clone()
    }

    pub fn note_revision(&self, revision: Revision) {
        let mut noted = self.noted.lock();
        if revision > noted.revision {
            noted.revision = revision;
            noted.save_at = noted.save_at.min(Instant::now() + REVISION_SAVE_DELAY);
        }
    }

    pub fn note_peers(&self, peers: Addresses) {
        let mut noted = self.noted.lock();
        if peers != noted.peers {
            noted.peers = peers;
            noted.save_at = Instant::now();
        }
    }

    pub fn is_due(&self) -> bool {
        self.noted.lock().save_at <= Instant::now()
    }

    /// A copy that fails to reach a disk is made up for by the next. Blocks.
    pub fn save<'a>(&self, disks: impl Iterator<Item = &'a Arc<HostDisk>>) {
        let (revision, peers) = {
            let mut noted = self.noted.lock();
            noted.save_at = Instant::now() + CLOCK_SAVE_INTERVAL;
            (noted.revision, noted.peers.clone())
        };
        let time = self.clock.lock().advance(Reading::now());
        for HostDisk { folder, .. } in disks.map(Arc::as_ref) {
            let _ = folder.save(CLOCK_NAME, &time);
            if folder.load(REVISION_NAME) != Some(revision) {
                let _ = folder.save(REVISION_NAME, &revision);
            }
            if folder.load::<Addresses>(PEERS_NAME).as_ref() != Some(&peers) {
                let _ = folder.save(PEERS_NAME, &peers);
            }
        }
    }
}
