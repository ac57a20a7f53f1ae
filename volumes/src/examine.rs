//! Reading a volume file that no one has open, and changing nothing.

use hayloft_common::model::ids::{Alternate, ClusterId, NeedleId, NodeId, StripeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::Standing;
use hayloft_common::model::usage::Usage;
use hayloft_common::runtime::disk::Disk;
use serde::Serialize;

use crate::error::Result;
use crate::extent::Extent;
use crate::format::record::Kind;
use crate::format::superblock::{Owner, RECORDS_START};
use crate::index::{self, Index};
use crate::names;
use crate::recovery::{identify, mark_cut_off, mark_short_of_seal};
use crate::replay::{Replayed, replay};
use crate::volume::scrub::Verdict;
use crate::walker::{Found, Walker};
use crate::witness;

/// What a volume file holds, and what is wrong with it.
#[derive(Clone, Debug, Serialize)]
pub struct Findings {
    pub volume: VolumeId,
    pub owner: Owner,
    pub generation: u64,
    pub membership: Membership,
    pub usage: Usage,
    /// The same on replicas that hold the same needles with the same fates.
    pub digest: String,
    /// The length up to which it is sealed, if it is.
    pub sealed_bytes: Option<u64>,
    /// It has the index and the fates of a striped volume, and none of the sealed bytes.
    pub is_witness: bool,
    pub stripes: Vec<StripeId>,
    pub has_index_file: bool,
    pub bad_superblocks: usize,
    pub torn_bytes: u64,
    /// Whether there is damage to notes or dead bytes, which a scrub mends with no loss.
    pub has_harmless_damage: bool,
    pub damaged: Vec<(NeedleId, Alternate)>,
    /// Damage that hides which needles it hit.
    pub unidentified: Vec<Extent>,
}

/// One stretch of a volume file.
#[derive(Clone, Debug, Serialize)]
pub struct RecordInfo {
    pub extent: Extent,
    pub kind: &'static str,
    pub state: &'static str,
    pub needle: Option<(NeedleId, Alternate)>,
    pub key: Option<String>,
    pub content_type: Option<String>,
}

/// Checks every byte of the file `name`, calling `progress` with the bytes done so far.
/// With `visit`, also passes it each record, which may take a second pass. Blocks.
pub fn examine(
    disk: &dyn Disk,
    name: &str,
    mut progress: impl FnMut(u64),
    mut visit: Option<&mut dyn FnMut(RecordInfo)>,
) -> Result<Findings> {
    let file = disk.open(name)?;

    let stem = name.strip_suffix(".hay").unwrap_or(name);
    let checkpoint = disk.map(&names::index_of(name)).ok().and_then(|bytes| index::decode(&bytes));
    let unknown = Owner { cluster: ClusterId(0), node: NodeId(0) };
    let (superblock, form, bad_copies) =
        identify(&file, stem.parse().unwrap_or_default(), unknown, checkpoint.as_ref())?;
    let checkpoint = checkpoint.filter(|(of, _)| *of == superblock).map(|(_, index)| index);
    let has_index_file = checkpoint.is_some();

    let start = checkpoint.map_or_else(|| witness::first_index(&*file, form), Ok)?;
    let file = witness::as_volume(file, superblock, form, &Default::default());
    let length = file.length()?;
    let tail_start = start.end;
    let mut walker = Walker::new(file, superblock.salt, tail_start);
    let Replayed { mut index, lone_facts } =
        replay(start, &mut walker, length, form.durable_bytes(), |offset| {
            progress(offset - tail_start)
        })?;
    mark_short_of_seal(&mut index, form);
    mark_cut_off(&mut index, length);

    let mut has_harmless_damage = !lone_facts.is_empty();
    walker.position = if form.is_witness() { form.durable_bytes() } else { RECORDS_START };
    while let Some(found) = walker.next(if visit.is_some() { index.end } else { tail_start })? {
        let Verdict { whole, damaged, spoiled } = Verdict::on(&found, &index);
        if let Some(entry) = whole {
            index.damaged.remove(&(entry.id, entry.alternate));
        }
        index.damaged.extend(damaged.iter().map(|entry| (entry.id, entry.alternate)));
        has_harmless_damage |= !spoiled.is_empty();
        if let Some(visit) = &mut visit {
            visit(describe(&found, &index));
        }
        walker.position = index.freed.end_of(walker.position).unwrap_or(walker.position);
        progress(length.saturating_sub(tail_start) + walker.position.min(tail_start));
    }
    Ok(Findings {
        volume: superblock.volume,
        owner: superblock.owner,
        generation: superblock.generation,
        usage: index.usage(),
        digest: format!("{:016x}", index.digests().total().0),
        sealed_bytes: index.is_sealed().then_some(index.sealing.bytes),
        is_witness: form.is_witness(),
        stripes: index.sealing.pledges.iter().map(|pledge| pledge.stripe.id).collect(),
        has_index_file,
        bad_superblocks: bad_copies.len(),
        torn_bytes: length.saturating_sub(index.end),
        has_harmless_damage,
        membership: index.membership,
        damaged: index.damaged.into_iter().collect(),
        unidentified: index.unidentified.into_iter().collect(),
    })
}

fn describe(found: &Found, index: &Index) -> RecordInfo {
    let extent = found.extent();
    let unless_freed = |state| if index.freed.covers(extent) { "freed" } else { state };
    let needle = None;
    let key = None;
    let content_type = None;
    let state = unless_freed("damaged");
    let gap = RecordInfo { extent, kind: "gap", state, needle, key, content_type };
    let Found::Record(record, bytes) = found else { return gap };
    let header = record.header;
    let is_photo = matches!(header.kind, Kind::Needle | Kind::Remains) && header.id != NeedleId(0);
    let state = match index.standing(header.id) {
        _ if is_photo && index.entry_of(record).is_none() => "dead",
        _ if !record.intact || header.kind == Kind::Remains => "damaged",
        Standing::Trashed { .. } if is_photo => "in the trash",
        _ => "ok",
    };
    let head = header.head(bytes).filter(|_| header.kind == Kind::Needle);
    let metadata = head.map(|head| Metadata::decode(&head.metadata));
    RecordInfo {
        kind: header.kind.name(),
        state: unless_freed(state),
        needle: is_photo.then_some((header.id, header.alternate)),
        key: metadata.as_ref().and_then(|metadata| Some(metadata.key.as_ref()?.0.to_string())),
        content_type: metadata.map(|metadata| metadata.content_type),
        ..gap
    }
}
