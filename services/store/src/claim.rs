//! What a data folder says of itself, asked so that a dead disk holds up no other.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hayloft_common::model::ids::{ClusterId, NodeId};
use hayloft_common::runtime::disk::files;
use hayloft_common::runtime::patience::answers;
use parking_lot::Mutex;

use crate::hosting::folder::{Folder, OpenError, off_loop};
use crate::hosting::host::DESCRIPTORS;
use crate::mounts::{self, Mounts};

pub struct Claim {
    pub path: PathBuf,
    /// Missing if the folder is.
    pub mount_point: Option<PathBuf>,
    pub node: Option<NodeId>,
    pub cluster: Option<ClusterId>,
    pub mounts: Option<Mounts>,
    /// Even one that cannot be read.
    pub has_list_of_mounts: bool,
    /// It is known to hold nothing of a cluster's, unlike one that cannot be read.
    pub is_blank: bool,
}

impl Claim {
    /// The folder is opened only briefly. Blocks.
    fn of(path: &Path) -> Result<Self, OpenError> {
        let opened = match Folder::open(path, &DESCRIPTORS) {
            Err(error @ OpenError::InUse(_)) => return Err(error),
            opened => opened,
        };
        let folder = opened.as_ref().ok();
        let cluster = folder.and_then(Folder::owner).map(|owner| owner.cluster);
        let is_blank = match &opened {
            Err(OpenError::Unusable { cause, .. }) => {
                matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            }
            _ => cluster.is_none(),
        };
        Ok(Self {
            path: path.to_owned(),
            mount_point: mounts::mount_point(path),
            node: folder.and_then(Folder::node),
            cluster,
            is_blank,
            has_list_of_mounts: files().exists(&path.join(mounts::FILE_NAME)),
            mounts: folder.and_then(|folder| folder.load(mounts::FILE_NAME)),
        })
    }
}

#[derive(Default)]
pub struct Claims {
    /// A folder that has yet to answer is not asked again, so it takes one thread at most.
    awaited: Arc<Mutex<BTreeSet<PathBuf>>>,
}

impl Claims {
    pub async fn ask(&self, path: &Path, patience: Duration) -> Result<Claim, OpenError> {
        let silent = || OpenError::Silent(path.to_owned());
        if !self.awaited.lock().insert(path.to_owned()) {
            return Err(silent());
        }
        let awaited = self.awaited.clone();
        let folder = path.to_owned();
        let read = move || {
            let claim = Claim::of(&folder);
            awaited.lock().remove(&folder);
            claim
        };
        tokio::time::timeout(patience, off_loop(path, read)).await.map_err(|_| silent())?
    }
}

/// Those whose disks do not answer.
pub async fn silent_among(folders: &[PathBuf]) -> Vec<PathBuf> {
    let answers = join_all(folders.iter().map(|path| answers(path))).await;
    let silent = folders.iter().zip(answers).filter(|(_, has_answered)| !has_answered);
    silent.map(|(path, _)| path.clone()).collect()
}

/// Folders that share a node id are one Store.
pub fn by_store(claims: Vec<Claim>) -> Vec<Vec<PathBuf>> {
    let mut groups: Vec<(Option<NodeId>, Vec<PathBuf>)> = Vec::new();
    for Claim { path, node, .. } in claims {
        match groups.iter_mut().find(|(known, _)| node.is_some() && *known == node) {
            Some((_, paths)) => paths.push(path),
            None => groups.push((node, vec![path])),
        }
    }
    groups.into_iter().map(|(_, paths)| paths).collect()
}

/// The cluster that they all belong to, if any belongs to one.
pub fn common_cluster(claims: &[Claim]) -> Result<Option<ClusterId>, OpenError> {
    let mut owned = claims.iter().filter(|claim| claim.cluster.is_some());
    let Some(first) = owned.next() else { return Ok(None) };
    match owned.find(|other| other.cluster != first.cluster) {
        Some(other) => Err(OpenError::DifferentClusters(first.path.clone(), other.path.clone())),
        None => Ok(first.cluster),
    }
}
