//! Giving up a volume that is lost for good.

use hayloft_common::api::VolumeKeys;
use hayloft_common::directory::{ListRequest, PAGE_ROWS_MAX, Row};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Alternate, Epoch, VolumeId};
use hayloft_common::manifest::{INLINE_BYTES_MAX, chunks};
use hayloft_common::membership::Membership;
use hayloft_common::store::Wanted;

use crate::cluster::{Cluster, VolumeRow};
use crate::directory::Directory;

impl Directory {
    /// Refuses while any replica in sync can be read.
    pub(crate) async fn write_off(&self, id: VolumeId) -> Result<(), Fault> {
        let seen = self.topology.fresh().await?.volume(id)?.membership.clone();
        self.poll(seen.nodes().collect()).await;
        if let Some(node) =
            self.with_state(|state| state.sources(state.cluster.volumes.get(&id)?).next())
        {
            return Err(Fault::new(
                Code::Conflict,
                format!("volume {id} is not lost: Store {node} can read it"),
            ));
        }
        let give_up = |cluster: &mut Cluster| {
            let row = cluster.volume_mut(id)?;
            if row.membership.epoch != seen.epoch {
                return Err(Fault::unavailable(format!("volume {id} has just changed; try again")));
            }
            (row.membership.replicas, row.read_only, row.leaving) = (Vec::new(), true, None);
            Ok(())
        };
        self.topology.edit(give_up).await?;
        tracing::warn!(volume = %id, "written off");
        Ok(())
    }

    /// For a backup's map: these volumes exist, and it has no file of them.
    pub async fn record_as_written_off(&self, ids: &[VolumeId]) -> Result<(), Fault> {
        let record = |cluster: &mut Cluster| {
            for &id in ids {
                let membership =
                    Membership { epoch: Epoch(1), read_only: true, ..Membership::default() };
                cluster.volumes.insert(id, VolumeRow::new(id, membership));
                cluster.root.last_volume = cluster.root.last_volume.max(id);
            }
            Ok(())
        };
        self.topology.edit(record).await
    }

    /// Goes through a page of the catalog as it stands, since a rebuild may be waiting for this volume.
    pub(crate) async fn keys_on(
        &self,
        id: VolumeId,
        after: Option<String>,
    ) -> Result<VolumeKeys, Fault> {
        self.topology.fresh().await?.volume(id)?;
        let page = self
            .catalog
            .list(ListRequest { prefix: String::new(), after, limit: PAGE_ROWS_MAX })
            .await?;
        let mut keys = Vec::new();
        for (key, row) in page.rows {
            if row.address.volume == id || self.has_chunk_on(&row, id).await {
                keys.push(key);
            }
        }
        Ok(VolumeKeys { keys, next: page.next.map(|key| key.to_string()) })
    }

    /// A manifest that cannot be read counts against its own volume.
    async fn has_chunk_on(&self, row: &Row, id: VolumeId) -> bool {
        let Some(route) = (row.data_bytes > INLINE_BYTES_MAX)
            .then(|| self.route(row.address.volume).ok())
            .flatten()
        else {
            return false;
        };
        let wanted = Wanted { address: row.address, alternate: Alternate::ORIGINAL, range: None };
        let manifest = route.any(wanted, |store, at| store.read(at)).await.ok().flatten();
        manifest
            .is_some_and(|manifest| chunks(manifest.data).any(|chunk| chunk.address.volume == id))
    }
}
