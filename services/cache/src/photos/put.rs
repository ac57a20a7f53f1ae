//! Writing under a key: store the needle, swap the catalog's row, delete the needle it replaces.

use std::sync::Arc;

use hayloft_common::directory::{BindRequest, Bound, Row};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Cookie};
use hayloft_common::key::Key;
use hayloft_common::needle::Fate;

use super::{Content, Stored};
use crate::cache::Cache;

/// Of the writers that race for one key, at least one wins each round.
const RACES_MAX: usize = 128;

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug)]
pub enum Tags {
    Any,
    Listed(Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub cookie: Option<Cookie>,
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
}

impl Tags {
    fn name(&self, held: Option<&Row>, is_weak_enough: bool) -> bool {
        let Some(etag) = held.map(Row::etag) else { return false };
        let is_it =
            |tag: &String| *tag == etag || is_weak_enough && tag.strip_prefix("W/") == Some(&etag);
        match self {
            Self::Any => true,
            Self::Listed(tags) => tags.iter().any(is_it),
        }
    }
}

impl Conditions {
    /// The cookie to write, if the conditions hold.
    fn judge(&self, held: Option<&Row>) -> Result<Cookie, Fault> {
        let failed = |detail: &str| Err(Fault::new(Code::PreconditionFailed, detail));
        if self.if_match.as_ref().is_some_and(|tags| !tags.name(held, false)) {
            return failed("If-Match does not name the photo that this key has now");
        }
        if self.if_none_match.as_ref().is_some_and(|tags| tags.name(held, true)) {
            return failed("If-None-Match names the photo that this key has now");
        }
        let cookie = self.cookie.or(held.map(|row| row.cookie)).unwrap_or_else(Cookie::random);
        if self.if_match.is_none() && held.is_some_and(|row| row.cookie != cookie) {
            let detail =
                "this key has another cookie; leave the cookie out, or send If-Match to change it";
            return Err(Fault::new(Code::CookieMismatch, detail));
        }
        Ok(cookie)
    }
}

impl Cache {
    /// Also says whether it replaced a photo.
    pub(crate) async fn put(
        self: &Arc<Self>,
        key: &Key,
        conditions: &Conditions,
        content: &Content,
    ) -> Result<(Stored, bool), Fault> {
        let mut unbound: Option<Stored> = None;
        let mut outcome = Err(Fault::new(
            Code::Overloaded,
            "too many others are writing this key; try again shortly",
        ));
        for _ in 0..RACES_MAX {
            match self.try_put(key, conditions, content, &mut unbound).await.transpose() {
                None => continue,
                Some(settled) => outcome = settled,
            }
            break;
        }
        // So that it is gone by the time that a 4xx says that nothing has changed.
        if let Some(Stored { row, .. }) = unbound {
            let _ = self.change(row.address, Fate::Gone).await;
        }
        outcome
    }

    /// `None` if another write came between. A needle that is certainly not bound is left in
    /// `unbound`, for the next try to use.
    async fn try_put(
        self: &Arc<Self>,
        key: &Key,
        conditions: &Conditions,
        content: &Content,
        unbound: &mut Option<Stored>,
    ) -> Result<Option<(Stored, bool)>, Fault> {
        let held = self.directory.row(key.clone()).await?;
        let cookie = match conditions.judge(held.as_ref()) {
            Err(_) if self.unbind_if_deleted(key, held.as_ref()).await? => return Ok(None),
            verdict => verdict?,
        };
        let stored = match unbound.take() {
            Some(stored) if stored.row.cookie == cookie => stored,
            other => {
                other.inspect(|other| self.abandon(other.row.address));
                self.append(content, Some((key.clone(), cookie))).await?
            }
        };
        match self.bind(key, &stored.row, held.as_ref().map(|held| held.address)).await? {
            Bound::Done => {}
            Bound::Claimed => return Ok(None),
            Bound::Unexpected => {
                *unbound = Some(stored);
                return Ok(None);
            }
        }
        if let Some(Row { address, version, .. }) = held {
            // The Directory's queue does it if this fails.
            let _ =
                async { self.change(address, self.deletion(address, version).await?).await }.await;
        }
        Ok(Some((stored, held.is_some())))
    }

    /// After a first try with no clear answer, only "done" can be believed: that try may have
    /// gone through, and been replaced since.
    pub(super) async fn bind(
        &self,
        key: &Key,
        row: &Row,
        expect: Option<Address>,
    ) -> Result<Bound, Fault> {
        let bind =
            || self.directory.bind(BindRequest { key: key.clone(), row: row.clone(), expect });
        let bound = match bind().await {
            Err(fault) if fault.code == Code::Unavailable => {
                bind().await.ok().filter(|it| *it == Bound::Done).ok_or(fault)
            }
            outcome => outcome,
        };
        self.rows.forget(key);
        bound
    }
}
