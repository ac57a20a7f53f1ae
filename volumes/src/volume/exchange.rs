//! Comparing a replica with another, and passing needles between them.

use std::collections::BTreeMap;

use bytes::Bytes;
use hayloft_common::model::holdings::{Digest, Digests, Exported, Holding, Salvaged, Span};
use hayloft_common::model::ids::{Alternate, NeedleId};
use hayloft_common::model::needle::{Fate, Head, Needle, Part, Standing, Upload};
use hayloft_common::model::usage::FilePosition;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::{Error, Result};
use crate::format::note::Fact;
use crate::format::record::{Header, Kind};
use crate::index::{Entry, Index};
use crate::volume::Volume;
use crate::volume::commit::check_shape;

impl Index {
    fn needs(&self, id: NeedleId, alternate: Alternate) -> bool {
        self.fate(id) != Some(Fate::Gone)
            && (self.table.get(id, alternate).is_none() || self.damaged.contains(&(id, alternate)))
    }

    pub fn digests(&self) -> Digests {
        let mut spans: BTreeMap<Span, Digest> = BTreeMap::new();
        let mut add = |id: NeedleId, what: &[u8]| {
            let digest = spans.entry(Span::of(id)).or_default();
            digest.0 = digest.0.wrapping_add(xxh3_64_with_seed(what, id.0));
        };
        for entry in self.table.entries_from(NeedleId(0)) {
            add(entry.id, &[entry.alternate.0]);
        }
        for id in &self.gone {
            add(NeedleId(id), b"gone");
        }
        for (&id, fate) in &self.fates {
            add(id, &postcard::to_stdvec(fate).unwrap_or_default());
        }
        Digests { spans, is_complete: self.unidentified.is_empty() }
    }
}

impl Volume {
    /// Equal on two replicas if they hold the same needles with the same fates. Blocks.
    pub fn digests(&self) -> Digests {
        let writer = self.writer.lock();
        let index = self.view.read().index.clone();
        drop(writer);
        index.digests()
    }

    /// Every id of the span that it knows anything of. Blocks.
    pub fn holdings(&self, span: Span) -> BTreeMap<NeedleId, Holding> {
        let _writer = self.writer.lock();
        let ids = span.ids();
        let index = &self.view.read().index;
        let fated = |id| Some((id, Holding { parts: 0, fate: Some(index.fate(id)?) }));
        let mut holdings: BTreeMap<_, _> = ids.clone().map(NeedleId).filter_map(fated).collect();
        let entries = index.table.entries_from(NeedleId(*ids.start()));
        for entry in entries.take_while(|entry| ids.contains(&entry.id.0)) {
            holdings.entry(entry.id).or_default().parts += 1;
        }
        holdings
    }

    pub fn position(&self) -> FilePosition {
        let view = self.view.read();
        FilePosition { generation: view.superblock.generation, bytes: view.index.end }
    }

    /// Whether it has no intact copy of that size, and should have.
    pub fn needs(&self, id: NeedleId, alternate: Alternate) -> bool {
        self.view.read().index.needs(id, alternate)
    }

    /// A photo in all its sizes, even from the trash. Blocks.
    pub fn export(&self, id: NeedleId) -> Result<Exported> {
        let Salvaged { intact, damaged } = self.salvage(id)?;
        Ok(match intact {
            _ if self.standing(id) == Standing::Gone => Exported::Gone,
            Some(upload) if damaged.is_empty() && check_shape(&upload).is_ok() => {
                Exported::Whole(upload)
            }
            _ => Exported::Unavailable,
        })
    }

    /// The sizes of a photo that can be read, and those that cannot. Blocks.
    pub fn salvage(&self, id: NeedleId) -> Result<Salvaged> {
        let entries: Vec<Entry> = self.view.read().index.table.sizes_of(id);
        let mut salvaged = Salvaged::default();
        if entries.first().is_none_or(|first| first.alternate != Alternate::ORIGINAL) {
            salvaged.damaged.push(Alternate::ORIGINAL);
        }
        for Entry { alternate, keyed, .. } in entries {
            let Needle { head, data, .. } = match self.read_held(id, alternate) {
                Ok(Some(needle)) => needle,
                Ok(None) | Err(Error::Damaged(_) | Error::MaybeLost(_)) => {
                    salvaged.damaged.push(alternate);
                    continue;
                }
                Err(error) => return Err(error),
            };
            let Head { cookie, created, expires, metadata, .. } = head;
            let empty = Upload { id, cookie, created, expires, keyed, parts: Vec::new() };
            salvaged.intact.get_or_insert(empty).parts.push(Part { alternate, metadata, data });
        }
        Ok(salvaged)
    }

    /// Stores the sizes that it lacks or has damaged, even if it is full or read-only. A photo
    /// need not have them all. Damage in a stripe is left to [`Self::mend`]. Blocks.
    pub fn import(&self, photos: &[Upload]) -> Result<()> {
        photos.iter().try_for_each(check_parts)?;
        let mut writer = self.writer.lock();
        let mut appender = self.appender();
        let view = self.view.read();
        view.check_sealed_needles_known()?;
        for photo in photos {
            let is_wanted = |part: &&Part| {
                view.index.needs(photo.id, part.alternate)
                    && view
                        .index
                        .table
                        .get(photo.id, part.alternate)
                        .is_none_or(|entry| !view.is_in_stripe(entry.extent))
            };
            for part in photo.parts.iter().filter(is_wanted) {
                appender.push_part(photo, part);
            }
        }
        drop(view);
        self.write_in_turn(&mut writer, vec![appender])
    }

    /// Takes another replica's fates, where they outrank its own. Blocks.
    pub fn import_fates(&self, fates: &[(NeedleId, Fate)]) -> Result<()> {
        let mut writer = self.writer.lock();
        let view = self.view.read();
        let news = fates.iter().filter(|&&(id, fate)| view.index.is_news(id, fate));
        let facts: Vec<Fact> = news.map(|&(id, fate)| Fact::Fate(id, fate)).collect();
        drop(view);
        self.write_facts(&mut writer, &facts)
    }

    /// Records needles that no replica could supply, so that they read as damaged and not as
    /// missing. Id 0 stands for needles that no replica can even name. Blocks.
    pub fn import_losses(&self, lost: &[(NeedleId, Alternate)]) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut appender = self.appender();
        let view = self.view.read();
        view.check_sealed_needles_known()?;
        let is_news = |&&(id, alternate): &&(NeedleId, Alternate)| match id {
            NeedleId(0) => view.index.unidentified.is_empty(),
            id => view.index.table.get(id, alternate).is_none() && view.index.needs(id, alternate),
        };
        for &(id, alternate) in lost.iter().filter(is_news) {
            appender.push(
                Header { id, alternate, ..Header::of_kind(Kind::Remains) },
                &[],
                Bytes::new(),
            );
        }
        drop(view);
        self.write_in_turn(&mut writer, vec![appender])
    }
}

/// Like [`check_shape`], for a photo whose original may be missing.
fn check_parts(photo: &Upload) -> Result<()> {
    if photo.parts.first().is_some_and(|first| first.alternate == Alternate::ORIGINAL) {
        return check_shape(photo);
    }
    let stand_in =
        Part { alternate: Alternate::ORIGINAL, metadata: Bytes::new(), data: Bytes::new() };
    check_shape(&Upload { parts: [&[stand_in], &photo.parts[..]].concat(), ..photo.clone() })
}
