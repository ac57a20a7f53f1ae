//! Giving up a volume that is lost for good.

use crate::catalog::buckets::decision;
use crate::plan::outlook::Outlook;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Alternate, Epoch, VolumeId};
use hayloft_common::model::manifest::chunks;
use hayloft_common::model::membership::Membership;
use hayloft_common::model::s3::ObjectRow;
use hayloft_common::protocol::api::VolumeKeys;
use hayloft_common::protocol::buckets::{BucketRef, PageRequest};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::store::Wanted;

use super::state::Admin;
use crate::cluster::map::{Cluster, VolumeRow};

/// Refuses while any replica in sync can be read, and while ending its stripe would end its photos.
pub async fn write_off(admin: &Admin, id: VolumeId) -> Result<(), Fault> {
    let seen = admin.control.topology.fresh().await?.volume(id)?.membership.clone();
    let stripe = admin.control.topology.current().volume(id)?.stripe.clone();
    let holders = stripe.iter().flat_map(|it| it.holders.iter().flatten().copied());
    admin.control.monitor.poll(seen.nodes().chain(holders).collect()).await;
    if let Some(node) = admin
        .planner
        .with_state(|state| Outlook::new(state).reader(state.cluster.volumes.get(&id)?))
    {
        return Err(Fault::new(
            Code::Conflict,
            format!("volume {id} is not lost: Store {node} can read it"),
        ));
    }
    let rescuer = admin.planner.with_state(|state| {
        Outlook::new(state).rescuers(state.cluster.volumes.get(&id)?).first().copied()
    });
    if let Some(node) = rescuer {
        let detail = format!(
            "volume {id} can still be decoded from its stripe, which a write-off would end; Store {node} \
             makes a file of it as soon as it has the room, so try again once `hayloft status` says that it has"
        );
        return Err(Fault::new(Code::Conflict, detail));
    }
    let give_up = |cluster: &mut Cluster| {
        let row = cluster.volume_mut(id)?;
        if row.membership.epoch != seen.epoch {
            return Err(Fault::unavailable(format!("volume {id} has just changed; try again")));
        }
        row.membership.replicas = Vec::new();
        row.read_only = true;
        row.leaving = None;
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
    if let Some(place) = after.as_deref().and_then(|it| it.strip_prefix(IN_BUCKETS)) {
        return objects_on(admin, id, place).await;
    }
    let request = PageRequest::of_keys(String::new(), after, PAGE_ROWS_MAX);
    let page = admin.catalog.buckets.lister.keys(&request).await?;
    let mut keys = Vec::new();
    for (key, row) in page.entries {
        if is_on(admin, &row.into_object(), id).await {
            keys.push(key.as_str().parse()?);
        }
    }
    let next = page.next.map_or_else(|| format!("{IN_BUCKETS}/"), |marker| marker.key);
    Ok(VolumeKeys { keys, objects: Vec::new(), next: Some(next) })
}

/// No key starts so. It is followed by the least name of a bucket, a slash and any marker.
const IN_BUCKETS: char = '\u{1}';

async fn objects_on(admin: &Admin, id: VolumeId, place: &str) -> Result<VolumeKeys, Fault> {
    let buckets = &admin.catalog.buckets;
    let (least, marker) = place.split_once('/').unwrap_or_default();
    let mut found = VolumeKeys { keys: Vec::new(), objects: Vec::new(), next: None };
    let Some(identity) =
        buckets.registry.accounted_identities().await?.into_iter().find(|it| *it.name >= *least)
    else {
        return Ok(found);
    };
    let changed = || Fault::unavailable("a bucket has just been changed; try again");
    let bucket = buckets.registry.get(BucketRef::Id(identity.id)).await?.ok_or_else(changed)?;
    let after =
        (identity.name == least && !marker.is_empty()).then(|| marker.parse()).transpose()?;
    let request = PageRequest {
        fence: (&bucket).into(),
        prefix: String::new(),
        delimiter: String::new(),
        after,
        limit: PAGE_ROWS_MAX,
    };
    let page = decision(buckets.lister.versions(&request).await)?.map_err(|_| changed())?;
    for (key, listed) in page.entries {
        let is_among_keys = bucket.is_photos() && listed.is_latest;
        if !is_among_keys && is_on(admin, &listed.row, id).await {
            found.objects.extend(listed.describe(&identity.name, &key).map(|it| it.name));
        }
    }
    found.next = Some(format!(
        "{IN_BUCKETS}{}{}",
        identity.name,
        page.next.map_or("!/".into(), |marker| format!("/{marker}"))
    ));
    Ok(found)
}

/// A manifest that cannot be read counts against its own volume.
async fn is_on(admin: &Admin, row: &ObjectRow, id: VolumeId) -> bool {
    if row.address.volume == id {
        return true;
    }
    let Some(route) =
        row.is_chunked.then(|| admin.control.stores.route(row.address.volume).ok()).flatten()
    else {
        return false;
    };
    let wanted = Wanted { address: row.address, alternate: Alternate::ORIGINAL, range: None };
    let manifest = route.any(wanted, |store, at| store.read(at)).await.ok().flatten();
    manifest.is_some_and(|manifest| chunks(manifest.data).any(|chunk| chunk.address.volume == id))
}
