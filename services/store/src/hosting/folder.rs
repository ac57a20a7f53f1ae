//! A data folder: its lock, and the file that says whose it is.

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hayloft_common::model::ids::{ClusterId, DiskId, NodeId};
use hayloft_common::runtime::disk::{Descriptors, Disk, OsDisk, create_folder, lock_folder};
use hayloft_volumes::{Owner, list_volumes, owner_of};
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
    pub(crate) root: Arc<OsDisk>,
    pub volumes: Arc<OsDisk>,
    _lock: fs::File,
}

impl Folder {
    pub(crate) fn create(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Self, OpenError> {
        create_folder(&path.join(VOLUMES_NAME)).map_err(|cause| unusable(path, cause))?;
        Self::open(path, descriptors)
    }

    pub fn open(path: &Path, descriptors: &Arc<Descriptors>) -> Result<Self, OpenError> {
        let volumes = path.join(VOLUMES_NAME);
        fs::read_dir(&volumes).map_err(|cause| unusable(path, cause))?;
        let lock = lock_folder(&path.join(LOCK_NAME), &volumes).map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(path.to_owned()),
            TryLockError::Error(cause) => unusable(path, cause),
        })?;
        let disk = |folder: &Path| Arc::new(OsDisk::new(folder, descriptors.clone()));
        Ok(Self { path: path.to_owned(), root: disk(path), volumes: disk(&volumes), _lock: lock })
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
        serde_json::from_slice(&fs::read(self.path.join(name)).ok()?).ok()
    }

    /// Replaces a small file, durably and all at once.
    pub(crate) fn save(&self, name: &str, value: &impl Serialize) -> Result<(), OpenError> {
        let write = || {
            let draft = self.root.create(&format!("{name}.tmp"))?;
            draft.write(0, &[serde_json::to_vec_pretty(value)?.into()])?;
            draft.sync()?;
            draft.rename(name)?;
            self.root.sync_folder()
        };
        write().map_err(|cause| unusable(&self.path, cause))
    }
}

fn unusable(path: &Path, cause: io::Error) -> OpenError {
    OpenError::Unusable { path: path.to_owned(), cause }
}
