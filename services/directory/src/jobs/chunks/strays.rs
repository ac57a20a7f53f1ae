//! Finds the chunks that belong to a completed upload and are not in its manifest. A Cache that dies in
//! the middle of a part leaves such chunks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Alternate, NeedleId, VolumeId};
use hayloft_common::model::manifest;
use hayloft_common::model::metadata::Parent;
use hayloft_common::protocol::store::Wanted;

use crate::catalog::Catalog;
use crate::cluster::ControlPlane;

/// Past this many it forgets them all, which only costs reading their manifests again.
const REMEMBERED_CHUNKS_MAX: usize = 1 << 20;

pub struct Strays {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    /// Chunks that were found in their manifests, which never change.
    listed: BTreeSet<(VolumeId, NeedleId)>,
}

impl Strays {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        Self { control, catalog, listed: BTreeSet::new() }
    }

    /// `chunks` are on `volume`.
    pub async fn among(
        &mut self,
        volume: VolumeId,
        chunks: &[(NeedleId, Parent)],
    ) -> Result<BTreeSet<NeedleId>, Fault> {
        if self.listed.len() > REMEMBERED_CHUNKS_MAX {
            self.listed.clear();
        }
        let mut unchecked: BTreeMap<Parent, Vec<NeedleId>> = BTreeMap::new();
        for &(id, parent) in chunks {
            if !self.listed.contains(&(volume, id)) {
                unchecked.entry(parent).or_default().push(id);
            }
        }
        let mut strays = BTreeSet::new();
        for of_manifests in BTreeSet::from_iter(unchecked.keys().map(|parent| parent.volume)) {
            for address in self.catalog.buckets.uploads.completed_on(of_manifests).await? {
                let parent = Parent { volume: address.volume, needle: address.needle };
                let Some(ids) = unchecked.get(&parent) else { continue };
                let Some(listed) = self.read_manifest(address).await? else { continue };
                strays.extend(ids.iter().filter(|&&id| !listed.contains(&(volume, id))));
                self.listed.extend(listed);
            }
        }
        Ok(strays)
    }

    async fn read_manifest(
        &self,
        address: Address,
    ) -> Result<Option<BTreeSet<(VolumeId, NeedleId)>>, Fault> {
        let route = self.control.stores.route(address.volume)?;
        if route.membership.is_written_off() {
            return Ok(None);
        }
        let wanted = Wanted { address, alternate: Alternate::ORIGINAL, range: None };
        let stored = route.any(wanted, |store, at| store.read(at)).await?;
        Ok(stored.map(|stored| {
            manifest::chunks(stored.data).map(|it| (it.address.volume, it.address.needle)).collect()
        }))
    }
}
