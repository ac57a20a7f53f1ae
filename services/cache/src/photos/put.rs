//! Writing under a key: store the needle, swap the catalog's row, delete the needle it replaces.

use hayloft_common::directory::{BindRequest, Bound, Expect, Row};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::Cookie;
use hayloft_common::key::Key;
use hayloft_common::needle::Fate;

use super::{Content, Stored};
use crate::cache::Cache;

const RACES_MAX: usize = 8;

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
    /// The cookie to write, and what must still hold when the row is swapped.
    fn judge(&self, held: Option<&Row>) -> Result<(Cookie, Expect), Fault> {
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
        let expect = match held {
            _ if self.if_match.is_none() && self.if_none_match.is_none() => {
                Expect::NothingOrSameCookie
            }
            Some(row) => Expect::Address(row.address),
            None => Expect::Nothing,
        };
        Ok((cookie, expect))
    }
}

impl Cache {
    /// Also says whether it replaced a photo.
    pub(crate) async fn put(
        &self,
        key: &Key,
        conditions: &Conditions,
        content: &Content,
    ) -> Result<(Stored, bool), Fault> {
        for _ in 0..RACES_MAX {
            let held = self.directory.row(key.clone()).await?;
            let (cookie, expect) = match conditions.judge(held.as_ref()) {
                Err(_) if self.unbind_if_deleted(key, held.as_ref()).await? => continue,
                verdict => verdict?,
            };
            let stored = self.append(content, Some((key.clone(), cookie))).await?;
            let Bound::Done { replaced } = self.bind(key, &stored.row, expect).await? else {
                // The sweep does it if this fails.
                let _ = self.change(stored.row.address, Fate::Gone).await;
                continue;
            };
            if let Some(Row { address, version, .. }) = replaced {
                // The Directory's queue does it if this fails.
                let _ =
                    async { self.change(address, self.deletion(address, version).await?).await }
                        .await;
            }
            return Ok((stored, replaced.is_some()));
        }
        Err(Fault::new(Code::Overloaded, "too many others are writing this key; try again shortly"))
    }

    pub(super) async fn bind(&self, key: &Key, row: &Row, expect: Expect) -> Result<Bound, Fault> {
        let bound =
            self.directory.bind(BindRequest { key: key.clone(), row: row.clone(), expect }).await;
        self.rows.forget(key);
        bound
    }
}
