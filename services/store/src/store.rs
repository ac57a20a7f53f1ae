//! The Store's state, its start and its end.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::auth::Gate;
use hayloft_common::directory::{Directories, DirectoryApi, MapVersion};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{ClusterId, DiskId, NodeId, VolumeId, random_u64};
use hayloft_common::jobs::{Pace, Runner, blocking};
use hayloft_common::membership::Membership;
use hayloft_common::metrics::Page;
use hayloft_common::peers::{Connector, Peers};
use hayloft_common::store::{DiskReport, StoreReport};
use hayloft_common::usage::Usage;
use hayloft_volumes::{Descriptors, Owner, raise_descriptor_limit};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::clock::Reading;
use crate::disk::HostDisk;
use crate::folder::{Folder, Identity, OpenError};
use crate::freshness::Freshness;
use crate::jobs;
use crate::memo::Memo;
use crate::shelf::Shelf;

#[derive(Clone, Debug)]
pub struct Config {
    /// One for each disk.
    pub folders: Vec<PathBuf>,
    /// Where the other services reach this one.
    pub url: String,
    pub rack: String,
    /// A volume is compacted once this share of it is garbage.
    pub compact_at_percent: u64,
    pub compact_bytes_per_second: u64,
    pub scrub_interval: Duration,
    pub scrub_bytes_per_second: u64,
    pub compare_interval: Duration,
    pub copy_bytes_per_second: u64,
    /// No peer is within reach, so its files are taken as they are.
    pub is_offline: bool,
}

/// For work on a folder that no service has open, where no background job runs.
impl Config {
    pub fn offline(folders: Vec<PathBuf>) -> Self {
        Self {
            folders,
            url: String::new(),
            rack: String::new(),
            compact_at_percent: 100,
            compact_bytes_per_second: u64::MAX,
            scrub_interval: Duration::MAX,
            scrub_bytes_per_second: u64::MAX,
            compare_interval: Duration::MAX,
            copy_bytes_per_second: u64::MAX,
            is_offline: true,
        }
    }
}

pub(crate) struct Paces {
    pub compact: Pace,
    pub scrub: Pace,
    pub copy: Pace,
}

pub struct Store {
    pub(crate) config: Config,
    pub(crate) disks: Vec<Arc<HostDisk>>,
    pub(crate) volumes: Shelf,
    pub(crate) cluster: OnceLock<ClusterId>,
    pub(crate) runner: Runner,
    pub(crate) paces: Paces,
    /// Set once a Directory has accepted this run of the Store.
    pub(crate) accepted: OnceLock<()>,
    pub(crate) peers: Mutex<(MapVersion, Peers)>,
    /// Held while orders are carried out. Those that come meanwhile are dropped, and come again.
    pub(crate) obeying: Arc<Semaphore>,
    /// Data folders that could not be opened at all.
    unusable: Vec<DiskReport>,
    pub(crate) memo: Memo,
    node: NodeId,
    run: u64,
    reports: AtomicU64,
}

impl Store {
    /// Locks the folders and opens every volume in them. It goes on without a folder that has
    /// failed, if it has another. Blocks.
    pub fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        // The other descriptors are for connections.
        let descriptors = Descriptors::new((raise_descriptor_limit() / 4).min(1 << 20) as usize);
        let mut failures = Vec::new();
        let mut folders = Vec::new();
        for path in &config.folders {
            match Folder::create(path, &descriptors) {
                Ok(folder) => folders.push(folder),
                Err(error @ OpenError::InUse(_)) => return Err(error),
                Err(error) => failures.push((path.clone(), error)),
            }
        }
        let node = node_of(&folders)?;
        let cluster = folders.iter().find_map(Folder::owner).map(|owner| owner.cluster);

        let mut disks: Vec<Arc<HostDisk>> = Vec::new();
        for folder in folders {
            // A folder that was copied whole has its original's id.
            let known = folder.identity().map(|known| known.disk);
            let disk = known.filter(|&id| disks.iter().all(|other| other.id != id));
            let disk = disk.unwrap_or_else(|| DiskId(random_u64()));
            match folder.record(Identity { node, disk, cluster }) {
                Ok(()) => disks.push(Arc::new(HostDisk::new(disk, folder))),
                Err(error) => failures.push((folder.path, error)),
            }
        }
        if disks.is_empty() {
            return Err(failures.pop().map_or(OpenError::NoFolder, |(_, error)| error));
        }
        let unusable = failures.into_iter().map(|(path, error)| {
            tracing::error!("{error}; going on without it");
            DiskReport::of(DiskId(random_u64()), &path, Some(error.to_string()))
        });

        let store = Self {
            unusable: unusable.collect(),
            paces: Paces {
                compact: Pace::new(config.compact_bytes_per_second),
                scrub: Pace::new(config.scrub_bytes_per_second),
                copy: Pace::new(config.copy_bytes_per_second),
            },
            config,
            memo: Memo::load(&disks),
            disks,
            volumes: Shelf::default(),
            cluster: cluster.map_or_else(OnceLock::new, OnceLock::from),
            runner: Runner::default(),
            accepted: OnceLock::new(),
            peers: Mutex::default(),
            obeying: Arc::new(Semaphore::new(1)),

            node,
            run: random_u64(),
            reports: AtomicU64::new(0),
        };
        std::thread::scope(|scope| {
            for disk in &store.disks {
                scope
                    .spawn(|| disk.set_failure(store.open_volumes(disk).err().map(|it| it.detail)));
            }
        });
        Ok(Arc::new(store))
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Reports to the Directory once.
    pub async fn announce(
        self: &Arc<Self>,
        directory: &dyn DirectoryApi,
        connector: &Connector,
        gate: &Gate,
    ) -> Result<(), Fault> {
        jobs::heartbeat::Reporter::default().beat(self, directory, connector, gate).await
    }

    /// Starts the heartbeats and the background jobs.
    pub fn start(self: &Arc<Self>, directories: &Directories, connector: &Connector, gate: &Gate) {
        let mut peers = self.peers.lock();
        if peers.1.is_empty() {
            peers.1 = connector.connect_all(&peers.1, &self.memo.peers());
        }
        drop(peers);
        jobs::start(self, directories, connector, gate);
    }

    pub fn measure(&self, page: &mut Page) {
        let (disks, volumes) =
            (self.disks.iter().map(|disk| disk.last_report()), self.volumes.report());
        let disks: Vec<DiskReport> = disks.chain(self.unusable.iter().cloned()).collect();
        let mut by_disk = |name: &'static str, help: &str, figure: fn(&DiskReport) -> u64| {
            page.gauge(name, help);
            disks.iter().for_each(|disk| _ = page.sample(&[("disk", &disk.path)], figure(disk)));
        };
        by_disk("store_disk_size_bytes", "The size of each disk", |disk| disk.total_bytes);
        by_disk("store_disk_free_bytes", "Its free space", |disk| disk.free_bytes);
        by_disk("store_disk_failed", "Whether it has failed", |disk| disk.failure.is_some().into());
        let total = |figure: fn(&Usage) -> u64| {
            volumes.iter().map(|volume| figure(&volume.usage)).sum::<u64>()
        };
        page.gauge("store_volumes", "Replicas held").sample(&[], volumes.len());
        page.gauge("store_needles", "Needles held").sample(&[], total(|usage| usage.needles));
        page.gauge("store_garbage_bytes", "What compaction would free")
            .sample(&[], total(|usage| usage.garbage_bytes));
        let damage = total(|usage| usage.damaged_needles + usage.unidentified_damage);
        page.gauge("store_damaged_needles", "Damage that is known and not yet repaired")
            .sample(&[], damage);
        page.failing_jobs("store_failing_jobs", &self.runner.statuses());
    }

    pub fn check_ready(&self) -> Result<(), Fault> {
        let waiting = || Fault::unavailable("the Store has not yet been accepted by a Directory");
        self.accepted.get().copied().ok_or_else(waiting)
    }

    /// Stops the jobs and brings every index file up to date.
    pub async fn close(self: &Arc<Self>) {
        self.runner.stop().await;
        if !self.config.is_offline {
            self.save_memo().await;
        }
        let close_disk = async |disk: &Arc<HostDisk>| {
            for hosted in self.volumes.on(disk) {
                if let Err(fault) = hosted.run(|hosted| hosted.volume.close()).await {
                    tracing::warn!("{fault}; the next start will scan its tail");
                }
            }
        };
        join_all(self.working_disks().map(close_disk)).await;
    }

    fn working_disks(&self) -> impl Iterator<Item = &Arc<HostDisk>> {
        self.disks.iter().filter(|disk| disk.failure().is_none())
    }

    /// Records, for good, which cluster this Store belongs to.
    pub(crate) async fn join(self: &Arc<Self>, cluster: ClusterId) -> Result<(), Fault> {
        let store = self.clone();
        let record = move || {
            let identity =
                |disk: DiskId| Identity { node: store.node, disk, cluster: Some(cluster) };
            store.working_disks().try_for_each(|disk| disk.folder.record(identity(disk.id)))
        };
        blocking(record).await?.map_err(|error| Fault::unavailable(error.to_string()))?;
        self.cluster.get_or_init(|| cluster);
        Ok(())
    }

    pub(crate) async fn save_memo(self: &Arc<Self>) {
        let store = self.clone();
        let _ = blocking(move || store.memo.save(store.working_disks())).await;
    }

    fn owner(&self) -> Option<Owner> {
        self.cluster.get().map(|&cluster| Owner { cluster, node: self.node })
    }

    /// Opens the volumes on `disk` that are not open yet. Blocks.
    pub(crate) fn open_volumes(&self, disk: &Arc<HostDisk>) -> Result<(), Fault> {
        let freshness =
            if self.config.is_offline { Freshness::Verified } else { Freshness::Unverified };
        let opened = self.volumes.open_all(disk, &self.disks, self.owner(), freshness);
        opened.map_err(|error| Fault::unavailable(format!("its volumes cannot be listed: {error}")))
    }

    /// Blocks.
    pub(crate) fn create_volume(
        &self,
        id: VolumeId,
        disk: DiskId,
        membership: Membership,
    ) -> Result<(), Fault> {
        match (self.working_disks().find(|known| known.id == disk), self.owner()) {
            (Some(disk), Some(owner)) => self.volumes.create(id, disk, owner, membership),
            _ => Err(Fault::unavailable("the Store does not have that disk in this cluster")),
        }
    }

    pub(crate) async fn full_report(&self) -> StoreReport {
        let sequence = self.reports.fetch_add(1, Ordering::SeqCst);
        let mut disks = join_all(self.disks.iter().map(HostDisk::report)).await;
        disks.extend(self.unusable.iter().cloned());
        StoreReport {
            node: self.node,
            run: self.run,
            sequence,
            disks,
            volumes: self.volumes.report().into(),
            set_aside: self
                .working_disks()
                .flat_map(|disk| disk.set_aside.lock().clone())
                .collect(),
            tick: self.memo.tick(),
            clock: Some(self.memo.clock.lock().report(Reading::now())),
            jobs: self.runner.statuses(),
        }
    }
}

/// The id that the folders agree on, or a new one if they are all new.
fn node_of(folders: &[Folder]) -> Result<NodeId, OpenError> {
    let mut claims = folders.iter().filter_map(|folder| {
        let node = folder.owner().map(|owner| owner.node).or(folder.identity().map(|it| it.node));
        Some((node?, &folder.path))
    });
    let Some((node, path)) = claims.next() else { return Ok(NodeId(random_u64())) };
    match claims.find(|&(other, _)| other != node) {
        Some((_, other)) => Err(OpenError::DifferentStores(path.clone(), other.clone())),
        None => Ok(node),
    }
}
