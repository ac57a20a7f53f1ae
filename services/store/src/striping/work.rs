//! The long work on stripes and tiers, a step at a time. Any of it can stop anywhere, and leaves
//! at most a draft.

use std::sync::Arc;

use futures_util::future::try_join_all;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{DiskId, StripeId, VolumeId};
use hayloft_common::model::stripe::{SealedBody, Stripe};
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::peers::Peers;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::stripes::{Cells, ParityTarget, ParityWrite, Sources, Work};
use hayloft_common::runtime::disk::Need;
use hayloft_volumes::segments;
use hayloft_volumes::{Compaction, Error, Fill, Pledging, Progress, Relocation, Salvage};

use super::gather::Gatherer;
use super::orders::fetch_sealed_index;
use super::parity_source::ParitySource;
use crate::hosting::disk::HostDisk;
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;

const SEGMENTS_PER_STEP: usize = 4;
/// Parity covers garbage too, so a volume with this much is compacted before it is sealed.
const COMPACT_AT_PERCENT: u64 = 5;

pub enum UnderWay {
    /// For a compaction that had begun already.
    Waiting(Arc<Hosted>, Stripe),
    Compacting(Arc<Hosted>, Stripe, Box<Compaction>),
    Pledging(Arc<Hosted>, Box<Pledging>),
    Encoding(Encoding),
    Filling(Box<Filling>),
    Relocating(Arc<Hosted>, Arc<HostDisk>, Relocation),
}

pub struct Encoding {
    source: ParitySource,
    targets: Vec<ParityTarget>,
    offset: u64,
}

pub struct Filling {
    hosted: Arc<Hosted>,
    disk: Arc<HostDisk>,
    gatherer: Gatherer,
    member: usize,
    fill: Fill,
    may_salvage: bool,
}

/// What is left to do, and what the step cost each disk. `None` once it is done.
pub type Next = Option<(UnderWay, Progress)>;

const BEGUN: Progress = Progress { step_bytes: 0, percent: 0 };

fn has_pledged(hosted: &Hosted, stripe: StripeId) -> Option<SealedBody> {
    hosted.volume.seal_report()?.body_in(stripe)
}

fn progress(step: &[Extent], bytes: u64) -> Progress {
    let end = step.last().map_or(bytes, |last| last.end());
    Progress { step_bytes: step.iter().map(|it| it.bytes).sum(), percent: end * 100 / bytes.max(1) }
}

fn check_room(disk: &HostDisk, bytes: u64) -> Result<(), Error> {
    (disk.reserve.spare_and_kept_bytes() > bytes).then_some(()).ok_or(Error::NoSpace)
}

impl UnderWay {
    pub async fn begin(host: &Host, peers: Peers, id: VolumeId, work: Work) -> Result<Next, Fault> {
        Ok(match work {
            Work::Pledge(stripe) => Some(Self::Waiting(host.volumes.get(id)?, stripe)),
            Work::Encode { sources, targets } => {
                let rows = targets.iter().map(|target| target.row).collect();
                let source = ParitySource::new(Gatherer::new(sources, &peers)?, rows).await;
                Some(Self::Encoding(Encoding { source, targets, offset: 0 }))
            }
            Work::Fill { sources, disk, may_salvage } => {
                Filling::begin(host, peers, id, sources, disk, may_salvage)
                    .await?
                    .map(|it| Self::Filling(it.into()))
            }
            Work::Relocate(disk) => {
                let hosted = host.volumes.get(id)?;
                let disk = host.working_disk(disk)?.clone();
                if hosted.disk.id == disk.id {
                    return Ok(None);
                }
                let target = disk.folder.volumes.clone();
                let relocation =
                    hosted.run(|hosted| hosted.volume.start_relocation(target)).await?;
                Some(Self::Relocating(hosted, disk, relocation))
            }
        }
        .map(|under_way| (under_way, BEGUN)))
    }

    pub async fn step(self, host: &Arc<Host>) -> Result<Next, Fault> {
        match self {
            Self::Waiting(hosted, stripe) => {
                hosted.clone().run(move |_| prepare(hosted, stripe)).await
            }
            Self::Compacting(hosted, stripe, compaction) => {
                let compact = {
                    let hosted = hosted.clone();
                    move |_: &Hosted| match hosted.volume.compact(*compaction) {
                        Ok(Some((rest, progress))) if hosted.disk.has_room() => {
                            Ok(Some((Self::Compacting(hosted, stripe, rest.into()), progress)))
                        }
                        Ok(Some((rest, _))) => {
                            hosted.volume.abandon(rest);
                            start_pledge(hosted, stripe)
                        }
                        Ok(None) | Err(Error::NoSpace) => start_pledge(hosted, stripe),
                        Err(error) => Err(error),
                    }
                };
                hosted.run(compact).await
            }
            Self::Pledging(hosted, pledging) => {
                let next = hosted.run(move |hosted| hosted.volume.pledge(*pledging)).await?;
                Ok(next.map(|(rest, progress)| (Self::Pledging(hosted, rest.into()), progress)))
            }
            Self::Encoding(encoding) => encoding.step().await,
            Self::Filling(filling) => filling.step(host.clone()).await,
            Self::Relocating(hosted, disk, mut relocation) => {
                let host = host.clone();
                let moving = hosted.clone();
                let step = move |Hosted { volume, .. }: &Hosted| {
                    check_room(&disk, 0)?;
                    match volume.relocate(&mut relocation)? {
                        Some(progress) => {
                            Ok(Some((Self::Relocating(moving, disk, relocation), progress)))
                        }
                        None => host
                            .volumes
                            .move_to(volume.id(), &disk, || volume.finish_relocation(relocation))
                            .map(|()| None),
                    }
                };
                hosted.run(step).await
            }
        }
    }
}

/// Blocks.
fn prepare(hosted: Arc<Hosted>, stripe: Stripe) -> Result<Next, Error> {
    let volume = &hosted.volume;
    let usage = hosted.volume.usage();
    if has_pledged(&hosted, stripe.id).is_some() {
        return Ok(None);
    } else if volume.is_drafting() {
        return Ok(Some((UnderWay::Waiting(hosted, stripe), BEGUN)));
    }
    let is_worthwhile =
        !volume.is_sealed() && usage.garbage_bytes * 100 >= usage.bytes * COMPACT_AT_PERCENT;
    if is_worthwhile && hosted.disk.reserve.spare_bytes() > usage.bytes {
        let compaction = volume.start_compaction()?.into();
        return Ok(Some((UnderWay::Compacting(hosted, stripe, compaction), BEGUN)));
    }
    start_pledge(hosted, stripe)
}

/// Blocks.
fn start_pledge(hosted: Arc<Hosted>, stripe: Stripe) -> Result<Next, Error> {
    hosted.disk.reserve.make_room(MIB, Need::Reclaim);
    let pledging = hosted.volume.start_pledge(stripe)?.into();
    Ok(Some((UnderWay::Pledging(hosted, pledging), BEGUN)))
}

impl Encoding {
    async fn step(mut self) -> Result<Next, Fault> {
        let layout = self.source.gatherer.layout.clone();
        let step: Vec<Extent> =
            segments(self.offset, layout.bytes()).take(SEGMENTS_PER_STEP).collect();
        let mut rows = vec![Vec::new(); self.targets.len()];
        for &segment in &step {
            for (row, cells) in rows.iter_mut().zip(self.source.cells(segment).await?) {
                row.extend(cells);
            }
        }
        let writes =
            self.targets.iter().zip(rows).map(|(&ParityTarget { row, node, disk }, cells)| {
                let cells = Cells { row, bytes: cells.into() };
                let write =
                    ParityWrite { layout: (*layout).clone(), disk, offset: self.offset, cells };
                self.source.gatherer.routes[0].on(node, write, |store, at| store.write_parity(at))
            });
        try_join_all(writes).await?;
        let progress = progress(&step, layout.bytes());
        self.offset += progress.step_bytes;
        Ok((self.offset < layout.bytes()).then_some((UnderWay::Encoding(self), progress)))
    }
}

impl Filling {
    async fn begin(
        host: &Host,
        peers: Peers,
        id: VolumeId,
        sources: Sources,
        disk: DiskId,
        may_salvage: bool,
    ) -> Result<Option<Self>, Fault> {
        let hosted = host.volumes.get(id)?;
        let disk = host.working_disk(disk)?.clone();
        let gatherer = Gatherer::new(sources, &peers)?;
        let member = gatherer
            .layout
            .stripe
            .place_of(id)
            .ok_or_else(|| Fault::bad_request("the volume is not in that stripe"))?;
        let stripe = gatherer.layout.stripe.clone();
        let body = gatherer.layout.bodies[member];
        if has_pledged(&hosted, stripe.id) == Some(body) {
            return Ok(None);
        }
        let route = Route::new(id, hosted.volume.membership(), peers);
        let index = fetch_sealed_index(&route, host.node(), body.seal).await?;
        let target = disk.folder.volumes.clone();
        let fill = hosted
            .run(move |hosted| hosted.volume.start_fill(target, stripe, body, &index))
            .await?;
        Ok(Some(Self { hosted, disk, gatherer, member, fill, may_salvage }))
    }

    async fn fetch(&self, segment: Extent) -> Result<Salvage, Fault> {
        match self.gatherer.segment(self.member, segment.offset).await {
            Err(shortfall) if self.may_salvage && shortfall.is_final() => {
                let salvage = shortfall.salvage().await?;
                tracing::warn!(
                    volume = %self.hosted.volume.id(),
                    "{} block(s) after byte {} cannot be decoded, so its copy lacks them",
                    salvage.lost.len(),
                    segment.offset
                );
                Ok(salvage)
            }
            outcome => Ok(Salvage::whole(outcome?)),
        }
    }

    async fn step(mut self: Box<Self>, host: Arc<Host>) -> Result<Next, Fault> {
        let bytes = self.gatherer.layout.bodies[self.member].seal.bytes;
        let step: Vec<Extent> =
            segments(self.fill.offset(), bytes).take(SEGMENTS_PER_STEP).collect();
        let mut fetched = Vec::new();
        for &segment in &step {
            fetched.push(self.fetch(segment).await?);
        }
        let hosted = self.hosted.clone();
        let progress = progress(&step, bytes);
        let write = move |Hosted { volume, .. }: &Hosted| {
            volume.check_running()?;
            check_room(&self.disk, progress.step_bytes)?;
            self.fill.push(&fetched)?;
            if self.fill.offset() < bytes {
                return Ok(Some((UnderWay::Filling(self), progress)));
            }
            let Self { disk, fill, .. } = *self;
            host.volumes.move_to(volume.id(), &disk, || volume.finish_fill(fill)).map(|()| None)
        };
        hosted.run(write).await
    }
}
