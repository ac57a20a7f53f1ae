//! The set of volumes that this node holds: opening, finding and closing them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::directory::DirectoryApi;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{ClusterId, DiskId, NodeId, VolumeId, random_u64};
use hayloft_common::jobs::{Runner, blocking};
use hayloft_common::membership::Membership;
use hayloft_common::store::{At, StoreReport, VolumeReport};
use hayloft_common::units::MIB;
use hayloft_common::usage::Usage;
use hayloft_volumes::{
    Descriptors, Error, Need, Owner, Recovery, Volume, list_volumes, raise_descriptor_limit,
};
use parking_lot::{Mutex, RwLock};

use crate::folder::{Folder, Identity, OpenError, unusable};
use crate::hosted::{HostDisk, Hosted, fault};
use crate::jobs;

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
}

#[derive(Clone)]
enum Slot {
    Open(Arc<Hosted>),
    /// One bad volume stops no other. It is tried again from time to time.
    Failed(Arc<HostDisk>, Error),
}

pub struct Store {
    pub(crate) config: Config,
    pub(crate) disks: Vec<Arc<HostDisk>>,
    pub(crate) cluster: OnceLock<ClusterId>,
    pub(crate) runner: Runner,
    /// Set once a Directory has accepted this run of the Store.
    pub(crate) accepted: OnceLock<()>,
    node: NodeId,
    volumes: RwLock<BTreeMap<VolumeId, Slot>>,
    creating: Mutex<()>,
    run: u64,
    reports: AtomicU64,
}

impl Store {
    /// Locks the folders and opens every volume in them. Blocks.
    pub fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        // The other descriptors are for connections.
        let descriptors = Descriptors::new((raise_descriptor_limit() / 4).min(1 << 20) as usize);
        let folders = config.folders.iter().map(|path| Folder::create(path, &descriptors));
        let folders: Vec<Folder> = folders.collect::<Result<_, _>>()?;
        let node = node_of(&folders)?;
        let cluster = folders.iter().find_map(Folder::owner).map(|owner| owner.cluster);
        let mut disks = Vec::new();
        for folder in folders {
            let disk = folder.identity().map_or_else(|| DiskId(random_u64()), |known| known.disk);
            folder.record(Identity { node, disk, cluster })?;
            disks.push(Arc::new(HostDisk::new(disk, folder)));
        }
        let store = Self {
            config,
            disks,
            cluster: cluster.map_or_else(OnceLock::new, OnceLock::from),
            runner: Runner::default(),
            accepted: OnceLock::new(),
            node,
            volumes: RwLock::default(),
            creating: Mutex::default(),
            run: random_u64(),
            reports: AtomicU64::new(0),
        };
        std::thread::scope(|scope| {
            let opening = store.disks.iter().map(|disk| scope.spawn(|| store.open_volumes(disk)));
            let opening: Vec<_> = opening.collect();
            opening.into_iter().try_for_each(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        Ok(Arc::new(store))
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Reports to the Directory once.
    pub async fn announce(self: &Arc<Self>, directory: &dyn DirectoryApi) -> Result<(), Fault> {
        jobs::heartbeat::beat(self, directory).await
    }

    /// Starts the heartbeat and the background jobs.
    pub fn start(self: &Arc<Self>, directory: Arc<dyn DirectoryApi>) {
        jobs::start(self, directory);
    }

    pub fn check_ready(&self) -> Result<(), Fault> {
        let waiting = || Fault::unavailable("the Store has not yet been accepted by a Directory");
        self.accepted.get().copied().ok_or_else(waiting)
    }

    /// Stops the jobs and brings every index file up to date.
    pub async fn close(&self) {
        self.runner.stop().await;
        let close_disk = async |disk: &Arc<HostDisk>| {
            for hosted in self.volumes_on(disk) {
                if let Err(fault) = hosted.run(|hosted| hosted.volume.close()).await {
                    tracing::warn!("{fault}; the next start will scan its tail");
                }
            }
        };
        join_all(self.disks.iter().map(close_disk)).await;
    }

    /// Records, for good, which cluster this Store belongs to.
    pub(crate) async fn join(self: &Arc<Self>, cluster: ClusterId) -> Result<(), Fault> {
        let store = self.clone();
        let record = move || {
            store.disks.iter().try_for_each(|disk| {
                disk.folder.record(Identity {
                    node: store.node,
                    disk: disk.id,
                    cluster: Some(cluster),
                })
            })
        };
        blocking(record).await?.map_err(|error| Fault::unavailable(error.to_string()))?;
        self.cluster.get_or_init(|| cluster);
        Ok(())
    }

    fn owner(&self) -> Option<Owner> {
        self.cluster.get().map(|&cluster| Owner { cluster, node: self.node })
    }

    /// Opens the volumes on `disk` that are not open yet. Blocks.
    pub(crate) fn open_volumes(&self, disk: &Arc<HostDisk>) -> Result<(), OpenError> {
        let folder = &disk.folder;
        let ids = {
            // A volume in the making has its file before it has its slot.
            let _none_in_the_making = self.creating.lock();
            list_volumes(&*folder.volumes).map_err(|cause| unusable(&folder.path, cause))?
        };
        for id in ids {
            let known = self.volumes.read().get(&id).cloned();
            if matches!(known, Some(Slot::Open(_))) {
                continue;
            }
            disk.reserve.make_room(MIB, Need::Routine);
            let owner = self.owner().ok_or(Error::NotAVolume);
            let slot = match owner.and_then(|owner| Volume::open(folder.volumes.clone(), id, owner))
            {
                Ok((volume, recovery)) => {
                    log_recovery(id, &recovery);
                    Slot::Open(Hosted::new(volume, disk.clone()))
                }
                Err(error) => {
                    if known.is_none() {
                        tracing::error!("cannot open volume {id} in {:?}: {error}", folder.path);
                    }
                    Slot::Failed(disk.clone(), error)
                }
            };
            let mut volumes = self.volumes.write();
            if !matches!(volumes.get(&id), Some(Slot::Open(_))) {
                volumes.insert(id, slot);
            }
        }
        Ok(())
    }

    /// Blocks.
    pub(crate) fn create_volume(
        &self,
        id: VolumeId,
        disk: DiskId,
        membership: Membership,
    ) -> Result<(), Fault> {
        let _one_at_a_time = self.creating.lock();
        let disk = self.disks.iter().find(|known| known.id == disk);
        let (Some(disk), Some(owner)) = (disk, self.owner()) else {
            return Err(Fault::unavailable("the Store does not have that disk in this cluster"));
        };
        if self.volumes.read().contains_key(&id) {
            return Err(Fault::new(Code::IdTaken, format!("the Store has a volume {id} already")));
        }
        let volume = Volume::create(disk.folder.volumes.clone(), id, owner, membership)
            .map_err(|error| fault(id, &error))?;
        self.volumes.write().insert(id, Slot::Open(Hosted::new(volume, disk.clone())));
        Ok(())
    }

    pub(crate) fn check_node(&self, node: NodeId) -> Result<(), Fault> {
        let replaced = || Fault::unavailable(format!("Store {node} is no longer at its address"));
        (node == self.node).then_some(()).ok_or_else(replaced)
    }

    pub(crate) fn addressed<T>(&self, request: &At<T>) -> Result<Arc<Hosted>, Fault> {
        self.check_node(request.node)?;
        self.hosted(request.volume)
    }

    pub(crate) fn hosted(&self, id: VolumeId) -> Result<Arc<Hosted>, Fault> {
        match self.volumes.read().get(&id) {
            Some(Slot::Open(hosted)) => Ok(hosted.clone()),
            Some(Slot::Failed(_, error)) => {
                Err(Fault::unavailable(format!("volume {id} cannot be opened: {error}")))
            }
            None => Err(Fault::unavailable(format!("Store {} lacks volume {id}", self.node))),
        }
    }

    /// The open ones, in order of id.
    pub(crate) fn volumes_on(&self, disk: &HostDisk) -> Vec<Arc<Hosted>> {
        let on_disk = |slot: &Slot| match slot {
            Slot::Open(hosted) if hosted.disk.id == disk.id => Some(hosted.clone()),
            _ => None,
        };
        self.volumes.read().values().filter_map(on_disk).collect()
    }

    pub(crate) async fn full_report(&self) -> Result<StoreReport, Fault> {
        let sequence = self.reports.fetch_add(1, Ordering::SeqCst);
        let disks = self.disks.clone();
        let disks = blocking(move || disks.iter().map(|disk| disk.report()).collect()).await?;
        let report_on = |(&id, slot): (&VolumeId, &Slot)| {
            let (disk, usage, failure) = match slot {
                Slot::Open(hosted) => {
                    (&hosted.disk, hosted.volume.usage(), hosted.volume.check_running().err())
                }
                Slot::Failed(disk, error) => (disk, Usage::default(), Some(error.clone())),
            };
            let is_open = matches!(slot, Slot::Open(_));
            VolumeReport {
                id,
                disk: disk.id,
                usage,
                is_open,
                failure: failure.map(|error| error.to_string()),
            }
        };
        let volumes = self.volumes.read().iter().map(report_on).collect();
        let (node, run, jobs) = (self.node, self.run, self.runner.statuses());
        Ok(StoreReport { node, run, sequence, disks, volumes, jobs })
    }
}

/// The id that the folders agree on, or a new one if they are all new.
fn node_of(folders: &[Folder]) -> Result<NodeId, OpenError> {
    if folders.is_empty() {
        return Err(OpenError::NoFolder);
    }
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

pub(crate) fn log_recovery(volume: VolumeId, recovery: &Recovery) {
    if let Some(name) = &recovery.torn_tail {
        tracing::warn!(%volume, "cut off a write that was never finished, and saved it as {name}");
    }
    if recovery.superblocks_rewritten > 0 {
        tracing::warn!(%volume, "repaired a damaged superblock");
    }
    tracing::debug!(%volume, recovery.used_index_file, recovery.scanned_bytes, "opened");
}
