//! Writing under a key: store the needle, swap the catalog's row, delete the needle it replaces.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Cookie;
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::Fate;
use hayloft_common::protocol::directory::{Bound, Row};

use super::append::Appender;
use super::catalog::{Catalog, RACES_MAX, too_many_writers};
use super::delete::Deleter;
use super::needles::Needles;
use super::{Conditions, Content, Stored};

/// One photo of a batch.
pub struct Entry {
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub content: Content,
}

pub struct KeyWriter {
    pub(super) catalog: Arc<Catalog>,
    pub(super) needles: Arc<Needles>,
    pub(super) appender: Arc<Appender>,
    pub(super) deleter: Arc<Deleter>,
}

impl KeyWriter {
    /// What the key holds and, unless that is left to chance, the cookie to write, if it may be written.
    pub async fn admit(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
    ) -> Result<(Option<Row>, Option<Cookie>), Fault> {
        let judge = |held: Option<Row>| {
            conditions.require(held.as_ref())?;
            let known = held.as_ref().map(|row| row.cookie);
            if conditions.if_match.is_none()
                && cookie.zip(known).is_some_and(|(given, known)| given != known)
            {
                let detail = "this key has another cookie; leave the cookie out, or send If-Match to change it";
                return Err(Fault::new(Code::CookieMismatch, detail));
            }
            Ok((held, cookie.or(known)))
        };
        let held = self.catalog.row(key).await?;
        let verdict = judge(held.clone());
        // A delete by address that stopped halfway leaves a row, which must decide nothing.
        let is_decisive = verdict.is_err() || conditions.if_match.is_some();
        if is_decisive && Box::pin(self.deleter.unbind_if_deleted(key, held.as_ref())).await? {
            return judge(self.catalog.row(key).await?);
        }
        verdict
    }

    /// Also says whether it replaced a photo. `unbound` is its needle, if that is stored already.
    pub async fn put(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
        content: &Content,
        mut unbound: Option<Stored>,
    ) -> Result<(Stored, bool), Fault> {
        let mut outcome = Err(too_many_writers());
        for _ in 0..RACES_MAX {
            match self.try_put(key, cookie, conditions, content, &mut unbound).await.transpose() {
                None => continue,
                Some(settled) => outcome = settled,
            }
            break;
        }
        // So that it is gone by the time that a 4xx says that nothing has changed.
        if let Some(Stored { row, .. }) = unbound {
            let _ = self.needles.change(row.address, Fate::Gone).await;
        }
        outcome
    }

    /// `None` if another write came between. A needle that is certainly not bound is left in
    /// `unbound`, for the next try to use.
    async fn try_put(
        &self,
        key: &Key,
        cookie: Option<Cookie>,
        conditions: &Conditions,
        content: &Content,
        unbound: &mut Option<Stored>,
    ) -> Result<Option<(Stored, bool)>, Fault> {
        let (held, cookie) = self.admit(key, cookie, conditions).await?;
        let stored = match unbound.take() {
            Some(stored) if cookie.is_none_or(|cookie| stored.row.cookie == cookie) => stored,
            other => {
                other.inspect(|other| self.appender.abandon(other.row.address));
                self.appender
                    .append(
                        content,
                        Some((key.clone(), cookie.unwrap_or_else(Cookie::random))),
                        held.as_ref(),
                    )
                    .await?
            }
        };
        match self.catalog.bind(key, &stored.row, held.as_ref().map(|held| held.address)).await? {
            Bound::Done => {}
            Bound::Claimed => return Ok(None),
            Bound::Unexpected => {
                *unbound = Some(stored);
                return Ok(None);
            }
        }
        if let Some(held) = &held {
            self.needles.retire(held.address, held.version).await;
        }
        Ok(Some((stored, held.is_some())))
    }

    /// Haystack's multi-write: many photos in one commit of one volume.
    pub async fn put_all(&self, entries: &[Entry]) -> Result<Vec<Stored>, Fault> {
        let (mut seen, unconditional) = (HashSet::new(), &Conditions::default());
        if let Some(key) =
            entries.iter().filter_map(|entry| entry.key.as_ref()).find(|&key| !seen.insert(key))
        {
            return Err(Fault::bad_request(format!(
                "the key {:?} is in the batch twice",
                key.as_str()
            )));
        }
        let uploads = entries.iter().map(|Entry { key, cookie, content }| async move {
            let Some(key) = key else { return Ok::<_, Fault>(content.to_upload(None, None)) };
            let (held, cookie) = self.admit(key, *cookie, unconditional).await?;
            Ok(content.to_upload(
                Some((key.clone(), cookie.unwrap_or_else(Cookie::random))),
                held.as_ref(),
            ))
        });
        let stored = self.appender.append_all(try_join_all(uploads).await?).await?;

        let binds =
            entries.iter().zip(stored).map(|(Entry { key, cookie, content }, stored)| async move {
                let Some(key) = key else { return Ok(stored) };
                Ok(self.put(key, *cookie, unconditional, content, Some(stored)).await?.0)
            });
        // A 4xx would say that nothing has changed, and other keys may have.
        let in_part = |fault: Fault| {
            Fault::unavailable(format!("the batch was stored only in part; send it again: {fault}"))
        };
        join_all(binds).await.into_iter().collect::<Result<_, Fault>>().map_err(in_part)
    }
}
