//! Every name that the clients have used, with its history, and every photo.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;

use super::history::{Operation, Outcome, Request, Version};
use super::linearizability::{first_unexplained, says_anything};
use super::model::State;
use super::photos::{self, Photo};
use crate::world::clock::{self, Moment};
use crate::world::trace;

/// These keep the search for an order short, and leave room for the reads that follow each episode.
const OPERATIONS_IN_USE_MAX: usize = 50;
const UNKNOWN_WRITES_MAX: usize = 4;
/// No fault holds a request up for longer than this after its client has given up.
const LINGERING_TIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A key of the native API.
    Key,
    /// The same, written through S3.
    KeyThroughS3,
    /// The same, while `photos` keeps versions.
    VersionedKey,
    /// A photo that has only its address.
    Blob,
    Object,
    VersionedObject,
    /// Every version is under a lock that outlasts the run.
    LockedObject,
    Token,
    S3Key,
}

impl Kind {
    pub fn keeps_versions(self) -> bool {
        self.is_listed() || self == Self::VersionedKey
    }

    /// Whether clients list its versions and remove single ones. If not, only the current one matters.
    pub fn is_listed(self) -> bool {
        matches!(self, Self::VersionedObject | Self::LockedObject)
    }

    pub fn is_credential(self) -> bool {
        matches!(self, Self::Token | Self::S3Key)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameId(pub usize);

/// What the answer to a write gave.
#[derive(Clone, Debug, Default)]
pub struct Receipt {
    /// An address, a version's id, a token's id or an access key.
    pub id: String,
    /// An ETag, a token or a secret key.
    pub proof: String,
}

pub struct Name {
    pub kind: Kind,
    pub history: Vec<Operation>,
    pub receipts: BTreeMap<Version, Receipt>,
}

impl Name {
    pub fn can_take_more(&self) -> bool {
        let unknown = self.history.iter().filter(|it| it.is_unknown() && !it.is_read());
        let counted = self.history.iter().filter(|it| it.is_unknown() || says_anything(it));
        unknown.count() < UNKNOWN_WRITES_MAX && counted.count() < OPERATIONS_IN_USE_MAX
    }

    /// Each that was sent.
    pub fn photos(&self) -> impl Iterator<Item = Photo> {
        self.history.iter().filter_map(|operation| match operation.request {
            Request::Put(photo, _) => Some(photo),
            _ => None,
        })
    }

    fn was_replaced_since(&self, since: Moment) -> bool {
        let puts = self.history.iter().filter(|it| matches!(it.request, Request::Put(..)));
        puts.skip(1).any(|put| put.ended >= since)
    }

    /// Those that may have left it since then with no tombstone, so that only a log says so. A delete that is
    /// acknowledged has its own. In a salvage no log is left, and a replacement does not wait for one.
    fn versions_without_tombstone(&self, since: Moment, is_salvage: bool) -> Vec<Version> {
        let recent = || self.history.iter().filter(|it| it.ended >= since);
        let is_delete = |it: &Operation| matches!(it.request, Request::Delete { .. });
        if self.kind.keeps_versions() {
            let unanswered = recent().filter(|it| it.is_unknown());
            let removed = |it: &Operation| match it.request {
                Request::Remove { version, .. } => Some(version),
                _ => None,
            };
            return unanswered.filter_map(removed).collect();
        }
        let is_removal =
            |it: &Operation| is_delete(it) || matches!(it.request, Request::Remove { .. });
        let has_unanswered_removal = recent().any(|it| is_removal(it) && it.is_unknown());
        let has_hidden_photo =
            is_salvage && self.was_replaced_since(since) && recent().any(is_removal);
        self.versions_of(|it| {
            it.outcome == Outcome::Done && (has_unanswered_removal || has_hidden_photo)
        })
    }

    /// An address or a credential is known only from its receipt.
    pub fn can_be_asked_for(&self) -> bool {
        !self.receipts.is_empty() || self.kind != Kind::Blob && !self.kind.is_credential()
    }

    fn versions_of(&self, is_wanted: impl Fn(&Operation) -> bool) -> Vec<Version> {
        let wanted = self.history.iter().filter(|operation| is_wanted(operation));
        let versions = wanted.filter_map(|operation| operation.request.version());
        versions.filter(|version| self.kind.keeps_versions() || version.photo().is_some()).collect()
    }

    /// Those of the writes that may have been under way since then.
    pub fn versions_unfinished(&self, since: Moment) -> Vec<Version> {
        let lingering =
            |it: &Operation| if it.is_unknown() { LINGERING_TIME } else { Duration::ZERO };
        self.versions_of(|operation| operation.ended + lingering(operation) >= since)
    }
}

struct Sent {
    name: NameId,
    body: Bytes,
    etags: OnceCell<[String; 2]>,
}

#[derive(Default)]
pub struct Ledger {
    pub names: Vec<Name>,
    /// By their numbers.
    photos: Vec<Sent>,
    /// Each id that Hayloft has issued.
    issued: BTreeMap<String, Version>,
}

impl Ledger {
    pub fn add_name(&mut self, kind: Kind) -> NameId {
        self.names.push(Name { kind, history: Vec::new(), receipts: BTreeMap::new() });
        NameId(self.names.len() - 1)
    }

    pub fn name(&self, id: NameId) -> &Name {
        &self.names[id.0]
    }

    pub fn names_in_use(&self) -> Vec<NameId> {
        let is_in_use =
            |&id: &NameId| self.name(id).can_be_asked_for() && self.name(id).can_take_more();
        (0..self.names.len()).map(NameId).filter(is_in_use).collect()
    }

    pub fn add_photo(&mut self, name: NameId, bytes: u64) -> Photo {
        let photo = Photo(self.photos.len());
        self.photos.push(Sent { name, body: photo.body(bytes), etags: OnceCell::new() });
        photo
    }

    pub fn body(&self, photo: Photo) -> Bytes {
        self.photos[photo.0].body.clone()
    }

    /// As S3 gives it, for one upload or for one in parts.
    pub fn has_etag(&self, photo: Photo, etag: &str) -> bool {
        let Sent { body, etags, .. } = &self.photos[photo.0];
        etags.get_or_init(|| photos::etags(body)).iter().any(|own| etag.contains(own))
    }

    /// Fails the run unless these are the very bytes of one that was sent.
    pub fn identify(&self, body: &[u8]) -> Option<Photo> {
        let is_whole = |photo: &Photo| self.photos.get(photo.0).is_some_and(|it| it.body == body);
        let photo = Photo::marked(body).filter(is_whole);
        if photo.is_none() {
            trace::fail(format_args!("a read gave {} bytes that nobody stored", body.len()));
        }
        photo
    }

    pub fn note_issued(&mut self, id: String, version: Version) {
        if let Some(other) = self.issued.insert(id.clone(), version).filter(|it| *it != version) {
            trace::fail(format_args!("{id} was issued twice: for {other:?}, and for {version:?}"));
        }
    }

    /// Gives its place in the history.
    pub fn begin(&mut self, name: NameId, request: Request, began: Moment) -> usize {
        let history = &mut self.names[name.0].history;
        let outcome = Outcome::Unknown;
        history.push(Operation { request, outcome, began, ended: began, route: String::new() });
        history.len() - 1
    }

    pub fn end(&mut self, name: NameId, place: usize, outcome: Outcome, route: String) {
        let operation = &mut self.names[name.0].history[place];
        *operation = Operation { outcome, route, ended: clock::now(), ..*operation };
        trace::note("client", format_args!("name {}: {operation}", name.0));
    }

    /// The docs allow a search of the volumes to bring out a write that was never answered or a photo that
    /// has no tombstone, and a salvage to end credentials.
    pub fn note_rebuild(&mut self, began: Moment, is_salvage: bool) {
        for name in &mut self.names {
            let requests = match name.kind {
                Kind::Blob => Vec::new(),
                Kind::Token | Kind::S3Key => Vec::from_iter(is_salvage.then_some(Request::Forget)),
                _ => {
                    let mut versions = name.versions_of(Operation::is_unknown);
                    versions.extend(name.versions_without_tombstone(began, is_salvage));
                    versions.into_iter().map(Request::Adopt).collect()
                }
            };
            name.history.extend(requests.into_iter().map(|request| Operation {
                request,
                outcome: Outcome::Done,
                began,
                ended: clock::now(),
                route: "a rebuild".to_owned(),
            }));
        }
    }

    /// Whether the photo was acknowledged, and nothing can have ended it more than `trash` ago.
    pub fn must_be_kept(&self, photo: Photo, trash: Duration) -> bool {
        let Some(Sent { name, .. }) = self.photos.get(photo.0) else { return false };
        let Name { kind, history, .. } = self.name(*name);
        let is_its_upload =
            |it: &&Operation| matches!(it.request, Request::Put(put, _) if put == photo);
        let Some(upload) = history.iter().find(is_its_upload) else { return false };
        let is_emptied = history.iter().any(|it| it.request == Request::EmptyTrash);
        let trash = if is_emptied { Duration::ZERO } else { trash };
        let may_have_ended_it = |other: &Operation| {
            let may_follow = other.is_unknown() || other.ended >= upload.began;
            let (aims_at_it, kept_for) = match other.request {
                Request::Remove { version, is_purge } => (
                    version == Version::Photo(photo),
                    if is_purge { Duration::ZERO } else { trash },
                ),
                Request::Put(put, _) => (put != photo && !kind.keeps_versions(), trash),
                Request::Delete { .. } => (!kind.keeps_versions(), trash),
                _ => (false, trash),
            };
            let is_due = other.began + kept_for <= clock::now();
            aims_at_it && may_follow && is_due && other.may_have_had_effect()
        };
        upload.outcome == Outcome::Done && !history.iter().any(may_have_ended_it)
    }

    pub fn describe(&self, name: NameId) -> String {
        let Name { kind, history, receipts } = self.name(name);
        let mut text = format!("name {}, a {kind:?}:\n", name.0);
        for operation in history {
            let _ = writeln!(text, "{operation}");
        }
        for (version, receipt) in receipts {
            let _ = writeln!(text, "{version:?} is {}", receipt.id);
        }
        text
    }

    pub fn describe_name_of(&self, photo: Photo) -> String {
        self.describe(self.photos[photo.0].name)
    }

    pub fn check_histories(&self) {
        for (at, name) in self.names.iter().enumerate() {
            let initial = State::empty(name.kind.is_listed());
            if let Some(operation) = first_unexplained(&name.history, initial) {
                let history = self.describe(NameId(at));
                return trace::fail(format_args!("no order explains {operation}\n{history}"));
            }
        }
    }
}
