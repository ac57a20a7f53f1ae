//! The Directory's orders that are carried out at once.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::{Membership, Replica, ReplicaState};
use hayloft_common::model::stripe::{Layout, Seal};
use hayloft_common::protocol::peers::Peers;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::store::At;
use hayloft_common::protocol::stripes::Order;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::{Error, Volume, has_written_off_copy};

use crate::hosting::faults::fault;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::hosting::parity::RowId;

/// From the first replica that has that seal, those in sync before the others.
pub async fn fetch_sealed_index(route: &Route, me: NodeId, seal: Seal) -> Result<Bytes, Fault> {
    let mut replicas = route.membership.replicas.clone();
    replicas.sort_by_key(|it| {
        (it.node != me, route.is_suspect(it.node), it.state != ReplicaState::InSync)
    });
    let mut outcome = Err(Fault::unavailable("it has no replica"));
    for Replica { node, .. } in replicas {
        // Every file with that seal will do, however old its epoch.
        let any_epoch = route.with_membership(Membership::default());
        outcome = any_epoch.on(node, seal, |store, at| store.sealed_index(at)).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

pub async fn carry_out(host: Arc<Host>, peers: Peers, request: At<Order>) -> Result<(), Fault> {
    let At { volume: id, epoch, what: order, .. } = request;
    match order {
        Order::Begin(work) => host.backlog.add(id, work),
        Order::CreateWitness { seal, disk, membership } => {
            let index =
                fetch_sealed_index(&Route::new(id, membership.clone(), peers), host.node(), seal)
                    .await?;
            let create = move |disk, owner| {
                Volume::create_witness(disk, id, owner, membership, seal, &index)
            };
            blocking(move || host.add_volume(id, disk, create)).await??;
        }
        Order::BecomeWitness(seal) => {
            let hosted = host.volumes.get(id)?;
            let route = Route::new(id, hosted.volume.membership(), peers);

            let index = fetch_sealed_index(&route, host.node(), seal).await?;
            let convert = move |Hosted { volume, disk, .. }: &Hosted| {
                disk.reserve.make_room(index.len() as u64, Need::Reclaim);
                volume.become_witness(epoch, seal, &index)
            };
            hosted.run(convert).await?;
        }
        Order::Release(stripe) => {
            note(&host, id, move |volume| volume.release(epoch, stripe)).await?
        }
        Order::Unseal => note(&host, id, move |volume| volume.unseal(epoch)).await?,
        Order::DropParity { stripe, row, written_off } => {
            let latest = host.volumes.get(id).map(|hosted| hosted.volume.epoch());
            if let Some(later) = latest.ok().filter(|&latest| latest > epoch) {
                return Err(fault(id, &Error::StaleEpoch(later)));
            }
            blocking(move || drop_parity(&host, (stripe, row), &written_off))
                .await?
                .map_err(|error| fault(id, &error))?;
        }
    }
    Ok(())
}

/// Parity that may be all that is left of a written-off volume is only set aside. Blocks.
fn drop_parity(host: &Host, id: RowId, written_off: &[VolumeId]) -> Result<(), Error> {
    let has_copy = |volume: VolumeId, seal: Seal| {
        host.working_disks()
            .any(|disk| has_written_off_copy(&*disk.folder.volumes, volume, seal).unwrap_or(false))
    };
    for disk in host.working_disks() {
        let Some(held) = disk.parity.get(id) else { continue };
        let Layout { stripe, bodies } = &*held.file.layout;
        let mut members = stripe.volumes.iter().zip(bodies);
        if members
            .all(|(&volume, body)| !written_off.contains(&volume) || has_copy(volume, body.seal))
        {
            disk.parity.remove(id, &disk.reserve)?;
        } else {
            tracing::warn!(stripe = %stripe.id, "setting aside parity of a volume that was written off; see `hayloft export --set-aside`");
            disk.parity.set_aside(id, &disk.reserve)?;
        }
    }
    Ok(())
}

async fn note(
    host: &Host,
    id: VolumeId,
    write: impl FnOnce(&Volume) -> Result<(), Error> + Send + 'static,
) -> Result<(), Fault> {
    let with_room = |Hosted { volume, disk, .. }: &Hosted| {
        disk.reserve.make_room(0, Need::Reclaim);
        write(volume)
    };
    host.volumes.get(id)?.run(with_room).await
}
