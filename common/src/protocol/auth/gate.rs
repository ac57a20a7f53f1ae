//! The check that guards every route but reads and health.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::token::id_of;
use super::{Secret, TokenRecord};
use crate::model::fault::{Code, Fault};
use crate::model::ids::TokenId;
use crate::model::key::Key;
use crate::model::needle::has_passed;
use crate::model::units::Timestamp;
use crate::protocol::api::TokenRole;

const SESSION_PREFIX: &str = "hls_";
const SESSION_TIME: Duration = Duration::from_secs(12 * 3600);
/// With the database away, a session is judged by what is known after this long.
const SESSION_CHECK_PATIENCE: Duration = Duration::from_secs(1);
/// A token's rate lets this long's worth of requests come at once.
const BURST_TIME: Duration = Duration::from_secs(1);

/// Who may call an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Anyone,
    Metrics,
    Read,
    Write,
    Admin,
    /// Only the secret itself, as the services use it.
    Cluster,
}

/// What a request's token allows beyond its role.
#[derive(Clone, Debug, Default)]
pub struct Grant {
    pub prefix: Option<String>,
    /// Only an admin reaches the objects of S3 buckets.
    pub is_admin: bool,
    /// The record of the dashboard's session that it came through, if any.
    pub session: Option<TokenId>,
    token: Option<TokenId>,
    /// Nothing that it makes lasts longer than its token does.
    until: Option<Timestamp>,
}

impl Grant {
    /// Takes the key of the photo concerned, if it has one.
    pub fn permit(&self, key: Option<&Key>) -> Result<(), Fault> {
        match &self.prefix {
            Some(prefix) if !key.is_some_and(|key| key.as_str().starts_with(prefix)) => {
                Err(self.out_of_bounds())
            }
            _ => Ok(()),
        }
    }

    /// The prefix to list, for one that was asked for.
    pub fn narrow(&self, asked: &str) -> Result<String, Fault> {
        match self.prefix.as_deref().unwrap_or_default() {
            own if asked.starts_with(own) => Ok(asked.to_owned()),
            own if own.starts_with(asked) => Ok(own.to_owned()),
            _ => Err(self.out_of_bounds()),
        }
    }

    fn out_of_bounds(&self) -> Fault {
        Fault::new(
            Code::Forbidden,
            format!(
                "this token is only for keys that start with {:?}",
                self.prefix.as_deref().unwrap_or_default()
            ),
        )
    }
}

struct Held {
    record: TokenRecord,
    /// When the requests that it has made would have ended, at its rate.
    busy_until: Mutex<Instant>,
    /// A session that the database could not take, and that only this process knows.
    is_unrecorded: bool,
}

impl Held {
    fn new(record: TokenRecord, is_unrecorded: bool) -> Arc<Self> {
        Arc::new(Self { record, busy_until: Instant::now().into(), is_unrecorded })
    }

    fn take_turn(&self) -> Result<(), Fault> {
        let Some(rate) = self.record.rate else { return Ok(()) };
        let mut busy_until = self.busy_until.lock();
        let now = Instant::now();
        let next = busy_until.max(now) + Duration::from_secs(1) / rate.max(1);
        if next > now + BURST_TIME {
            return Err(Fault::new(
                Code::RateLimited,
                format!("this token is limited to {rate} requests a second"),
            ));
        }
        *busy_until = next;
        Ok(())
    }
}

/// What a request's credential stands for.
struct Presented {
    until: Option<Timestamp>,
    session: Option<TokenId>,
    /// Missing for a session that was opened with the secret.
    token: Option<Arc<Held>>,
}

type LookAgain = Box<dyn Fn() -> BoxFuture<'static, Result<(), Fault>> + Send + Sync>;

/// Clones share one set of tokens.
#[derive(Clone)]
pub struct Gate {
    pub secret: Secret,
    tokens: Arc<RwLock<HashMap<TokenId, Arc<Held>>>>,
    look_again: Arc<OnceLock<LookAgain>>,
    /// A Directory in this process has the tokens at first hand.
    has_directory: Arc<AtomicBool>,
}

impl Gate {
    pub fn new(secret: Secret) -> Self {
        Self {
            secret,
            tokens: Arc::default(),
            look_again: Arc::default(),
            has_directory: Arc::default(),
        }
    }

    /// For a Cache or a Store. Beside a Directory it does nothing, since their news can be late.
    pub fn set_tokens(&self, records: Vec<TokenRecord>) {
        if !self.has_directory.load(Ordering::SeqCst) {
            self.replace_tokens(records);
        }
    }

    pub fn set_directory_tokens(&self, records: Vec<TokenRecord>) {
        self.has_directory.store(true, Ordering::SeqCst);
        self.replace_tokens(records);
    }

    fn replace_tokens(&self, records: Vec<TokenRecord>) {
        let mut tokens = self.tokens.write();
        let mut replaced = std::mem::take(&mut *tokens);
        for record in records {
            let id = record.id;
            let known = replaced.remove(&id).filter(|held| !held.is_unrecorded);
            tokens.insert(id, known.unwrap_or_else(|| Held::new(record, false)));
        }
        tokens.extend(replaced.into_iter().filter(|(_, held)| held.is_unrecorded));
    }

    /// `look_again` is to bring the tokens up to date, so that a new one works at once.
    pub fn on_unknown_token(
        &self,
        look_again: impl Fn() -> BoxFuture<'static, Result<(), Fault>> + Send + Sync + 'static,
    ) {
        self.look_again.get_or_init(|| Box::new(look_again));
    }

    /// The record of a new session. It counts once this gate has it among its tokens.
    pub fn new_session(grant: &Grant) -> TokenRecord {
        let (mut record, _) = TokenRecord::new("a dashboard session".to_owned(), TokenRole::Admin);
        let until = record.created.plus(SESSION_TIME);
        record.expires = Some(until.min(grant.until.unwrap_or(Timestamp::MAX)));
        record.is_session = true;
        record.opened_with = grant.token;
        record
    }

    /// What a browser keeps. Release 0.2.0 takes the record for a token, and so heeds its end too.
    pub async fn session_token(&self, session: TokenId) -> Result<String, Fault> {
        let ended = || Fault::new(Code::Unauthorized, "the session has ended; log in again");
        let until = self.find(session).await?.and_then(|it| it.record.expires).ok_or_else(ended)?;
        let sealed = self.secret.seal(SESSION_PREFIX, &(until, Some(session)))?;
        Ok(format!("{SESSION_PREFIX}{sealed}"))
    }

    /// Lets a session work in this process alone, until it stops. Keeps the newest `sessions_max`.
    pub fn hold_unrecorded(&self, session: TokenRecord, sessions_max: usize) {
        let mut tokens = self.tokens.write();
        let unrecorded = || tokens.values().filter(|held| held.is_unrecorded);
        let oldest = unrecorded().min_by_key(|held| held.record.created).map(|held| held.record.id);
        if let Some(oldest) = oldest.filter(|_| unrecorded().count() >= sessions_max) {
            tokens.remove(&oldest);
        }
        tokens.entry(session.id).or_insert_with(|| Held::new(session, true));
    }

    /// For one that may have no record to be removed.
    pub fn forget_session(&self, session: TokenId) {
        self.tokens.write().remove(&session);
    }

    async fn find_session(&self, sealed: &str) -> Result<Presented, Fault> {
        let ended = || Fault::new(Code::Unauthorized, "the session has ended; log in again");
        let (until, id): (Timestamp, Option<TokenId>) =
            self.secret.unseal(SESSION_PREFIX, sealed).ok_or_else(ended)?;
        // A session that release 0.2.0 opened names only its token, or nothing for the secret.
        let mut presented = Presented { until: Some(until), session: None, token: None };
        let Some(id) = id else { return Ok(presented) };
        // It may just have been ended through another process. A task outlives this wait.
        if let Some(look_again) = self.look_again.get() {
            let _ = tokio::time::timeout(SESSION_CHECK_PATIENCE, tokio::spawn(look_again())).await;
        }
        let held = self.find(id).await?.ok_or_else(ended)?;
        if !held.record.is_session {
            presented.token = Some(held);
            return Ok(presented);
        }
        presented.session = Some(id);
        if let Some(token) = held.record.opened_with {
            presented.token = Some(self.find(token).await?.ok_or_else(ended)?);
        }
        Ok(presented)
    }

    /// Seals a claim, after `prefix`, that ends no later than the token that it came from.
    pub fn delegate(
        &self,
        prefix: &str,
        grant: &Grant,
        lifetime: Duration,
        claim: impl Serialize,
    ) -> Result<(String, Timestamp), Fault> {
        let until = Timestamp::now().plus(lifetime).min(grant.until.unwrap_or(Timestamp::MAX));
        Ok((format!("{prefix}{}", self.secret.seal(prefix, &(until, grant.token, claim))?), until))
    }

    /// What [`Self::delegate`] sealed, until when and by whom, unless its token has been revoked.
    pub async fn redeem<T: DeserializeOwned>(
        &self,
        prefix: &str,
        sealed: &str,
    ) -> Result<Option<(Timestamp, Grant, T)>, Fault> {
        let Some((until, token, claim)) = self.secret.unseal(prefix, sealed) else {
            return Ok(None);
        };
        let mut grant = Grant { token, ..Grant::default() };
        if let Some(id) = token {
            let Some(held) = self.find(id).await? else { return Ok(None) };
            grant.until = held.record.expires;
        }
        Ok(Some((until, grant, claim)))
    }

    /// A token that is not known here may be new, so only a trusted Directory shows that it is none.
    async fn find(&self, id: TokenId) -> Result<Option<Arc<Held>>, Fault> {
        let known = || self.tokens.read().get(&id).cloned();
        if let Some(look_again) = self.look_again.get().filter(|_| known().is_none()) {
            let unchecked = |fault| Fault::unavailable(format!("cannot check the token: {fault}"));
            let looked = look_again().await.map_err(unchecked);
            return known().map_or(looked.map(|()| None), |held| Ok(Some(held)));
        }
        Ok(known())
    }

    pub async fn check(&self, headers: &HeaderMap, access: Access) -> Result<Grant, Fault> {
        let refuse = |detail: &str| Fault::new(Code::Unauthorized, detail);
        let presented =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = match presented.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            _ if access == Access::Anyone => return Ok(Grant::default()),
            Some((_, token)) if self.secret.is(token.trim()) => {
                return Ok(Grant { is_admin: true, ..Grant::default() });
            }
            Some((_, token)) => token.trim(),
            None => {
                return Err(refuse("this request needs a token; send Authorization: Bearer TOKEN"));
            }
        };
        let invalid =
            || refuse("the token is not valid, or has been revoked; see `hayloft token list`");
        let Presented { until, session, token: held } = match token.strip_prefix(SESSION_PREFIX) {
            Some(sealed) => Box::pin(self.find_session(sealed)).await?,
            None => {
                let held = self.find(id_of(token).ok_or_else(invalid)?).await?;
                let held = held.filter(|held| held.record.is(token)).ok_or_else(invalid)?;
                Presented { until: held.record.expires, session: None, token: Some(held) }
            }
        };
        let record = held.as_ref().map(|held| &held.record);
        if has_passed(until) {
            return Err(refuse("the token has expired"));
        }
        match (record.map_or(TokenRole::Admin, |record| record.role()), access) {
            (_, Access::Cluster) => {
                return Err(refuse("this request needs the cluster's secret, not a token"));
            }
            (TokenRole::Admin, _)
            | (TokenRole::Write, Access::Read | Access::Write)
            | (TokenRole::Read, Access::Read)
            | (TokenRole::Metrics, Access::Metrics) => {}
            _ => {
                return Err(Fault::new(
                    Code::Forbidden,
                    format!("this request needs a token with the role {access:?}").to_lowercase(),
                ));
            }
        }
        held.as_ref().map_or(Ok(()), |held| held.take_turn())?;
        Ok(Grant {
            is_admin: record.is_none_or(|record| record.role() == TokenRole::Admin),
            prefix: record.and_then(|record| record.prefix.clone()),
            session,
            token: record.map(|record| record.id),
            until: record.and_then(|record| record.expires),
        })
    }
}
