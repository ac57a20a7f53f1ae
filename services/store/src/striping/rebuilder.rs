//! Finding a stripe's files with no Directory, for a degraded read or the repair of a block.

use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::{Replica, ReplicaState};
use hayloft_common::model::stripe::{Layout, Seal};
use hayloft_common::protocol::peers::Peers;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::stripes::Sources;
use hayloft_common::runtime::threads::block_on;
use hayloft_volumes::{Rebuilder, Salvage};

use super::gather::Gatherer;
use crate::hosting::host::Host;
use crate::replication::peer_table::PeerTable;

/// By the memberships that its own witnesses have recorded.
pub fn sources_of(host: &Host, layout: &Layout) -> Sources {
    let mut copies = Vec::new();
    let mut parity = vec![host.node()];
    for &volume in &layout.stripe.volumes {
        let mut replicas =
            host.volumes.get(volume).map(|it| it.volume.membership().replicas).unwrap_or_default();
        replicas.sort_by_key(|replica| replica.state != ReplicaState::InSync);
        let (witnesses, others): (Vec<Replica>, Vec<Replica>) =
            replicas.into_iter().partition(|it| it.is_witness);
        copies.push(others.iter().map(|replica| replica.node).collect());
        for Replica { node, .. } in witnesses {
            if !parity.contains(&node) {
                parity.push(node);
            }
        }
    }
    Sources { layout: layout.clone(), copies, parity }
}

/// For each stripe of the volume of which this Store has parity.
pub fn own_sources(host: &Host, volume: VolumeId) -> Vec<Sources> {
    let layouts = host.working_disks().flat_map(|disk| disk.parity.layouts_with(volume));
    layouts.map(|layout| sources_of(host, &layout)).collect()
}

/// Likewise, from the first of its other witnesses that has any.
pub async fn witnesses_sources(
    host: &Host,
    peers: Peers,
    volume: VolumeId,
) -> Result<Vec<Sources>, Fault> {
    let route = Route::new(volume, host.volumes.get(volume)?.volume.membership(), peers);
    let mut witnesses: Vec<NodeId> = route.membership.witnesses().collect();
    witnesses.sort_by_key(|&node| route.is_suspect(node));
    for node in witnesses {
        match route.on(node, (), |store, at| store.sources(at)).await {
            Ok(sources) if sources.is_empty() => {}
            Ok(sources) => return Ok(sources),
            Err(_) => route.suspect(node),
        }
    }
    Err(Fault::unavailable(format!("no Store with parity of volume {volume} answers")))
}

pub struct PeerRebuilder {
    pub host: Weak<Host>,
    pub peers: Arc<PeerTable>,
}

impl PeerRebuilder {
    async fn decode(&self, volume: VolumeId, seal: Seal, blocks: Extent) -> Result<Bytes, Fault> {
        let host =
            self.host.upgrade().ok_or_else(|| Fault::unavailable("the Store has stopped"))?;
        let peers = self.peers.current();
        let mut known = own_sources(&host, volume);
        if known.is_empty() {
            known = witnesses_sources(&host, peers.clone(), volume).await?;
        }
        let mut trouble = Fault::unavailable("no stripe in reach has its sealed bytes");
        let mut flawed = Vec::new();
        for sources in known {
            let gatherer = Gatherer::new(sources, &peers)?;
            let place = gatherer.layout.stripe.place_of(volume);
            let Some(member) = place.filter(|&it| gatherer.layout.bodies[it].seal == seal) else {
                continue;
            };
            match gatherer.decode(member, blocks).await {
                Ok(decoded) => return Ok(decoded),
                Err(shortfall) if shortfall.is_damage() => flawed.push(shortfall.salvage().await?),
                Err(shortfall) => trouble = shortfall.fault,
            }
        }
        Salvage::best_of(flawed).ok_or(trouble)
    }
}

impl Rebuilder for PeerRebuilder {
    fn rebuild(&self, volume: VolumeId, seal: Seal, blocks: Extent) -> io::Result<Bytes> {
        let decoded = block_on(self.decode(volume, seal, blocks)).flatten();
        decoded.map_err(|fault| io::Error::other(fault.detail))
    }
}
