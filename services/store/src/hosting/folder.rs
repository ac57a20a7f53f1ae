//! A data folder: its lock, and the file that says whose it is.

use std::collections::BTreeMap;
use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::small_file;
use hayloft_common::model::ids::{ClusterId, DiskId, NodeId, VolumeId};
use hayloft_common::runtime::disk::{Descriptors, Lock, OpenFolder, files};
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::{Owner, list_volumes, owner_of, volume_file};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const LOCK_NAME: &str = "store.lock";
const IDENTITY_NAME: &str = "identity.json";
const VOLUMES_NAME: &str = "volumes";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("the data folder {0} is in use by another Hayloft; stop that one, or choose another")]
    InUse(PathBuf),
    #[error("cannot use the data folder {path}: {cause}")]
    Unusable { path: PathBuf, cause: io::Error },
    #[error("the data folders {0} and {1} belong to different Stores; give each its own process")]
    DifferentStores(PathBuf, PathBuf),
    #[error("the data folders {0} and {1} are the same folder; give each once")]
    SameFolder(PathBuf, PathBuf),
    #[error("the data folders {0} and {1} belong to different clusters; leave one out")]
    DifferentClusters(PathBuf, PathBuf),
    #[error("the disk of the data folder {0} does not answer")]
    Silent(PathBuf),
    #[error(
        "a disk of cluster {theirs} has been mounted at {path}, in place of a folder of cluster \
         {ours}, and was left as it is; mount every disk before the start. What was uploaded \
         since the start is in the folder beneath it"
    )]
    Displaced { path: PathBuf, ours: ClusterId, theirs: ClusterId },
    #[error(
        "the data folder {path} is beneath {point}, which /etc/fstab lists and which is not \
         mounted; mount it, or take it out of that file"
    )]
    Unmounted { path: PathBuf, point: PathBuf },
    #[error("a Store needs at least one data folder")]
    NoFolder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub node: NodeId,
    pub disk: DiskId,
    /// Missing until a Directory has accepted the Store.
    pub cluster: Option<ClusterId>,
}

/// Locked against other processes for as long as this lives. Every method blocks.
pub struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) root: Arc<dyn OpenFolder>,
    pub volumes: Arc<dyn OpenFolder>,
    lock: Box<dyn Lock>,
}

/// For a folder that is to be made. Blocks.
pub fn check_mounted(path: &Path) -> Result<(), OpenError> {
    let unmounted = |point| Err(OpenError::Unmounted { path: path.to_owned(), point });
    hayloft_common::runtime::disk::unmounted_point_above(path).map_or(Ok(()), unmounted)
}

impl Folder {
    pub(crate) fn create(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Self, OpenError> {
        if !files().exists(&path.join(VOLUMES_NAME)) {
            check_mounted(path)?;
        }
        files().create_folder(&path.join(VOLUMES_NAME)).map_err(|cause| unusable(path, cause))?;
        Self::open(path, descriptors)
    }

    pub fn open(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Self, OpenError> {
        let open = |folder: &Path| {
            files().open_folder(folder, descriptors).map_err(|cause| unusable(path, cause))
        };
        let volumes = open(&path.join(VOLUMES_NAME))?;
        let lock = match files().lock(&path.join(LOCK_NAME), volumes.path()) {
            Ok(lock) => lock,
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => return Err(unusable(path, cause)),
        };
        Ok(Self { path: path.to_owned(), root: open(path)?, volumes, lock })
    }

    pub(crate) fn path_of_volumes(&self) -> PathBuf {
        self.path.join(VOLUMES_NAME)
    }

    pub(crate) fn has_volume(&self, id: VolumeId) -> io::Result<bool> {
        files().try_exists(&self.path_of_volumes().join(volume_file(id)))
    }

    /// False once it has been removed or unmounted, or another has been put in its place.
    pub(crate) fn is_in_place(&self) -> bool {
        let Ok(locked) = self.lock.status() else { return false };
        let Ok(found) = files().status(&self.path.join(LOCK_NAME)) else { return false };
        found.is_same_file_as(&locked) && self.volumes.check_in_place().is_ok()
    }

    /// Dropping it does the same, but a request under way may hold on to it.
    pub(crate) fn unlock(&self) {
        self.lock.release();
    }

    /// Its Store, even if that has yet to join a cluster.
    pub(crate) fn node(&self) -> Option<NodeId> {
        self.owner().map(|owner| owner.node).or(self.identity().map(|it| it.node))
    }

    pub(crate) fn identity(&self) -> Option<Identity> {
        self.load(IDENTITY_NAME)
    }

    /// From the identity file or, if that is lost, from the volumes.
    pub fn owner(&self) -> Option<Owner> {
        let recorded =
            self.identity().and_then(|it| Some(Owner { cluster: it.cluster?, node: it.node }));
        recorded.or_else(|| {
            list_volumes(&*self.volumes)
                .ok()?
                .into_iter()
                .find_map(|id| owner_of(&*self.volumes, id))
        })
    }

    pub(crate) fn record(&self, identity: Identity) -> Result<(), OpenError> {
        if self.identity() == Some(identity) {
            return Ok(());
        }
        self.save(IDENTITY_NAME, &identity)
    }

    pub(crate) fn load<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        small_file::decode(&files().read(&self.path.join(name)).ok()?)
    }

    /// Replaces a small file, durably and all at once.
    pub(crate) fn save(&self, name: &str, value: &impl Serialize) -> Result<(), OpenError> {
        let write = || {
            let draft = self.root.create(&format!("{name}.tmp"))?;
            draft.write(0, &[small_file::encode(value)?.into()])?;
            draft.sync()?;
            draft.rename(name)?;
            self.root.sync_folder()
        };
        write().map_err(|cause| unusable(&self.path, cause))
    }
}

/// Runs blocking work on the folder at `path`.
pub(crate) async fn off_loop<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce() -> Result<T, OpenError> + Send + 'static,
) -> Result<T, OpenError> {
    blocking(work).await.map_err(|fault| unusable(path, io::Error::other(fault)))?
}

fn unusable(path: &Path, cause: io::Error) -> OpenError {
    OpenError::Unusable { path: path.to_owned(), cause }
}

/// Refuses a folder that is given twice, under whatever names. Blocks.
pub(crate) fn check_distinct(paths: &[PathBuf]) -> Result<(), OpenError> {
    let mut seen: BTreeMap<PathBuf, &PathBuf> = BTreeMap::new();
    for path in paths {
        let absolute = std::path::absolute(path).map_err(|cause| unusable(path, cause))?;
        let resolve = |base: &Path| {
            Some(files().canonical(base).ok()?.join(absolute.strip_prefix(base).ok()?))
        };
        let resolved = absolute.ancestors().find_map(resolve).unwrap_or(absolute.clone());
        if let Some(other) = seen.insert(resolved, path) {
            return Err(OpenError::SameFolder(other.clone(), path.clone()));
        }
    }
    Ok(())
}
