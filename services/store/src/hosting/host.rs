//! This node: its identity, its disks and the volumes on them.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock, OnceLock};

use futures_util::future::join_all;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{ClusterId, DiskId, NodeId, VolumeId, random_u64};
use hayloft_common::model::membership::{Membership, ReplicaState};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::store::DiskReport;
use hayloft_common::runtime::disk::{Descriptors, Disk, raise_descriptor_limit};
use hayloft_common::runtime::threads::{blocking, for_each_at_once};
use hayloft_volumes::remove_striping_drafts;
use hayloft_volumes::settle_moves;
use hayloft_volumes::{Error, Owner, Volume, list_volumes};
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::disk::HostDisk;
use super::faults::fault;
use super::folder::{Folder, Identity, OpenError, check_distinct};
use super::freshness::Freshness;
use super::held_log::HeldLog;
use super::hosted::Hosted;
use super::registry::Registry;
use super::saved_state::SavedState;
use crate::config::Config;

/// Shared by the Stores of one process. The other descriptors are for connections.
pub static DESCRIPTORS: LazyLock<Arc<Descriptors>> =
    LazyLock::new(|| Descriptors::new((raise_descriptor_limit() / 8).min(1 << 20) as usize));

pub struct Host {
    pub disks: Vec<Arc<HostDisk>>,
    /// Data folders that could not be opened at all.
    pub unusable: Vec<DiskReport>,
    pub volumes: Registry,
    pub saved: SavedState,
    pub backlog: Backlog,
    pub log: HeldLog,
    /// As the Directory last said.
    pub trash_held_up_to: Mutex<Timestamp>,
    node: NodeId,
    cluster: OnceLock<ClusterId>,
    is_offline: bool,
}

impl Host {
    /// Locks the folders and opens every volume in them. It goes on without a folder that has
    /// failed or is `silent`, if it has another. Blocks.
    pub fn open(config: &Config, silent: &[PathBuf]) -> Result<Arc<Self>, OpenError> {
        let mut answering = config.folders.clone();
        answering.retain(|path| !silent.contains(path));
        check_distinct(&answering)?;
        let as_failure = |path: &PathBuf| (path.clone(), OpenError::Silent(path.clone()));
        let mut failures: Vec<_> = silent.iter().map(as_failure).collect();
        let mut folders = Vec::new();
        for path in &answering {
            match Folder::create(path, &DESCRIPTORS) {
                Ok(folder) => folders.push(folder),
                Err(error @ OpenError::InUse(_)) => return Err(error),
                Err(error) => failures.push((path.clone(), error)),
            }
        }
        let node = node_of(&folders)?;
        let cluster =
            folders.iter().find_map(Folder::owner).map(|owner| owner.cluster).or(config.cluster);

        let mut disks: Vec<Arc<HostDisk>> = Vec::new();
        for folder in folders {
            // A folder that was copied whole has its original's id.
            let known = folder.identity().map(|known| known.disk);
            let disk = known.filter(|&id| disks.iter().all(|other| other.id != id));
            let disk = disk.unwrap_or_else(|| DiskId(random_u64()));
            let is_warm = config.warm_folders.contains(&folder.path);
            match folder.record(Identity { node, disk, cluster }) {
                Ok(()) => disks.push(Arc::new(HostDisk::new(disk, folder, is_warm))),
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

        let host = Self {
            unusable: unusable.collect(),
            is_offline: config.is_offline,
            backlog: Backlog::default(),
            log: HeldLog::default(),
            trash_held_up_to: Mutex::default(),
            saved: SavedState::load(&disks),
            disks,
            volumes: Registry::default(),
            cluster: cluster.map_or_else(OnceLock::new, OnceLock::from),

            node,
        };
        for disk in &host.disks {
            host.settle(disk);
        }
        for_each_at_once(&host.disks, |disk| {
            disk.set_failure(host.open_volumes(disk).err().map(|it| it.detail));
        });
        // Its job tries again, and says what is wrong.
        let _ = host.find_log();
        Ok(Arc::new(host))
    }

    /// Blocks.
    pub fn find_log(&self) -> Result<(), Fault> {
        let cluster = self.cluster().filter(|_| !self.is_offline);
        cluster.map_or(Ok(()), |cluster| self.log.find(&self.disks, cluster))
    }

    /// Runs file work on its copy of the Directory's log.
    pub async fn with_log<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self, ClusterId) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let cluster =
            self.cluster().ok_or_else(|| Fault::unavailable("it is in no cluster yet"))?;
        let busy =
            |_| Fault::new(Code::Overloaded, "the disk of the Store's log is slow to answer");
        let turn = self.log.calls.clone().try_acquire_owned().map_err(busy)?;
        blocking(move || work(&self, cluster).inspect(|_| drop(turn))).await?
    }

    /// Clears up after work that the last run broke off. What fails here takes only room.
    fn settle(&self, disk: &HostDisk) {
        let is_elsewhere = |id: VolumeId| {
            let others = self.disks.iter().filter(|other| other.id != disk.id);
            others
                .flat_map(|other| list_volumes(&*other.folder.volumes))
                .any(|ids| ids.contains(&id))
        };
        let volumes = &*disk.folder.volumes;
        let settled = settle_moves(volumes, is_elsewhere).and(remove_striping_drafts(volumes));
        if let Err(error) = settled.and(disk.set_aside.list_again(volumes)) {
            tracing::warn!("cannot clear up in {:?}: {error}", disk.folder.path);
        }
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Missing until a Directory has first accepted this Store.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.cluster.get().copied()
    }

    /// Brings every index file up to date.
    pub async fn close(self: &Arc<Self>) {
        if !self.is_offline {
            self.save_state().await;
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

    /// Ends every write for good, and lets go of the folders, which may have vanished. Blocks.
    pub fn abandon(&self) {
        if let Some(held) = self.log.held() {
            self.log.close(&held);
        }
        for disk in &self.disks {
            disk.set_failure(Some("its folder has gone".to_owned()));
            for hosted in &self.volumes.on(disk) {
                hosted.volume.retire();
            }
            disk.folder.unlock();
        }
    }

    pub fn working_disk(&self, id: DiskId) -> Result<&Arc<HostDisk>, Fault> {
        self.working_disks()
            .find(|known| known.id == id)
            .ok_or_else(|| Fault::unavailable("the Store does not have that disk"))
    }

    pub fn working_disks(&self) -> impl Iterator<Item = &Arc<HostDisk>> {
        self.disks.iter().filter(|disk| disk.failure().is_none())
    }

    /// Records, for good, which cluster this Store belongs to.
    pub async fn join(self: &Arc<Self>, cluster: ClusterId) -> Result<(), Fault> {
        let host = self.clone();
        let record = move || {
            let identity =
                |disk: DiskId| Identity { node: host.node, disk, cluster: Some(cluster) };
            host.working_disks().try_for_each(|disk| disk.folder.record(identity(disk.id)))
        };
        blocking(record).await?.map_err(|error| Fault::unavailable(error.to_string()))?;
        self.cluster.get_or_init(|| cluster);
        Ok(())
    }

    pub async fn save_state(self: &Arc<Self>) {
        let host = self.clone();
        let _ = blocking(move || host.saved.save(host.working_disks())).await;
    }

    fn owner(&self) -> Option<Owner> {
        self.cluster.get().map(|&cluster| Owner { cluster, node: self.node })
    }

    /// Opens the volumes on `disk` that are not open yet. Blocks.
    pub fn open_volumes(&self, disk: &Arc<HostDisk>) -> Result<(), Fault> {
        let freshness = if self.is_offline { Freshness::Verified } else { Freshness::Unverified };
        let opened = self
            .volumes
            .open_all(disk, &self.disks, self.owner(), freshness)
            .and_then(|()| disk.parity.open_all(&disk.reserve));
        opened.map_err(|error| Fault::unavailable(format!("its volumes cannot be listed: {error}")))
    }

    /// Records a newer membership, unless that would have the replica catch up with one that went on
    /// without it while it went on alone. The other's deletes could then erase its photos, which have
    /// the same ids, so it is set aside.
    pub async fn assign(
        self: &Arc<Self>,
        hosted: &Arc<Hosted>,
        membership: Membership,
    ) -> Result<(), Fault> {
        let own = hosted.volume.membership();
        // A merge has given the two sides' needles different ids.
        let has_forked = own.epoch < membership.epoch
            && own.epoch.era() == membership.epoch.era()
            && own.writers().eq([self.node])
            && membership.state_of(self.node) == Some(ReplicaState::Behind)
            && hosted.volume.seal_report().is_none();
        if !has_forked {
            return hosted.assign(membership).await;
        }
        let host = self.clone();
        let id = hosted.volume.id();
        let removed = blocking(move || host.volumes.remove(id, membership.epoch, false)).await?;
        removed.map_err(|error| fault(id, &error.into()))
    }

    /// Blocks.
    pub fn create_volume(
        &self,
        id: VolumeId,
        disk: DiskId,
        membership: Membership,
    ) -> Result<(), Fault> {
        self.add_volume(id, disk, |disk, owner| Volume::create(disk, id, owner, membership))
    }

    /// Blocks.
    pub fn add_volume(
        &self,
        id: VolumeId,
        disk: DiskId,
        create: impl FnOnce(Arc<dyn Disk>, Owner) -> Result<Volume, Error>,
    ) -> Result<(), Fault> {
        let owner =
            self.owner().ok_or_else(|| Fault::unavailable("the Store is in no cluster yet"))?;
        let disk = self.working_disk(disk)?;
        let created = self.volumes.create(id, disk, || create(disk.folder.volumes.clone(), owner));
        if created.as_ref().is_err_and(|fault| fault.code == Code::NoSpace) {
            disk.note_refused_file();
        }
        created
    }
}

/// The id that the folders agree on, or a new one if they are all new.
fn node_of(folders: &[Folder]) -> Result<NodeId, OpenError> {
    let mut claims = folders.iter().filter_map(|folder| Some((folder.node()?, &folder.path)));
    let Some((node, path)) = claims.next() else { return Ok(NodeId(random_u64())) };
    match claims.find(|&(other, _)| other != node) {
        Some((_, other)) => Err(OpenError::DifferentStores(path.clone(), other.clone())),
        None => Ok(node),
    }
}
