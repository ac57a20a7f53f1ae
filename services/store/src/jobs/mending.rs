//! Rebuilds in place the segments of members and of parity files that are known to be damaged.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::stripe::SEGMENT_BYTES;
use hayloft_common::runtime::jobs::{Job, Step, blocking};

use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::hosting::parity::HeldParity;
use crate::replication::peer_table::PeerTable;
use crate::striping::gather::Gatherer;
use crate::striping::rebuilder::{sources_of, witnesses_sources};

const INTERVAL: Duration = Duration::from_secs(1);
pub const RETRY_DELAY_MAX: Duration = Duration::from_secs(10);
const SEGMENTS_PER_STEP_MAX: usize = 16;

pub struct Mending {
    pub host: Arc<Host>,
    pub peers: Arc<PeerTable>,
    pub disk: Arc<HostDisk>,
}

impl Mending {
    /// Tries each of them, since one that cannot be decoded says nothing of the next.
    async fn mend_member(&self, hosted: &Arc<Hosted>, damaged: Vec<Extent>) -> Result<u64, Fault> {
        let id = hosted.volume.id();
        let peers = self.peers.current();
        let mut known = witnesses_sources(&self.host, peers.clone(), id).await?;
        let mut bytes = 0;
        let mut trouble = Fault::unavailable(format!("no stripe in reach covers volume {id}"));
        let mut has_met_damage = false;
        // An earlier stripe reads less as zeros, so it must have the last word.
        for (stripe, body) in
            hosted.volume.seal_report().into_iter().flat_map(|it| it.pledges).rev()
        {
            let at = known.iter().position(|it| it.layout.stripe == stripe);
            let (Some(at), Some(member)) = (at, stripe.place_of(id)) else { continue };
            let gatherer = Gatherer::new(known.swap_remove(at), &peers)?;
            for &segment in &damaged {
                let mend = async {
                    let decoded = match gatherer.decode(member, segment).await {
                        Ok(decoded) => decoded,
                        // Where no parity is intact its own blocks may be, and `mend` checks the whole.
                        Err(shortfall) if shortfall.is_damage() => {
                            has_met_damage = true;
                            shortfall.salvage().await?.bytes
                        }
                        Err(shortfall) => return Err(shortfall.fault),
                    };
                    hosted
                        .run(move |it| it.volume.mend(stripe.id, body, segment.offset, decoded))
                        .await
                };
                match mend.await {
                    Ok(()) => bytes += segment.bytes,
                    Err(fault) => trouble = fault,
                }
            }
        }
        hosted.run(|hosted| hosted.volume.recheck_damage()).await?;
        let is_stuck = hosted.volume.segments_to_mend(SEGMENTS_PER_STEP_MAX) == damaged;
        self.host.backlog.set_unmendable(id, is_stuck && has_met_damage);
        if is_stuck {
            return Err(trouble);
        }
        tracing::info!(volume = %id, "rebuilt damaged blocks from the stripe");
        Ok(bytes)
    }

    async fn mend_parity(&self, held: Arc<HeldParity>, offset: u64) -> Result<u64, Fault> {
        let layout = held.file.layout.clone();
        let gatherer = Gatherer::new(sources_of(&self.host, &layout), &self.peers.current())?;
        let segment = Extent::between(offset, layout.bytes().min(offset + SEGMENT_BYTES));
        let cells = gatherer.encode(segment).await?.swap_remove(held.file.row.into());
        let write = move || {
            held.file.write(segment, cells.into())?;
            if offset == 0 {
                held.file.mend_headers()?;
            }
            held.rotten.lock().remove(&offset);
            Ok(segment.bytes)
        };
        blocking(write).await?.map_err(|error| fault(layout.stripe.volumes[0], &error))
    }
}

impl Job for Mending {
    async fn step(&mut self) -> Result<Step, Fault> {
        let mut outcomes = Vec::new();
        for hosted in self.host.volumes.on(&self.disk) {
            let damaged = hosted.volume.segments_to_mend(SEGMENTS_PER_STEP_MAX);
            if damaged.is_empty() {
                self.host.backlog.set_unmendable(hosted.volume.id(), false);
            } else if !self.disk.has_failed() {
                outcomes.push(self.mend_member(&hosted, damaged).await);
            }
        }
        for held in self.disk.parity.all() {
            let damaged: Vec<u64> =
                held.rotten.lock().iter().take(SEGMENTS_PER_STEP_MAX).copied().collect();
            for offset in damaged.into_iter().filter(|_| !self.disk.has_failed()) {
                outcomes.push(self.mend_parity(held.clone(), offset).await);
            }
        }
        match outcomes.iter().flatten().sum() {
            0 => {
                outcomes.into_iter().try_for_each(|it| it.map(drop)).map(|()| Step::Idle(INTERVAL))
            }
            bytes => {
                Ok(Step::Worked { bytes, doing: "rebuilding damaged blocks of stripes".to_owned() })
            }
        }
    }
}
