//! Removes each file that was set aside, once its volume is shown to have all that it holds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::units::KIB;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::store::KeptFile;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::{Error, open_unchanged, remove_set_aside};

use crate::hosting::disk::HostDisk;
use crate::replication::peer_table::PeerTable;
use crate::replication::proof::Proof;

pub const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY_MIN: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(86_400);
/// What reading one head counts for in the job's pace.
const BYTES_PER_NEEDLE: u64 = 4 * KIB;

pub struct Clearing {
    me: NodeId,
    disk: Arc<HostDisk>,
    peers: Arc<PeerTable>,
    /// The file under way, by name.
    proof: Option<(String, Proof)>,
    /// Files that could not be removed: when to try again, and the delay to that.
    resting: BTreeMap<String, (Instant, Duration)>,
}

impl Clearing {
    pub fn new(me: NodeId, disk: Arc<HostDisk>, peers: Arc<PeerTable>) -> Self {
        Self { me, disk, peers, proof: None, resting: BTreeMap::new() }
    }

    fn path_of(&self, name: &str) -> String {
        let path = self.disk.folder.path_of_volumes().join(name);
        std::path::absolute(&path).unwrap_or(path).display().to_string()
    }

    fn trouble(&self, name: &str, error: &Error) -> Fault {
        Fault::unavailable(format!("keeping {:?}, since {error}", self.path_of(name)))
    }

    async fn next_due(&mut self) -> Result<Option<String>, Fault> {
        if self.disk.has_failed() || self.disk.set_aside.volumes().is_empty() {
            self.resting.clear();
            return Ok(None);
        }
        // Its owner may have taken one away.
        let disk = self.disk.clone();
        let listed = blocking(move || disk.set_aside.list_again(&*disk.folder.volumes)).await?;
        listed.map_err(|error| Fault::unavailable(format!("cannot list the folder: {error}")))?;
        let now = Instant::now();
        let is_rested = |name: &String| self.resting.get(name).is_none_or(|rest| rest.0 <= now);
        Ok(self.disk.set_aside.comparable().into_iter().find(is_rested))
    }

    fn rest(&mut self, name: &str) {
        let last = self.resting.get(name).map_or(Duration::ZERO, |&(_, delay)| delay);
        let delay = (last * 2).clamp(RETRY_DELAY_MIN, RETRY_DELAY_MAX);
        self.resting.insert(name.to_owned(), (Instant::now() + delay, delay));
    }

    /// `None` if the file was read to its end and has no record.
    async fn begin(&self, name: &str) -> Result<Option<Proof>, Fault> {
        let folder = self.disk.folder.volumes.for_reading();
        let file = name.to_owned();
        let me = self.me;
        let open = move || open_unchanged(folder, &file).map(|file| Proof::of(file, me));
        match blocking(open).await? {
            Ok(proof) => Ok(Some(proof)),
            Err(Error::NotAVolume) => Ok(None),
            Err(error) => Err(self.trouble(name, &error)),
        }
    }

    async fn remove(&mut self, name: &str) -> Result<(), Fault> {
        let disk = self.disk.clone();
        let file = name.to_owned();
        let remove = move || {
            remove_set_aside(&*disk.folder.volumes, &file)?;
            disk.set_aside.list_again(&*disk.folder.volumes)
        };
        blocking(remove).await?.map_err(|error| self.trouble(name, &error.into()))?;
        self.resting.remove(name);
        Ok(())
    }

    fn keep(&mut self, name: &str, route: &Route, proof: &Proof) {
        let path = self.path_of(name);
        let needles = proof.lone_needles(&route.membership);
        let kept = KeptFile { path: path.clone(), needles, has_forked: proof.has_forked() };
        if self.disk.set_aside.note_kept(name, kept) {
            tracing::warn!(volume = %route.volume, "keeping {path:?}, since {needles} of its needles are nowhere else");
        }
        self.rest(name);
    }

    /// Returns how many needles it looked at.
    async fn work_on(&mut self, name: &str, under_way: Option<Proof>) -> Result<usize, Fault> {
        let Some((volume, membership)) = self.disk.set_aside.whole_volume(name) else {
            return Ok(0);
        };
        let Some(mut proof) = under_way else {
            match self.begin(name).await? {
                Some(proof) => self.proof = Some((name.to_owned(), proof)),
                None => self.remove(name).await?,
            }
            return Ok(0);
        };
        let route = Route::new(volume, membership, self.peers.current());
        match proof.step(&route).await? {
            Some(needles) => {
                self.proof = Some((name.to_owned(), proof));
                return Ok(needles);
            }
            None if proof.lone_needles(&route.membership) == 0 => self.remove(name).await?,
            None => self.keep(name, &route, &proof),
        }
        Ok(0)
    }
}

impl Job for Clearing {
    async fn step(&mut self) -> Result<Step, Fault> {
        let (name, under_way) = match self.proof.take() {
            Some((name, proof)) => (name, Some(proof)),
            None => match self.next_due().await? {
                Some(name) => (name, None),
                None => return Ok(Step::Idle(INTERVAL)),
            },
        };
        let needles = self.work_on(&name, under_way).await.inspect_err(|_| self.rest(&name))?;
        let doing = format!("comparing {name} with its volume");
        Ok(Step::Worked { bytes: needles as u64 * BYTES_PER_NEEDLE, doing })
    }
}
