//! Comparing a replica with another, and passing needles between them.

use std::collections::BTreeMap;

use bytes::Bytes;
use hayloft_common::holdings::{Digest, Digests, Exported, Holding, Span};
use hayloft_common::ids::NeedleId;
use hayloft_common::needle::{Fate, Part, Standing, Upload};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::commit::check_shape;
use crate::error::{Error, Result};
use crate::format::note::Fact;
use crate::format::record::{Header, Kind};
use crate::index::{Entry, Index};
use crate::volume::Volume;

impl Index {
    pub fn digests(&self) -> Digests {
        let mut spans: BTreeMap<Span, Digest> = BTreeMap::new();
        let mut add = |id: NeedleId, what: &[u8]| {
            let digest = spans.entry(Span::of(id)).or_default();
            digest.0 = digest.0.wrapping_add(xxh3_64_with_seed(what, id.0));
        };
        self.table.entries_from(NeedleId(0)).for_each(|entry| add(entry.id, &[entry.alternate.0]));
        self.gone.iter().for_each(|id| add(NeedleId(id), b"gone"));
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
        let (_writer, ids) = (self.writer.lock(), span.ids());
        let index = &self.view.read().index;
        let fated = |id| Some((id, Holding { parts: 0, fate: Some(index.fate(id)?) }));
        let mut holdings: BTreeMap<_, _> = ids.clone().map(NeedleId).filter_map(fated).collect();
        let entries = index.table.entries_from(NeedleId(*ids.start()));
        for entry in entries.take_while(|entry| ids.contains(&entry.id.0)) {
            holdings.entry(entry.id).or_default().parts += 1;
        }
        holdings
    }

    /// A photo in all its sizes, even from the trash. Blocks.
    pub fn export(&self, id: NeedleId) -> Result<Exported> {
        let entries: Vec<Entry> = self.view.read().index.table.sizes_of(id);
        let mut upload = None;
        for Entry { alternate, keyed, .. } in entries {
            let needle = match self.read_held(id, alternate) {
                Ok(Some(needle)) => needle,
                Ok(None) | Err(Error::Damaged(_) | Error::MaybeLost(_)) => {
                    upload = None;
                    break;
                }
                Err(error) => return Err(error),
            };
            let (cookie, created, expires) =
                (needle.head.cookie, needle.head.created, needle.head.expires);
            let upload = upload.get_or_insert(Upload {
                id,
                cookie,
                created,
                expires,
                keyed,
                parts: Vec::new(),
            });
            upload.parts.push(Part {
                alternate,
                metadata: needle.head.metadata,
                data: needle.data,
            });
        }
        Ok(match upload {
            _ if self.standing(id) == Standing::Gone => Exported::Gone,
            Some(upload) if check_shape(&upload).is_ok() => Exported::Whole(upload),
            _ => Exported::Unavailable,
        })
    }

    /// Stores the sizes that it lacks or has damaged, even if it is full or read-only. Blocks.
    pub fn import(&self, photos: &[Upload]) -> Result<()> {
        photos.iter().try_for_each(check_shape)?;
        let mut writer = self.writer.lock();
        let mut appender = self.appender();
        let view = self.view.read();
        for photo in photos.iter().filter(|photo| view.index.fate(photo.id) != Some(Fate::Gone)) {
            for part in &photo.parts {
                let is_held = view.index.table.get(photo.id, part.alternate).is_some();
                if !is_held || view.index.damaged.contains(&(photo.id, part.alternate)) {
                    appender.push_part(photo, part);
                }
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
    pub fn import_losses(&self, ids: &[NeedleId]) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut appender = self.appender();
        let view = self.view.read();
        let is_news = |&&id: &&NeedleId| match id {
            NeedleId(0) => view.index.unidentified.is_empty(),
            id => {
                view.index.table.sizes_of(id).is_empty() && view.index.fate(id) != Some(Fate::Gone)
            }
        };
        for &id in ids.iter().filter(is_news) {
            appender.push(Header { id, ..Header::of_kind(Kind::Remains) }, &[], Bytes::new());
        }
        drop(view);
        self.write_in_turn(&mut writer, vec![appender])
    }
}
