//! Giving up a volume that is lost for good.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Alternate, Epoch, VolumeId};
use hayloft_common::model::manifest::{INLINE_BYTES_MAX, chunks};
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::api::VolumeKeys;
use hayloft_common::protocol::directory::{ListRequest, PAGE_ROWS_MAX, Row};
use hayloft_common::protocol::store::Wanted;

use super::state::Admin;
use crate::cluster::map::{Cluster, VolumeRow};

/// Refuses while any replica in sync can be read.
pub async fn write_off(admin: &Admin, id: VolumeId) -> Result<(), Fault> {
    let seen = admin.control.topology.fresh().await?.volume(id)?.membership.clone();
    admin.control.monitor.poll(seen.nodes().collect()).await;
    if let Some(node) =
        admin.planner.with_state(|state| state.sources(state.cluster.volumes.get(&id)?).next())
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
    admin.control.topology.edit(give_up).await?;
    tracing::warn!(volume = %id, "written off");
    Ok(())
}

/// For a backup's map: these volumes exist, and it has no file of them.
pub async fn record_as_written_off(admin: &Admin, ids: &[VolumeId]) -> Result<(), Fault> {
    let record = |cluster: &mut Cluster| {
        for &id in ids {
            let membership =
                Membership { epoch: Epoch(1), read_only: true, ..Membership::default() };
            cluster.volumes.insert(id, VolumeRow::new(id, membership));
            cluster.root.last_volume = cluster.root.last_volume.max(id);
        }
        Ok(())
    };
    admin.control.topology.edit(record).await
}

/// Goes through a page of the catalog as it stands, since a rebuild may be waiting for this volume.
pub async fn keys_on(
    admin: &Admin,
    id: VolumeId,
    after: Option<String>,
) -> Result<VolumeKeys, Fault> {
    admin.control.topology.fresh().await?.volume(id)?;
    let page = admin
        .catalog
        .list(ListRequest { prefix: String::new(), after, limit: PAGE_ROWS_MAX })
        .await?;
    let mut keys = Vec::new();
    for (key, row) in page.rows {
        if row.address.volume == id || has_chunk_on(admin, &row, id).await {
            keys.push(key);
        }
    }
    Ok(VolumeKeys { keys, next: page.next.map(|key| key.to_string()) })
}

/// A manifest that cannot be read counts against its own volume.
async fn has_chunk_on(admin: &Admin, row: &Row, id: VolumeId) -> bool {
    let Some(route) = (row.data_bytes > INLINE_BYTES_MAX)
        .then(|| admin.control.stores.route(row.address.volume).ok())
        .flatten()
    else {
        return false;
    };
    let wanted = Wanted { address: row.address, alternate: Alternate::ORIGINAL, range: None };
    let manifest = route.any(wanted, |store, at| store.read(at)).await.ok().flatten();
    manifest.is_some_and(|manifest| chunks(manifest.data).any(|chunk| chunk.address.volume == id))
}
