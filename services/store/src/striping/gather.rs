//! Fetching a member's bytes: from a copy that vouches for them, or by decoding from k other files.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::stripe::Layout;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::peers::Peers;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::stripes::{BodyBytes, BodyRead, Cells, Sources};
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::Pieces;
use hayloft_volumes::Salvage;
use hayloft_volumes::encode_parity;
use hayloft_volumes::segments;

/// After this long, one more file is asked.
const HEDGE_AFTER: Duration = Duration::from_millis(300);
/// More than this is not decoded on the caller's own thread.
const INLINE_BYTES_MAX: u64 = MIB;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Member(usize, NodeId),
    Parity(NodeId),
}

impl Source {
    fn node(self) -> NodeId {
        let (Self::Member(_, node) | Self::Parity(node)) = self;
        node
    }
}

enum Fetched {
    Member(usize, Bytes),
    Parity(Vec<Cells>),
}

/// Why some blocks could not be decoded.
pub struct Shortfall {
    pub fault: Fault,
    asked: Option<Box<Asked>>,
}

/// What came of asking every file.
struct Asked {
    pieces: Pieces,
    wanted: usize,
    have_all_answered: bool,
}

impl Shortfall {
    /// Whether k other files have answered, so that it is damage, and not only a Store that is away.
    pub fn is_damage(&self) -> bool {
        self.asked.as_ref().is_some_and(|it| it.pieces.has_enough_besides(it.wanted))
    }

    /// Whether asking the same files again would be of no use.
    pub fn is_final(&self) -> bool {
        self.asked.as_ref().is_some_and(|it| it.have_all_answered)
    }

    /// The blocks that can be had all the same.
    pub async fn salvage(self) -> Result<Salvage, Fault> {
        let asked = self.asked.ok_or(self.fault)?;
        blocking(move || asked.pieces.salvage(asked.wanted)).await
    }
}

impl From<Shortfall> for Fault {
    fn from(shortfall: Shortfall) -> Self {
        shortfall.fault
    }
}

pub struct Gatherer {
    pub layout: Arc<Layout>,
    copies: Vec<Vec<NodeId>>,
    pub parity: Vec<NodeId>,
    /// One for each member. No call on them depends on an epoch.
    pub routes: Vec<Route>,
}

impl Gatherer {
    pub fn new(Sources { layout, copies, parity }: Sources, peers: &Peers) -> Result<Self, Fault> {
        if !layout.is_valid() || copies.len() != layout.bodies.len() {
            return Err(Fault::bad_request("the stripe's layout is not valid"));
        }
        let route = |&volume: &VolumeId| Route::new(volume, Membership::default(), peers.clone());
        Ok(Self {
            routes: layout.stripe.volumes.iter().map(route).collect(),
            layout: layout.into(),
            copies,
            parity,
        })
    }

    fn note<T>(&self, node: NodeId, outcome: Result<T, Fault>) -> Result<T, Fault> {
        outcome.inspect_err(|_| self.routes[0].suspect(node))
    }

    async fn read_body(
        &self,
        member: usize,
        node: NodeId,
        extent: Extent,
    ) -> Result<BodyBytes, Fault> {
        let read =
            BodyRead { stripe: self.layout.stripe.id, body: self.layout.bodies[member], extent };
        self.note(node, self.routes[member].on(node, read, |store, at| store.read_body(at)).await)
    }

    pub async fn read_parity(&self, node: NodeId, extent: Extent) -> Result<Vec<Cells>, Fault> {
        let read = (self.layout.stripe.id, extent);
        self.note(node, self.routes[0].on(node, read, |store, at| store.read_parity(at)).await)
    }

    async fn fetch(&self, source: Source, extent: Extent) -> (Source, Result<Fetched, Fault>) {
        let fetched = match source {
            Source::Member(member, node) => self
                .read_body(member, node, extent)
                .await
                .map(|it| Fetched::Member(member, it.bytes)),
            Source::Parity(node) => self.read_parity(node, extent).await.map(Fetched::Parity),
        };
        (source, fetched)
    }

    /// One parity file and the other members first. The wanted member's own copies come last: they
    /// have just failed, but may be good at a block where another file is not.
    fn by_preference(&self, wanted: usize, pieces: &Pieces) -> VecDeque<Source> {
        let is_suspect = |node: NodeId| self.routes[0].is_suspect(node);
        let mut parity = self.parity.clone();
        parity.sort_by_key(|&node| is_suspect(node));
        let parity = parity
            .into_iter()
            .enumerate()
            .map(|(at, node)| (2 * usize::from(at > 0), Source::Parity(node)));
        let members = self
            .copies
            .iter()
            .enumerate()
            .filter(|&(member, _)| !pieces.has_member(member))
            .flat_map(|(member, nodes)| {
                let rank = move |at: usize| if at == 0 { 1 } else { 3 };
                nodes
                    .iter()
                    .enumerate()
                    .map(move |(at, &node)| (rank(at), Source::Member(member, node)))
            });
        let mut ranked: Vec<(usize, Source)> = parity.chain(members).collect();
        ranked.sort_by_key(|&(rank, source)| {
            (
                matches!(source, Source::Member(member, _) if member == wanted),
                is_suspect(source.node()),
                rank,
            )
        });
        ranked.into_iter().map(|(_, source)| source).collect()
    }

    /// Whole blocks within one segment. It asks k files, and more while those are slow, away or damaged.
    pub async fn decode(&self, wanted: usize, extent: Extent) -> Result<Bytes, Shortfall> {
        let mut pieces = Pieces::new(self.layout.clone(), extent);
        let mut unasked = self.by_preference(wanted, &pieces);
        let mut calls = FuturesUnordered::new();
        let mut asked: Vec<Source> = Vec::new();
        let mut more = (0..self.copies.len()).filter(|&member| !pieces.has_member(member)).count();
        let mut trouble = None;
        loop {
            for source in unasked.drain(..more.min(unasked.len())) {
                asked.push(source);
                calls.push(self.fetch(source, extent));
            }
            more = 1;
            let Ok(answer) = tokio::time::timeout(HEDGE_AFTER, calls.next()).await else {
                for source in &asked {
                    self.routes[0].suspect(source.node());
                }
                continue;
            };
            let Some((source, outcome)) = answer else {
                if unasked.is_empty() {
                    return Err(self.shortfall(wanted, pieces, trouble));
                }
                continue;
            };
            asked.retain(|&other| other != source);
            match outcome {
                Ok(Fetched::Member(member, bytes)) => pieces.add_member(member, bytes),
                Ok(Fetched::Parity(rows)) => {
                    for it in rows {
                        pieces.add_cells(it.row, it.bytes);
                    }
                }
                Err(fault) => {
                    trouble = Some(fault);
                    continue;
                }
            }
            if !pieces.may_suffice() {
                more = 0;
                continue;
            }
            let attempt = move || (pieces.decode(wanted), pieces);
            let is_short = extent.bytes * self.copies.len() as u64 <= INLINE_BYTES_MAX;
            let outcome = if is_short { Ok(attempt()) } else { blocking(attempt).await };
            match outcome.map_err(|fault| Shortfall { fault, asked: None })? {
                (Some(decoded), _) => return Ok(decoded.into()),
                (None, kept) => pieces = kept,
            }
        }
    }

    fn shortfall(&self, wanted: usize, pieces: Pieces, trouble: Option<Fault>) -> Shortfall {
        let stripe = &self.layout.stripe;
        let have_all_answered = trouble.is_none();
        let cause = trouble.map(|it| format!(" ({it})")).unwrap_or_default();
        let fault = Fault::unavailable(format!(
            "too few files of stripe {} are good to decode volume {}{cause}",
            stripe.id, stripe.volumes[wanted]
        ));
        Shortfall { fault, asked: Some(Asked { pieces, wanted, have_all_answered }.into()) }
    }

    /// The member's bytes in the segment at `offset`, verified. They are empty past its end.
    pub async fn segment(&self, member: usize, offset: u64) -> Result<Bytes, Shortfall> {
        let Some(extent) = segments(offset, self.layout.bodies[member].seal.bytes).next() else {
            return Ok(Bytes::new());
        };
        let (suspects, others): (Vec<NodeId>, Vec<NodeId>) =
            self.copies[member].iter().partition(|&&node| self.routes[0].is_suspect(node));
        let copy = async |nodes: Vec<NodeId>| {
            for node in nodes {
                if let Ok(BodyBytes { bytes, is_verified: true }) =
                    self.read_body(member, node, extent).await
                {
                    return Some(bytes);
                }
            }
            None
        };
        if let Some(bytes) = copy(others).await {
            return Ok(bytes);
        }
        match self.decode(member, extent).await {
            Err(shortfall) => copy(suspects).await.ok_or(shortfall),
            decoded => decoded,
        }
    }

    /// Every row's cells for one segment, from bytes that have been verified.
    pub async fn encode(&self, extent: Extent) -> Result<Vec<Vec<u8>>, Fault> {
        let members = (0..self.copies.len()).map(|member| self.segment(member, extent.offset));
        let members = try_join_all(members).await?;
        let layout = self.layout.clone();
        let rows = blocking(move || encode_parity(&layout, extent, &members)).await?;
        rows.ok_or_else(|| Fault::new(Code::Internal, "a stripe's layout cannot be encoded"))
    }
}
