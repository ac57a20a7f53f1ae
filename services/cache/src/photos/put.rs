//! Writing under a key: store the needle, swap the catalog's row, delete the needle it replaces.

use std::sync::Arc;

use hayloft_common::directory::{BindRequest, Bound, Row};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Cookie};
use hayloft_common::key::Key;
use hayloft_common::needle::Fate;

use super::{Conditions, Content, Stored};
use crate::cache::Cache;

/// Of the writers that race for one key, at least one wins each round.
pub(super) const RACES_MAX: usize = 128;

pub(super) fn too_many_writers() -> Fault {
    Fault::new(Code::Overloaded, "too many others are writing this key; try again shortly")
}

impl Cache {
    /// What the key holds and, unless that is left to chance, the cookie to write, if it may be written.
    pub(crate) async fn admit(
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
        let held = self.directory.row(key.clone()).await?;
        let verdict = judge(held.clone());
        // A delete by address that stopped halfway leaves a row, which must decide nothing.
        let is_decisive = verdict.is_err() || conditions.if_match.is_some();
        if is_decisive && self.unbind_if_deleted(key, held.as_ref()).await? {
            return judge(self.directory.row(key.clone()).await?);
        }
        verdict
    }

    /// Also says whether it replaced a photo. `unbound` is its needle, if that is stored already.
    pub(crate) async fn put(
        self: &Arc<Self>,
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
            let _ = self.change(row.address, Fate::Gone).await;
        }
        outcome
    }

    /// `None` if another write came between. A needle that is certainly not bound is left in
    /// `unbound`, for the next try to use.
    async fn try_put(
        self: &Arc<Self>,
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
                other.inspect(|other| self.abandon(other.row.address));
                self.append(
                    content,
                    Some((key.clone(), cookie.unwrap_or_else(Cookie::random))),
                    held.as_ref(),
                )
                .await?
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
