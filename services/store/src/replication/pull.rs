//! Bringing one replica up to date from its peers, a step at a time.
//!
//! Invariants:
//! - It only adds: needles that this replica lacks or has damaged, and fates that outrank its own.
//!   It can therefore stop anywhere, and a new pull does only what is left.
//! - A span's fates are durable before its needles, so a deleted photo is never live here.
//! - A joining replica makes its source record the epoch first. Every acknowledged write is then
//!   either in the source already, or comes here too.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::holdings::Span;
use hayloft_common::model::ids::{Alternate, NeedleId, NodeId, random_u64};
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::needle::Fate;
use hayloft_common::protocol::peers::Peers;
use hayloft_common::protocol::replicas::Route;

use crate::hosting::hosted::Hosted;
use crate::replication::transfer::{Differences, Fetched, differing_spans, fetch, merge_fates};

const DAMAGED_MAX: usize = 4096;
const IDS_PER_EXPORT_MAX: usize = 1024;

pub struct Pull {
    pub hosted: Arc<Hosted>,
    pub route: Route,
    pub state: ReplicaState,
    /// If present, deletes of live needles are gathered here, and not carried out.
    pub postponed: Option<Vec<(NeedleId, Fate)>>,
    unvisited: Vec<NodeId>,
    source: Option<Source>,
    /// Sizes that this replica needs, and that a peer has and could not supply.
    unsupplied: BTreeSet<(NeedleId, Alternate)>,
    has_complete_source: bool,
    /// Why a peer had to be given up.
    trouble: Option<Fault>,
}

struct Source {
    node: NodeId,
    is_complete: bool,
    spans: VecDeque<Span>,
    wanted: VecDeque<NeedleId>,
}

impl Pull {
    pub fn new(hosted: Arc<Hosted>, me: NodeId, peers: Peers) -> Option<Self> {
        let route = Route::new(hosted.volume.id(), hosted.volume.membership(), peers);
        let state = route.membership.state_of(me)?;
        let mut pull = Self::from(hosted, route, state);
        pull.unvisited.retain(|&node| node != me);
        Some(pull)
    }

    /// From replicas that need not count this one as a member.
    pub fn from(hosted: Arc<Hosted>, route: Route, state: ReplicaState) -> Self {
        let unvisited = route.by_preference(random_u64()).into_iter().rev().collect();
        Self {
            hosted,
            route,
            state,
            postponed: Default::default(),
            unvisited,
            source: Default::default(),
            unsupplied: Default::default(),
            has_complete_source: Default::default(),
            trouble: Default::default(),
        }
    }

    /// Returns the bytes that it fetched, or `None` once it has done all that it can.
    pub async fn step(&mut self) -> Option<u64> {
        let outcome = match self.source.take() {
            Some(source) => self.draw_from(source).await,
            None => {
                let has_all = self.has_complete_source && self.unsupplied.is_empty();
                let node = self
                    .unvisited
                    .pop()
                    .filter(|_| self.state == ReplicaState::InSync || !has_all)?;
                self.visit(node).await
            }
        };
        Some(outcome.map_err(|fault| self.trouble = Some(fault)).unwrap_or(0))
    }

    async fn visit(&mut self, node: NodeId) -> Result<u64, Fault> {
        if self.state == ReplicaState::Joining {
            self.route.assign(node).await?;
        }
        let Differences { spans, is_complete } =
            differing_spans(&self.hosted, &self.route, node).await?;
        let damaged: BTreeSet<NeedleId> =
            self.hosted.volume.damaged(DAMAGED_MAX).iter().map(|it| it.0).collect();
        self.source =
            Some(Source { node, is_complete, spans, wanted: damaged.into_iter().collect() });
        Ok(0)
    }

    async fn draw_from(&mut self, mut source: Source) -> Result<u64, Fault> {
        let mut bytes = 0;
        if !source.wanted.is_empty() {
            bytes = self.fetch(&mut source).await?;
        } else if let Some(span) = source.spans.pop_front() {
            source.wanted =
                merge_fates(&self.hosted, &self.route, source.node, span, self.postponed.as_mut())
                    .await?;
        } else {
            self.has_complete_source |= source.is_complete;
            return Ok(0);
        }
        self.source = Some(source);
        Ok(bytes)
    }

    async fn fetch(&mut self, source: &mut Source) -> Result<u64, Fault> {
        let ids = source.wanted.iter().take(IDS_PER_EXPORT_MAX).copied().collect();
        let Fetched { answered, bytes, damaged } =
            fetch(&self.hosted, &self.route, source.node, ids).await?;
        source.wanted.drain(..answered.min(source.wanted.len()));
        self.unsupplied.extend(damaged);
        self.unsupplied.retain(|&(id, alternate)| self.hosted.volume.needs(id, alternate));
        Ok(bytes)
    }

    /// Succeeds if this replica now has, or knows to be lost, all that the volume has.
    pub async fn conclude(&mut self) -> Result<(), Fault> {
        let has_complete_source = self.has_complete_source;
        let is_in_sync = self.state == ReplicaState::InSync;
        let trouble = self.trouble.take();
        if has_complete_source || trouble.is_none() {
            let mut lost = Vec::from_iter(std::mem::take(&mut self.unsupplied));
            lost.extend(
                (!has_complete_source && !is_in_sync).then_some((NeedleId(0), Alternate::ORIGINAL)),
            );
            self.hosted.run(move |hosted| hosted.volume.import_losses(&lost)).await?;
        }
        if has_complete_source && (self.state != ReplicaState::Behind || self.postponed.is_some()) {
            self.hosted.run(|hosted| hosted.volume.forget_unidentified()).await?;
        }
        trouble.filter(|_| is_in_sync || !has_complete_source).map_or(Ok(()), Err)
    }
}
