//! The single steps by which a replica takes fates and needles from one peer.

use std::collections::VecDeque;
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::holdings::{Exported, Salvaged, Span};
use hayloft_common::model::ids::{Alternate, NeedleId, NodeId};
use hayloft_common::model::needle::{Fate, Upload};
use hayloft_common::protocol::replicas::Route;
use hayloft_common::runtime::disk::Need;
use hayloft_volumes::Error;

use crate::hosting::hosted::Hosted;

pub struct Differences {
    pub spans: VecDeque<Span>,
    /// The peer knows all that it has ever held.
    pub is_complete: bool,
}

pub async fn differing_spans(
    hosted: &Arc<Hosted>,
    route: &Route,
    node: NodeId,
) -> Result<Differences, Fault> {
    let ours = hosted.run(|hosted| Ok(hosted.volume.digests())).await?;
    let theirs = route.on(node, ours.total(), |store, at| store.digests(at)).await?;
    let spans = theirs.spans.iter().filter(|&(span, digest)| ours.spans.get(span) != Some(digest));
    Ok(Differences {
        spans: spans.map(|(&span, _)| span).collect(),
        is_complete: theirs.is_complete,
    })
}

/// Takes the peer's fates in one span, and returns the needles to fetch. With `postponed`, deletes
/// of live needles are gathered there and not carried out.
pub async fn merge_fates(
    hosted: &Arc<Hosted>,
    route: &Route,
    node: NodeId,
    span: Span,
    postponed: Option<&mut Vec<(NeedleId, Fate)>>,
) -> Result<VecDeque<NeedleId>, Fault> {
    let theirs = route.on(node, span, |store, at| store.holdings(at)).await?;
    let mut fates: Vec<_> =
        theirs.iter().filter_map(|(&id, held)| Some((id, held.fate?))).collect();
    if let Some(postponed) = postponed {
        postponed.extend(fates.extract_if(.., |&mut (id, fate)| {
            !matches!(fate, Fate::Restored { .. }) && hosted.volume.standing(id).is_live()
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
    hosted.run(merge).await
}

/// Takes all the peer's fates, and says whether it has needles that this replica lacks.
pub async fn pull_fates(hosted: &Arc<Hosted>, route: &Route, node: NodeId) -> Result<bool, Fault> {
    let mut lacks_needles = false;
    for span in differing_spans(hosted, route, node).await?.spans {
        lacks_needles |= !merge_fates(hosted, route, node, span, None).await?.is_empty();
    }
    Ok(lacks_needles)
}

pub struct Fetched {
    /// For how many of the ids, from the first, the peer answered.
    pub answered: usize,
    pub bytes: u64,
    /// The sizes that it could not supply.
    pub damaged: Vec<(NeedleId, Alternate)>,
}

/// Stores every intact size that the peer has of the first few of `ids`.
pub async fn fetch(
    hosted: &Arc<Hosted>,
    route: &Route,
    node: NodeId,
    ids: Vec<NeedleId>,
) -> Result<Fetched, Fault> {
    let exported = route.on(node, ids.clone(), |store, at| store.export(at)).await?;
    if exported.is_empty() {
        return Err(Fault::new(Code::Internal, "a peer exported nothing"));
    }
    let mut fetched = Fetched { answered: 0, bytes: 0, damaged: Vec::new() };
    let mut photos = Vec::new();
    let mut gone = Vec::new();
    for (exported, id) in exported.into_iter().zip(ids) {
        fetched.answered += 1;
        match exported {
            Exported::Whole(photo) => photos.push(photo),
            Exported::Gone => gone.push((id, Fate::Gone)),
            Exported::Unavailable => {
                // One photo that cannot be had must not hold up the others.
                let nothing = Salvaged { intact: None, damaged: vec![Alternate::ORIGINAL] };
                let salvaged = route.on(node, id, |store, at| store.salvage(at)).await;
                let Salvaged { intact, damaged } = salvaged.unwrap_or(nothing);
                fetched.damaged.extend(damaged.into_iter().map(|alternate| (id, alternate)));
                // One at a time, since the export's limit on bytes does not cover these.
                fetched.bytes += import(hosted, Vec::from_iter(intact), Vec::new()).await?;
            }
        }
    }
    fetched.bytes += import(hosted, photos, gone).await?;
    Ok(fetched)
}

async fn import(
    hosted: &Arc<Hosted>,
    photos: Vec<Upload>,
    fates: Vec<(NeedleId, Fate)>,
) -> Result<u64, Fault> {
    let bytes = photos.iter().map(Upload::bytes).sum();
    let import = move |Hosted { volume, disk, .. }: &Hosted| {
        if disk.reserve.spare_bytes() < bytes {
            return Err(Error::NoSpace);
        }
        volume.import_fates(&fates)?;
        volume.import(&photos)
    };
    hosted.run(import).await.map(|()| bytes)
}
