//! What the native API asks of a write to the bucket `photos`: its conditions and its rule for cookies.
//! The needle is stored and bound as any version is.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Cookie, Sequence};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Fate, Upload, Version};
use hayloft_common::model::s3::{ObjectInfo, ObjectRow, Versioning};
use hayloft_common::protocol::buckets::{PutObject, Refusal, Stop, Terms};
use hayloft_common::protocol::directory::Row;

use super::append::Appender;
use super::buckets::{KeyState, Photos, Versions};
use super::catalog::{RACES_MAX, too_many_writers};
use super::delete::Deleter;
use super::needles::Needles;
use super::{Conditions, Content, Payload, Stored};

/// Of a batch. Each takes tens of kilobytes meanwhile.
const KEYS_AT_ONCE: usize = 256;

/// One photo of a batch.
pub struct Entry {
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub content: Content,
}

pub enum Written {
    Created(Stored),
    Replaced(Stored),
}

/// A key that may be written.
pub struct Admitted {
    state: KeyState,
    /// Missing if it is left to chance.
    cookie: Option<Cookie>,
}

impl Admitted {
    fn judge(state: KeyState, given: Option<Cookie>, terms: &Conditions) -> Result<Self, Fault> {
        let held = state.photo()?;
        terms.require(held.as_ref())?;
        let known = held.map(|row| row.cookie);
        if terms.if_match.is_none() && given.zip(known).is_some_and(|(given, known)| given != known)
        {
            let detail =
                "this key has another cookie; leave the cookie out, or send If-Match to change it";
            return Err(Fault::new(Code::CookieMismatch, detail));
        }
        Ok(Self { state, cookie: given.or(known) })
    }

    fn next_version(&self) -> ObjectInfo {
        let mut info = self.state.target().next_version(self.state.newest(), ObjectInfo::default());
        // Room for the marker that goes beneath a version with a time to live.
        info.sequence = Sequence(info.sequence.0.saturating_add(1));
        info
    }

    fn needle(&self, content: &Content, info: &ObjectInfo) -> Result<Upload, Fault> {
        self.state.target().needle(content, info, self.state.newest(), self.cookie)
    }

    /// Whether a needle that was stored for an earlier state of the key can be bound in this one.
    fn fits(&self, row: &ObjectRow) -> bool {
        let is_versioned = self.state.target().bucket.identity.versioning == Versioning::Enabled;
        // A version's sequence is its id, which is in its needle and cannot be raised.
        let comes_after = |newest: &ObjectRow| newest.info.sequence < row.info.sequence;
        self.cookie.is_none_or(|cookie| row.cookie == Some(cookie))
            && row.info.is_versioned == is_versioned
            && (!is_versioned || self.state.newest().is_none_or(comes_after))
    }

    /// It holds only while the key is as it was admitted.
    pub fn request(&self, row: ObjectRow) -> PutObject {
        let terms = Terms::IfCurrent(self.state.newest().map(|it| it.address));
        self.state.target().request(row, terms)
    }
}

pub struct KeyWriter {
    pub(super) photos: Arc<Photos>,
    pub(super) versions: Arc<Versions>,
    pub(super) needles: Arc<Needles>,
    pub(super) appender: Arc<Appender>,
    pub(super) deleter: Arc<Deleter>,
}

impl KeyWriter {
    pub async fn admit(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
    ) -> Result<Admitted, Fault> {
        let state = self.photos.look(key).await?;
        let held = state.photo()?;
        let verdict = Admitted::judge(state, cookie, conditions);
        // A delete by address that stopped halfway leaves a row, which must decide nothing.
        let is_decisive = verdict.is_err() || conditions.if_match.is_some();
        if is_decisive && Box::pin(self.deleter.unbind_if_deleted(key, held.as_ref())).await? {
            return Admitted::judge(self.photos.look(key).await?, cookie, conditions);
        }
        verdict
    }

    /// Stores its needle, and does not bind it.
    pub async fn store(&self, admitted: &Admitted, content: &Content) -> Result<ObjectRow, Fault> {
        let info = admitted.next_version();
        self.versions.store(admitted.needle(content, &info)?, content, info).await
    }

    /// Follows the binding of `row`. One that expires gets a delete marker beneath it, or its key would
    /// then show the version before.
    pub async fn cover_older(&self, admitted: &Admitted, row: &ObjectRow) -> Result<(), Fault> {
        let is_cover = |it: &ObjectRow| it.info.is_delete_marker && it.info.is_versioned;
        if row.expires.is_none()
            || !admitted.state.keeps_versions()
            || admitted.state.newest().is_none_or(is_cover)
        {
            return Ok(());
        }
        let marker = ObjectInfo {
            sequence: Sequence(row.info.sequence.0.saturating_sub(1)),
            is_versioned: true,
            is_delete_marker: true,
            ..ObjectInfo::default()
        };
        let target = admitted.state.target();
        match Box::pin(self.versions.put_delete_marker(target, marker, Terms::Unconditional)).await
        {
            Ok(_) => Ok(()),
            // The photo is stored, so no answer may say that nothing has changed.
            Err(stop) => Err(Fault::unavailable(format!("send it again: {}", Fault::from(stop)))),
        }
    }

    /// `unbound` is its needle, if that is stored already.
    pub async fn put(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
        content: &Content,
        mut unbound: Option<ObjectRow>,
    ) -> Result<Written, Fault> {
        // A manifest gets one try, so it must not rest on settings that are only remembered.
        if matches!(content.payload, Payload::Chunked(_)) {
            Box::pin(self.photos.refresh()).await?;
        }
        let outcome = self.race(key, cookie, conditions, content, &mut unbound).await;
        // So that it is gone by the time that a 4xx says that nothing has changed.
        if let Some(row) = unbound {
            let _ = Box::pin(self.needles.change(row.address, Fate::Gone)).await;
        }
        outcome
    }

    /// A needle that is certainly not bound is kept in `unbound`, for the next try to use.
    async fn race(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
        content: &Content,
        unbound: &mut Option<ObjectRow>,
    ) -> Result<Written, Fault> {
        for _ in 0..RACES_MAX {
            let admitted = self.admit(key, cookie, conditions).await?;
            if let Some(unfit) = unbound.take_if(|row| !admitted.fits(row)) {
                self.appender.abandon(unfit.address);
            }
            let row = match unbound.take() {
                Some(row) if row.info.is_versioned => row,
                Some(mut row) => {
                    row.info.sequence = row.info.sequence.max(admitted.next_version().sequence);
                    row
                }
                None => self.store(&admitted, content).await?,
            };
            match self.versions.bind(admitted.request(row.clone())).await {
                Ok(_) => {
                    self.cover_older(&admitted, &row).await?;
                    let stored = Stored { key: Some(key.clone()), row: Row::of_object(row)? };
                    return Ok(match admitted.state.visible() {
                        Some(_) => Written::Replaced(stored),
                        None => Written::Created(stored),
                    });
                }
                Err(Stop::Refused(Refusal::Claimed)) => {}
                Err(Stop::Refused(refusal)) => {
                    *unbound = Some(row);
                    if !refusal.is_race() {
                        return Err(refusal.into());
                    }
                }
                Err(Stop::Failed(fault)) => return Err(fault),
            }
        }
        Err(too_many_writers())
    }

    /// Its needle, and which version that is if it has a key.
    async fn prepare(&self, entry: &Entry) -> Result<(Upload, ObjectInfo), Fault> {
        let Entry { key, cookie, content } = entry;
        let Some(key) = key else {
            return Ok((content.to_upload(content.metadata.clone(), None), ObjectInfo::default()));
        };
        let admitted = self.admit(key, *cookie, &Conditions::default()).await?;
        let info = admitted.next_version();
        Ok((admitted.needle(content, &info)?, info))
    }

    /// Haystack's multi-write: many photos in one commit of one volume.
    pub async fn put_all(&self, entries: &[Entry]) -> Result<Vec<Stored>, Fault> {
        let mut seen = HashSet::new();
        if let Some(key) =
            entries.iter().filter_map(|entry| entry.key.as_ref()).find(|&key| !seen.insert(key))
        {
            return Err(Fault::bad_request(format!(
                "the key {:?} is in the batch twice",
                key.as_str()
            )));
        }
        let preparing = stream::iter(0..entries.len()).map(|place| self.prepare(&entries[place]));
        let prepared: Vec<_> = preparing.buffered(KEYS_AT_ONCE).try_collect().await?;
        let (uploads, infos): (Vec<_>, Vec<_>) = prepared.into_iter().unzip();
        let placed = self.appender.append_all(uploads).await?;

        let binds =
            placed.into_iter().zip(infos).enumerate().map(|(place, (placed, info))| async move {
                let entry = &entries[place];
                let (address, head) = placed;
                let Some(key) = &entry.key else {
                    return Ok(Stored::of(address, &head, Version::default()));
                };
                let row = Some(ObjectRow::of(address, &head, Version::default(), info));
                let (Written::Created(stored) | Written::Replaced(stored)) = self
                    .put(key, entry.cookie, &Conditions::default(), &entry.content, row)
                    .await?;
                Ok(stored)
            });
        // A 4xx would say that nothing has changed, and other keys may have.
        let in_part = |fault: Fault| {
            Fault::unavailable(format!("the batch was stored only in part; send it again: {fault}"))
        };
        let bound: Vec<_> = stream::iter(binds).buffered(KEYS_AT_ONCE).collect().await;
        bound.into_iter().collect::<Result<_, Fault>>().map_err(in_part)
    }
}
