//! The Store's side of [`StoreApi`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::holdings::{Digest, Digests, Exported, Holding, Salvaged, Span};
use hayloft_common::model::ids::{Address, DiskId, Epoch, NeedleId, NodeId, StripeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::metadata::Parent;
use hayloft_common::model::needle::{Checksum, Fate, Head, Needle, Standing, Upload, Version};
use hayloft_common::model::position::Position;
use hayloft_common::model::stripe::{SEGMENT_BYTES, Seal};
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::log::{LogOrder, LogReport, ToLog};
use hayloft_common::protocol::store::{
    At, Inspection, StoreApi, StoreReport, Task, TrashPage, Trashed, Wanted,
};
use hayloft_common::protocol::stripes::{BodyBytes, BodyRead, Cells, Order, ParityWrite, Sources};
use hayloft_common::runtime::jobs::{blocking, to_completion};
use hayloft_volumes::{Attempt, Error, Volume, Write};
use parking_lot::RwLock;

use crate::hosting::clock::Reading;
use crate::hosting::faults::fault;
use crate::hosting::freshness::{Freshness, catching_up};
use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::hosting::limits::wait_for;
use crate::hosting::report::Reports;
use crate::replication::peer_table::PeerTable;
use crate::striping::orders;
use crate::striping::rebuilder::own_sources;

const EXPORT_BYTES_MAX: u64 = 4 * MIB;
/// Read on the event loop, so it is kept short.
const BATCH_BYTES_MAX: u64 = MIB;

/// A replica is usually verified within moments of its start, so a read waits for that.
const VERIFICATION_PATIENCE: Duration = Duration::from_secs(2);
const VERIFICATION_POLL: Duration = Duration::from_millis(20);

/// What requests need of one Store.
pub struct Served {
    pub host: Arc<Host>,
    pub reports: Arc<Reports>,
    pub peers: Arc<PeerTable>,
}

/// The Stores of one process, which can come and go.
pub type Roll = Arc<RwLock<Vec<Arc<Served>>>>;

pub struct Api {
    pub roll: Roll,
    /// The one that answers the call which names none. Left out, it is the first.
    pub node: Option<NodeId>,
}

impl Api {
    fn with_store<T>(
        &self,
        node: NodeId,
        read: impl FnOnce(&Arc<Served>) -> T,
    ) -> Result<T, Fault> {
        let replaced = || {
            Fault::unavailable(match self.node {
                Some(_) => format!("the data folder of Store {node} is missing"),
                None => format!("Store {node} is no longer at its address"),
            })
        };
        self.roll
            .read()
            .iter()
            .find(|served| served.host.node() == node)
            .map(read)
            .ok_or_else(replaced)
    }

    fn host(&self, node: NodeId) -> Result<Arc<Host>, Fault> {
        self.with_store(node, |served| served.host.clone())
    }

    /// The replica that a request is for, and its epoch.
    fn addressed<T>(&self, request: &At<T>) -> Result<(Arc<Hosted>, Epoch), Fault> {
        let hosted =
            self.with_store(request.node, |served| served.host.volumes.get(request.volume))??;
        let epoch = hosted.volume.epoch();
        if epoch < request.since {
            return Err(Fault::unavailable(format!(
                "volume {} is an old copy here",
                request.volume
            )));
        }
        Ok((hosted, epoch))
    }

    fn to_read<T>(&self, request: &At<T>) -> Result<Arc<Hosted>, Fault> {
        match self.addressed(request)? {
            (_, epoch) if epoch > request.epoch => {
                Err(fault(request.volume, &Error::StaleEpoch(epoch)))
            }
            (hosted, _) => Ok(hosted),
        }
    }

    /// For an answer that reaches a user. Peers compare and copy with [`Self::to_read`].
    fn to_serve_now<T>(&self, request: &At<T>) -> Result<Option<Arc<Hosted>>, Fault> {
        let hosted = self.to_read(request)?;
        if hosted.volume.epoch().era() < request.epoch.era() {
            return Ok(None);
        }
        let is_alone = || request.epoch == hosted.volume.epoch() && !hosted.has_peers();
        Ok((hosted.freshness() != Freshness::Unverified || is_alone()).then_some(hosted))
    }

    async fn to_serve<T>(&self, request: &At<T>) -> Result<Arc<Hosted>, Fault> {
        let mut began = None;
        loop {
            if let Some(hosted) = self.to_serve_now(request)? {
                return Ok(hosted);
            } else if began.get_or_insert_with(Instant::now).elapsed() > VERIFICATION_PATIENCE {
                return Err(catching_up(request.volume));
            }
            Box::pin(tokio::time::sleep(VERIFICATION_POLL)).await;
        }
    }

    /// For a listing, which must leave nothing out.
    async fn to_list<T>(&self, request: &At<T>) -> Result<Arc<Hosted>, Fault> {
        let hosted = self.to_serve(request).await?;
        (hosted.freshness() != Freshness::Incomplete)
            .then_some(hosted)
            .ok_or_else(|| catching_up(request.volume))
    }

    /// Once it has taken a write of an epoch, a replica must be able to refuse reads of older ones.
    fn to_write<T>(&self, request: &At<T>) -> Result<Arc<Hosted>, Fault> {
        match self.addressed(request)? {
            (_, epoch) if epoch < request.epoch => Err(Fault::new(
                Code::UnknownEpoch,
                format!("volume {} is changing", request.volume),
            )),
            (hosted, _) if hosted.disk.has_failed() => {
                Err(Fault::unavailable(format!("the disk of volume {} has failed", request.volume)))
            }
            (hosted, _) => Ok(hosted),
        }
    }
}

#[async_trait::async_trait]
impl StoreApi for Api {
    async fn read(&self, request: At<Wanted>) -> Result<Option<Needle>, Fault> {
        let hosted = self.to_serve(&request).await?;
        let Wanted { address: Address { needle, cookie, .. }, alternate, range } = request.what;
        hosted.check_not_lacking(needle)?;
        if request.follows_miss && hosted.volume.is_witness() {
            return Ok(None);
        }
        if range.is_none()
            && let Attempt::Done(needle) =
                hosted.disk.reader.read(&hosted.volume, request.what.address, alternate).await
        {
            return Ok(needle);
        }
        let read = move |volume: &Volume| match range {
            Some(range) => volume.read_range(needle, alternate, cookie, range),
            None => volume.read(needle, alternate, cookie),
        };
        Box::pin(hosted.run_read(read)).await
    }

    async fn read_cached(
        &self,
        reads: Vec<At<Wanted>>,
    ) -> Result<Vec<Option<Option<Needle>>>, Fault> {
        let mut bytes = 0;
        let attempt = |read: &At<Wanted>| {
            let Wanted { address, alternate, range } = read.what;
            let hosted = self
                .to_serve_now(read)
                .ok()?
                .filter(|_| range.is_none() && bytes < BATCH_BYTES_MAX)?;
            hosted.check_not_lacking(address.needle).ok()?;
            let Attempt::Done(needle) =
                hosted.volume.read_cached(address.needle, alternate, address.cookie)
            else {
                return None;
            };
            bytes += needle.as_ref().map_or(0, |needle| needle.head.data_bytes);
            Some(needle)
        };
        Ok(reads.iter().map(attempt).collect())
    }

    async fn standings(&self, request: At<Vec<NeedleId>>) -> Result<Vec<Standing>, Fault> {
        let hosted = self.to_serve(&request).await?;
        request.what.iter().try_for_each(|&id| hosted.check_not_lacking(id))?;
        Ok(request.what.into_iter().map(|id| hosted.volume.standing(id)).collect())
    }

    async fn inspect(&self, request: At<NeedleId>) -> Result<Inspection, Fault> {
        let hosted = self.to_serve(&request).await?;
        let id = request.what;
        hosted.check_not_lacking(id)?;
        let head = match hosted.run_read(move |volume| volume.head(id)).await {
            Err(fault) if fault.code == Code::Damaged => None,
            head => head?,
        };
        Ok(Inspection { standing: hosted.known_standing(id)?, head })
    }

    async fn heads(&self, request: At<Vec<NeedleId>>) -> Result<Vec<Option<Head>>, Fault> {
        let hosted = self.to_read(&request)?;
        let head = |volume: &Volume, id| match volume.head(id) {
            Err(Error::Damaged(_) | Error::MaybeLost(_)) => Ok(None),
            outcome => outcome,
        };
        hosted
            .run_read(move |volume| request.what.iter().map(|&id| head(volume, id)).collect())
            .await
    }

    async fn trash(&self, request: At<(NeedleId, usize)>) -> Result<TrashPage, Fault> {
        let hosted = self.to_list(&request).await?;
        let (after, limit) = request.what;
        let list = move |volume: &Volume| {
            let found = volume.restorable(after, limit);
            let next = found.last().filter(|_| found.len() == limit).map(|&(id, _)| id);
            let mut needles = Vec::new();
            for (id, until) in found {
                match volume.head(id) {
                    Ok(Some(head)) if !head.is_expired() => {
                        needles.push(Trashed { id, until, head })
                    }
                    Ok(_) | Err(Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(TrashPage { needles, next })
        };
        hosted.run_read(list).await
    }

    async fn keyed(
        &self,
        request: At<(NeedleId, usize)>,
    ) -> Result<Vec<(NeedleId, Version)>, Fault> {
        let hosted = self.to_list(&request).await?;
        let (after, limit) = request.what;
        hosted.run_read(move |volume| Ok(volume.keyed(after, limit))).await
    }

    async fn chunks(
        &self,
        request: At<(NeedleId, usize)>,
    ) -> Result<Vec<(NeedleId, Parent)>, Fault> {
        Ok(self.to_list(&request).await?.volume.chunks(request.what.0, request.what.1))
    }

    async fn append(&self, request: At<Vec<Upload>>) -> Result<Vec<Checksum>, Fault> {
        self.to_write(&request)?.store(Write::Append(request.epoch, request.what)).await
    }

    async fn complete(&self, request: At<Upload>) -> Result<Vec<Checksum>, Fault> {
        self.to_write(&request)?.store(Write::Complete(request.epoch, request.what)).await
    }

    async fn change(&self, request: At<Vec<(NeedleId, Fate)>>) -> Result<Vec<Standing>, Fault> {
        let hosted = self.to_write(&request)?;
        hosted.change(request.epoch, request.what).await
    }

    async fn digests(&self, request: At<Digest>) -> Result<Digests, Fault> {
        let mut digests = self.to_read(&request)?.run_read(|volume| Ok(volume.digests())).await?;
        if digests.total() == request.what {
            digests.spans.clear();
        }
        Ok(digests)
    }

    async fn holdings(&self, request: At<Span>) -> Result<BTreeMap<NeedleId, Holding>, Fault> {
        self.to_read(&request)?.run_read(move |volume| Ok(volume.holdings(request.what))).await
    }

    async fn export(&self, request: At<Vec<NeedleId>>) -> Result<Vec<Exported>, Fault> {
        let hosted = self.to_read(&request)?;
        let export = move |volume: &Volume| {
            let mut found = Vec::new();
            let mut bytes = 0;
            for id in request.what {
                found.push(volume.export(id)?);
                if let Some(Exported::Whole(photo)) = found.last() {
                    bytes += photo.bytes();
                }
                if bytes >= EXPORT_BYTES_MAX {
                    break;
                }
            }
            Ok(found)
        };
        hosted.run_read(export).await
    }

    async fn salvage(&self, request: At<NeedleId>) -> Result<Salvaged, Fault> {
        self.to_read(&request)?.run_read(move |volume| volume.salvage(request.what)).await
    }

    async fn membership(&self, request: At<()>) -> Result<Membership, Fault> {
        Ok(self.addressed(&request)?.0.volume.membership())
    }

    async fn create(&self, request: At<(DiskId, Membership)>) -> Result<(), Fault> {
        let host = self.host(request.node)?;
        let (disk, membership) = request.what;
        blocking(move || host.create_volume(request.volume, disk, membership)).await?
    }

    async fn assign(&self, request: At<Membership>) -> Result<(), Fault> {
        let (hosted, _) = self.addressed(&request)?;
        self.host(request.node)?.assign(&hosted, request.what).await
    }

    async fn start(&self, request: At<Task>) -> Result<(), Fault> {
        let disk = &self.addressed(&request)?.0.disk;
        match request.what {
            Task::Compact => disk.to_compact.add(request.volume),
            Task::Scrub => disk.to_scrub.add(request.volume),
        }
        Ok(())
    }

    async fn report(&self, (): ()) -> Result<StoreReport, Fault> {
        let first = || self.roll.read().first().map(|served| served.host.node());
        let node = self
            .node
            .or_else(first)
            .ok_or_else(|| Fault::unavailable("no data folder is usable"))?;
        Ok(self.with_store(node, |served| served.reports.clone())?.next().await)
    }

    async fn trust_clock(&self, node: NodeId) -> Result<(), Fault> {
        let host = self.host(node)?;
        host.saved.clock.lock().trust(Reading::now());
        host.save_state().await;
        Ok(())
    }

    async fn order(&self, request: At<Order>) -> Result<(), Fault> {
        let (host, peers) =
            self.with_store(request.node, |it| (it.host.clone(), it.peers.current()))?;
        to_completion(orders::carry_out(host, peers, request)).await
    }

    async fn sealed_index(&self, request: At<Seal>) -> Result<Bytes, Fault> {
        self.addressed(&request)?
            .0
            .run(move |hosted| hosted.volume.sealed_index(request.what))
            .await
    }

    async fn read_body(&self, request: At<BodyRead>) -> Result<BodyBytes, Fault> {
        let (hosted, _) = self.addressed(&request)?;
        let BodyRead { stripe, body, extent } = request.what;
        let cached = (extent.bytes <= BATCH_BYTES_MAX / 4)
            .then(|| hosted.volume.read_body_cached(stripe, body, extent));
        match cached.flatten() {
            Some(found) => Ok(found),
            // It would wait for a turn that only the caller can give back.
            None if hosted.volume.is_witness() => {
                Err(Fault::unavailable("a witness has none of the sealed bytes"))
            }
            None => hosted.run_read(move |volume| volume.read_body(stripe, body, extent)).await,
        }
    }

    async fn read_parity(&self, request: At<(StripeId, Extent)>) -> Result<Vec<Cells>, Fault> {
        let host = self.host(request.node)?;
        let (stripe, extent) = request.what;
        let mut rows = Vec::new();
        let extent = Extent { bytes: extent.bytes.min(SEGMENT_BYTES), ..extent };
        for disk in host.working_disks() {
            for held in disk.parity.of_stripe(stripe) {
                let row = held.file.row;
                let cached =
                    (extent.bytes <= BATCH_BYTES_MAX / 4).then(|| held.file.read_cached(extent));
                let bytes = match cached.flatten() {
                    Some(bytes) => bytes,
                    None => {
                        let _turn = wait_for(&disk.reads, 1).await?;
                        let read =
                            move || held.file.read(extent).inspect(|it| held.check(extent, it));
                        blocking(read).await?.map_err(|it| fault(request.volume, &it))?
                    }
                };
                rows.push(Cells { row, bytes });
            }
        }
        Ok(rows)
    }

    async fn write_parity(&self, request: At<ParityWrite>) -> Result<(), Fault> {
        let disk = self.host(request.node)?.working_disk(request.what.disk)?.clone();
        blocking(move || disk.parity.write(request.what, &disk.reserve))
            .await?
            .map_err(|it| fault(request.volume, &it))
    }

    async fn sources(&self, request: At<()>) -> Result<Vec<Sources>, Fault> {
        Ok(own_sources(&*self.host(request.node)?, request.volume))
    }

    async fn keep_log(&self, request: ToLog<LogOrder>) -> Result<Option<LogReport>, Fault> {
        let ToLog { node, generation, what } = request;
        let keep =
            move |host: &Host, cluster| host.log.carry_out(what, generation, &host.disks, cluster);
        self.host(node)?.with_log(keep).await
    }

    async fn log_entries(&self, request: ToLog<Position>) -> Result<Vec<Bytes>, Fault> {
        self.host(request.node)?.with_log(move |host, _| host.log.entries_after(request.what)).await
    }

    async fn snapshot_bytes(&self, request: ToLog<(Position, u64)>) -> Result<Bytes, Fault> {
        let (position, offset) = request.what;
        self.host(request.node)?
            .with_log(move |host, _| host.log.snapshot_bytes(position, offset))
            .await
    }
}
