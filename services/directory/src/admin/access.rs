//! Tokens.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::TokenId;
use hayloft_common::model::needle::has_passed;
use hayloft_common::model::units::parse_duration;
use hayloft_common::protocol::api::{NewToken, TokenRequest, TokenRole, Tokens};
use hayloft_common::protocol::auth::TokenRecord;
use hayloft_common::protocol::routes::json_body;

use super::state::{Id, Shared};
use crate::cluster::credentials::Credentials;

/// Every process holds them all.
const TOKENS_MAX: usize = 10_000;
const TEXT_BYTES_MAX: usize = 1024;

pub async fn list(State(admin): Shared) -> Result<Json<Tokens>, Fault> {
    let credentials = admin.control.keyring.fresh().await?;
    let tokens = credentials.tokens.values().filter(|token| !token.is_session);
    let mut tokens: Vec<_> = tokens.map(TokenRecord::describe).collect();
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
    record.prefix = prefix;
    record.rate = rate;
    record.expires = expires;
    let add = |credentials: &mut Credentials| {
        // Only when there is need, since a clock that is ahead makes good tokens look expired.
        if credentials.tokens.len() >= TOKENS_MAX {
            credentials.tokens.retain(|_, token| !has_passed(token.expires));
        }
        credentials.tokens.insert(record.id, record.clone());
        let too_many =
            || Fault::bad_request(format!("there are {TOKENS_MAX} tokens already; revoke some"));
        let count = credentials.tokens.values().filter(|token| !token.is_session).count();
        (count <= TOKENS_MAX).then_some(()).ok_or_else(too_many)
    };
    admin.control.change_credentials(add).await?;
    Ok((StatusCode::CREATED, Json(NewToken { token, info: record.describe() })))
}

pub async fn revoke(State(admin): Shared, Id(id): Id<TokenId>) -> Result<StatusCode, Fault> {
    let unknown =
        || Fault::new(Code::NotFound, format!("there is no token {id}; see `hayloft token list`"));
    let revoke = |credentials: &mut Credentials| {
        credentials.tokens.retain(|_, session| session.opened_with != Some(id));
        credentials.tokens.remove(&id).map(drop).ok_or_else(unknown)
    };
    admin.control.change_credentials(revoke).await?;
    Ok(StatusCode::NO_CONTENT)
}
