//! Tokens, and logging in to the dashboard.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::TokenId;
use hayloft_common::model::needle::has_passed;
use hayloft_common::model::units::parse_duration;
use hayloft_common::protocol::api::{NewToken, TokenRequest, TokenRole, Tokens};
use hayloft_common::protocol::auth::{Grant, Secret, TokenRecord};
use hayloft_common::protocol::routes::json_body;
use subtle::ConstantTimeEq;

use super::state::Login;
use super::state::{Admin, Id, Shared};
use crate::cluster::map::Cluster;

/// Every process holds them all.
const TOKENS_MAX: usize = 10_000;
const TEXT_BYTES_MAX: usize = 1024;
const LOGINS_MAX: usize = 16;
const LOGIN_TIME: Duration = Duration::from_secs(15 * 60);

/// What to put after the dashboard's URL to log in once. Being a fragment, it reaches no log.
pub fn login_fragment(admin: &Admin, grant: Grant) -> String {
    let code = Secret::random().expose()[..32].to_owned();
    let mut logins = admin.logins.lock();
    logins.truncate(LOGINS_MAX - 1);
    logins.push_front(Login { code: code.clone(), made: Instant::now(), grant });
    format!("#login={code}")
}

pub async fn make_login(State(admin): Shared, Extension(grant): Extension<Grant>) -> Json<String> {
    Json(login_fragment(&admin, grant))
}

pub async fn log_in(State(admin): Shared, body: Body) -> Result<String, Fault> {
    let code: String = json_body(body).await.unwrap_or_default();
    let is_it = |Login { code: known, made, .. }: &Login| {
        bool::from(known.as_bytes().ct_eq(code.as_bytes())) && made.elapsed() < LOGIN_TIME
    };
    let used = || {
        Fault::new(
            Code::Unauthorized,
            "this link has been used or is too old; `hayloft login` prints another",
        )
    };
    let mut logins = admin.logins.lock();
    let login = logins.iter().position(is_it).and_then(|at| logins.remove(at)).ok_or_else(used)?;
    admin.gate.open_session(&login.grant)
}

pub async fn open_session(
    State(admin): Shared,
    Extension(grant): Extension<Grant>,
) -> Result<String, Fault> {
    admin.gate.open_session(&grant)
}

pub async fn list(State(admin): Shared) -> Result<Json<Tokens>, Fault> {
    let mut tokens: Vec<_> =
        admin.control.topology.fresh().await?.tokens.values().map(TokenRecord::describe).collect();
    tokens.sort_by(|one, other| one.created.cmp(&other.created));
    Ok(Json(Tokens { tokens }))
}

pub async fn create(
    State(admin): Shared,
    body: Body,
) -> Result<(StatusCode, Json<NewToken>), Fault> {
    let TokenRequest { role, name, prefix, rate, lifetime } = json_body(body).await?;
    let is_sound =
        |text: &String| text.len() <= TEXT_BYTES_MAX && !text.chars().any(char::is_control);
    if !prefix.iter().chain([&name]).all(is_sound) {
        return Err(Fault::bad_request(
            "a name or prefix is up to 1,024 bytes, with no control characters",
        ));
    } else if prefix.is_some() && !matches!(role, TokenRole::Read | TokenRole::Write) {
        return Err(Fault::bad_request(
            "only a token with the role read or write can be limited to a prefix",
        ));
    } else if rate == Some(0) {
        return Err(Fault::bad_request("a rate is 1 a second or more"));
    }
    let (mut record, token) = TokenRecord::new(name, role);
    let expires =
        lifetime.as_deref().map(parse_duration).transpose()?.map(|time| record.created.plus(time));
    (record.prefix, record.rate, record.expires) = (prefix, rate, expires);
    let add = |cluster: &mut Cluster| {
        // Only when there is need, since a clock that is ahead makes good tokens look expired.
        if cluster.tokens.len() >= TOKENS_MAX {
            cluster.tokens_mut().retain(|_, token| !has_passed(token.expires));
        }
        cluster.tokens_mut().insert(record.id, record.clone());
        let too_many =
            || Fault::bad_request(format!("there are {TOKENS_MAX} tokens already; revoke some"));
        (cluster.tokens.len() <= TOKENS_MAX).then_some(()).ok_or_else(too_many)
    };
    admin.control.topology.edit(add).await?;
    Ok((StatusCode::CREATED, Json(NewToken { token, info: record.describe() })))
}

pub async fn revoke(State(admin): Shared, Id(id): Id<TokenId>) -> Result<StatusCode, Fault> {
    let unknown =
        || Fault::new(Code::NotFound, format!("there is no token {id}; see `hayloft token list`"));
    admin.control.topology.fresh().await?;
    admin
        .control
        .topology
        .edit(|cluster| cluster.tokens_mut().remove(&id).map(drop).ok_or_else(unknown))
        .await?;
    admin.control.stores.peers();
    Ok(StatusCode::NO_CONTENT)
}
