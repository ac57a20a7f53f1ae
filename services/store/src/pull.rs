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

use hayloft_common::fault::{Code, Fault};
use hayloft_common::holdings::{Exported, Span};
use hayloft_common::ids::{NeedleId, NodeId, random_u64};
use hayloft_common::membership::ReplicaState;
use hayloft_common::needle::{Fate, Upload};
use hayloft_common::peers::Peers;
use hayloft_common::replicas::Route;
use hayloft_volumes::{Error, Need};

use crate::hosted::Hosted;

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
    /// Needles that a peer has, and could not supply.
    unsupplied: BTreeSet<NeedleId>,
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
        let (postponed, source, unsupplied, has_complete_source, trouble) = Default::default();
        Self {
            hosted,
            route,
            state,
            postponed,
            unvisited,
            source,
            unsupplied,
            has_complete_source,
            trouble,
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
        let ours = self.hosted.run(|hosted| Ok(hosted.volume.digests())).await?;
        let theirs = self.route.on(node, ours.total(), |store, at| store.digests(at)).await?;
        let spans =
            theirs.spans.iter().filter(|&(span, digest)| ours.spans.get(span) != Some(digest));
        let damaged: BTreeSet<NeedleId> =
            self.hosted.volume.damaged(DAMAGED_MAX).iter().map(|it| it.0).collect();
        let (spans, wanted) =
            (spans.map(|(&span, _)| span).collect(), damaged.into_iter().collect());
        self.source = Some(Source { node, is_complete: theirs.is_complete, spans, wanted });
        Ok(0)
    }

    async fn draw_from(&mut self, mut source: Source) -> Result<u64, Fault> {
        let mut bytes = 0;
        if !source.wanted.is_empty() {
            bytes = self.fetch(&mut source).await?;
        } else if let Some(span) = source.spans.pop_front() {
            source.wanted = self.compare(source.node, span).await?;
        } else {
            self.has_complete_source |= source.is_complete;
            return Ok(0);
        }
        self.source = Some(source);
        Ok(bytes)
    }

    /// Takes the peer's fates, and returns the needles to fetch.
    async fn compare(&mut self, node: NodeId, span: Span) -> Result<VecDeque<NeedleId>, Fault> {
        let theirs = self.route.on(node, span, |store, at| store.holdings(at)).await?;
        let mut fates: Vec<_> =
            theirs.iter().filter_map(|(&id, held)| Some((id, held.fate?))).collect();
        if let Some(postponed) = &mut self.postponed {
            postponed.extend(fates.extract_if(.., |&mut (id, fate)| {
                !matches!(fate, Fate::Restored { .. }) && self.hosted.volume.standing(id).is_live()
            }));
        }
        let merge = move |Hosted { volume, disk, .. }: &Hosted| {
            disk.reserve.make_room(0, Need::Routine);
            volume.import_fates(&fates)?;
            let ours = volume.holdings(span);
            let lacking = theirs.into_iter().filter(|(id, theirs)| {
                let ours = ours.get(id).copied().unwrap_or_default();
                ours.parts < theirs.parts && ours.fate != Some(Fate::Gone)
            });
            Ok(lacking.map(|(id, _)| id).collect())
        };
        self.hosted.run(merge).await
    }

    async fn fetch(&mut self, source: &mut Source) -> Result<u64, Fault> {
        let ids = source.wanted.iter().take(IDS_PER_EXPORT_MAX).copied().collect();
        let exported = self.route.on(source.node, ids, |store, at| store.export(at)).await?;
        if exported.is_empty() {
            return Err(Fault::new(Code::Internal, "a peer exported nothing"));
        }
        let (mut photos, mut gone) = (Vec::new(), Vec::new());
        for (exported, id) in
            exported.into_iter().zip(std::iter::from_fn(|| source.wanted.pop_front()))
        {
            match exported {
                Exported::Whole(photo) => photos.push(photo),
                Exported::Gone => gone.push((id, Fate::Gone)),
                Exported::Unavailable => _ = self.unsupplied.insert(id),
            }
        }
        let bytes = photos.iter().map(Upload::bytes).sum();
        let supplied: Vec<NeedleId> =
            photos.iter().map(|it| it.id).chain(gone.iter().map(|it| it.0)).collect();
        let import = move |Hosted { volume, disk, .. }: &Hosted| {
            if disk.reserve.spare_bytes() < bytes {
                return Err(Error::NoSpace);
            }
            volume.import_fates(&gone)?;
            volume.import(&photos)
        };
        self.hosted.run(import).await?;
        supplied.iter().for_each(|id| _ = self.unsupplied.remove(id));
        Ok(bytes)
    }

    /// Succeeds if this replica now has, or knows to be lost, all that the volume has.
    pub async fn conclude(&mut self) -> Result<(), Fault> {
        let (has_complete_source, is_in_sync) =
            (self.has_complete_source, self.state == ReplicaState::InSync);
        let trouble = self.trouble.take();
        if has_complete_source || trouble.is_none() {
            let mut lost: Vec<NeedleId> =
                std::mem::take(&mut self.unsupplied).into_iter().collect();
            lost.extend((!has_complete_source && !is_in_sync).then_some(NeedleId(0)));
            self.hosted.run(move |hosted| hosted.volume.import_losses(&lost)).await?;
        }
        if has_complete_source && (self.state != ReplicaState::Behind || self.postponed.is_some()) {
            self.hosted.run(|hosted| hosted.volume.forget_unidentified()).await?;
        }
        trouble.filter(|_| is_in_sync || !has_complete_source).map_or(Ok(()), Err)
    }
}
