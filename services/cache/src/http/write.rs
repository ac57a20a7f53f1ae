//! Uploads, deletes and restores. Once its body is in, each runs to its end even if its client leaves.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use hayloft_common::fault::Fault;
use hayloft_common::ids::Cookie;
use hayloft_common::jobs::to_completion;
use hayloft_common::key::Key;
use hayloft_common::web::Query;
use http::StatusCode;
use http::header::EXPECT;
use http::request::Parts;

use super::reply::Links;
use super::request::{address_after, conditions, grant, key_after};
use super::upload::{self, Options};
use super::{Api, BY_ADDRESS, BY_KEY};
use crate::photos::{Conditions, INLINE_BYTES_MAX};

type Shared = State<Arc<Api>>;

/// A key to write, and on what terms.
pub struct Put {
    pub key: Key,
    pub cookie: Option<Cookie>,
    pub conditions: Conditions,
    pub options: Options,
}

impl Put {
    pub async fn run(self, api: &Api, head: &Parts, body: Body) -> Result<Response, Fault> {
        let (Self { key, cookie, conditions, options }, cache) = (self, api.cache.clone());
        let is_large = axum::body::HttpBody::size_hint(&body).lower() > INLINE_BYTES_MAX;
        if is_large || head.headers.contains_key(EXPECT) {
            cache.admit(&key, cookie, &conditions).await?;
        }
        let content = upload::content(&cache, head, body, options).await?;
        let put = async move { cache.put(&key, cookie, &conditions, &content, None).await };
        let (stored, has_replaced) = to_completion(put).await?;
        Ok(Links::of(&api.cache, head)
            .reply(if has_replaced { StatusCode::OK } else { StatusCode::CREATED }, stored))
    }
}

pub async fn put_by_key(State(api): Shared, request: Request) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let (key, query) = (key_after(BY_KEY, &head.uri)?, Query::of(&head.uri));
    grant(&head).permit(Some(&key))?;
    let (cookie, options) = (query.parse("cookie", str::parse)?, Options::of(&api.cache, query)?);
    Put { key, cookie, conditions: conditions(&head.headers), options }.run(&api, &head, body).await
}

pub async fn post_blob(State(api): Shared, request: Request) -> Result<Response, Fault> {
    let ((head, body), cache) = (request.into_parts(), api.cache.clone());
    grant(&head).permit(None)?;
    let content =
        upload::content(&cache, &head, body, Options::of(&cache, Query::of(&head.uri))?).await?;
    let stored = to_completion(async move { cache.append(&content, None, None).await }).await?;
    Ok(Links::of(&api.cache, &head).reply(StatusCode::CREATED, stored))
}

pub async fn delete_by_key(State(api): Shared, head: Parts) -> Result<StatusCode, Fault> {
    let (key, purge, conditions) =
        (key_after(BY_KEY, &head.uri)?, purge(&head)?, conditions(&head.headers));
    grant(&head).permit(Some(&key))?;
    let cookie =
        Query::of(&head.uri).parse("cookie", str::parse)?.ok_or_else(Fault::no_such_photo)?;
    to_completion(async move { api.cache.delete_by_key(&key, cookie, &conditions, purge).await })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn delete_by_address(State(api): Shared, head: Parts) -> Result<StatusCode, Fault> {
    let (address, purge, conditions) =
        (address_after(BY_ADDRESS, &head.uri)?, purge(&head)?, conditions(&head.headers));
    api.cache.permit(&grant(&head), address).await?;
    to_completion(async move { api.cache.delete_by_address(address, &conditions, purge).await })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn restore(State(api): Shared, head: Parts) -> Result<Response, Fault> {
    let (address, links) = (address_after("/trash/", &head.uri)?, Links::of(&api.cache, &head));
    api.cache.permit(&grant(&head), address).await?;
    let stored = to_completion(async move { api.cache.restore(address).await }).await?;
    Ok(links.reply(StatusCode::OK, stored))
}

fn purge(head: &Parts) -> Result<bool, Fault> {
    let parse = |text: &str| text.parse().map_err(|_| Fault::bad_request("it is true or false"));
    Ok(Query::of(&head.uri).parse("purge", parse)?.unwrap_or(false))
}
