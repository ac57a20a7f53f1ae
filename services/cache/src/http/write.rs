//! Uploads, deletes and restores. Once its body is in, each runs to its end even if its client leaves.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Cookie;
use hayloft_common::model::key::Key;
use hayloft_common::protocol::auth::Access;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;
use http::header::EXPECT;
use http::request::Parts;
use http::{Method, StatusCode};

use super::reply::Links;
use super::request::flag;
use super::request::{address_after, grant, key_after};
use super::upload::{self, Options};
use super::{Api, BY_ADDRESS, BY_KEY};
use crate::objects::{Conditions, INLINE_BYTES_MAX, Written};
use crate::web::headers::conditions;

type Shared = State<Arc<Api>>;

/// A key to write, and on what terms.
pub struct Put {
    pub key: Key,
    pub cookie: Option<Cookie>,
    pub conditions: Conditions,
    pub options: Options,
}

impl Put {
    pub async fn run(self, api: Arc<Api>, head: &Parts, body: Body) -> Result<Response, Fault> {
        let Self { key, cookie, conditions, options } = self;
        let is_large = axum::body::HttpBody::size_hint(&body).lower() > INLINE_BYTES_MAX;
        if is_large || head.headers.contains_key(EXPECT) {
            api.objects.keys.admit(&key, cookie, &conditions).await?;
        }
        let (content, look) = upload::content(&api, head, body, options).await?;
        let links = Links::of(&api, head);
        let put =
            async move { api.objects.keys.put(&key, cookie, &conditions, &content, None).await };
        Ok(match to_completion(put).await? {
            Written::Created(stored) => links.reply(StatusCode::CREATED, stored, look),
            Written::Replaced(stored) => links.reply(StatusCode::OK, stored, look),
        })
    }
}

/// Whether it is an upload whose query needs no checking against the table of routes.
pub fn is_plain_upload<B>(request: &Request<B>) -> bool {
    let path = request.uri().path();
    let query = request.uri().query();
    match *request.method() {
        Method::POST => path == "/blobs" && query.is_none(),
        Method::PUT => {
            path.starts_with(BY_KEY)
                && query.is_none_or(|it| it.starts_with("cookie=") && !it.contains('&'))
        }
        _ => false,
    }
}

pub async fn plain_upload(api: Arc<Api>, mut request: Request) -> Result<Response, Fault> {
    let grant = api.gate.check(request.headers(), Access::Write).await?;
    if grant.prefix.is_some() {
        request.extensions_mut().insert(grant);
    }
    if request.method() == Method::POST {
        post_blob(State(api), request).await
    } else {
        put_by_key(State(api), request).await
    }
}

pub async fn put_by_key(State(api): Shared, request: Request) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let key = key_after(BY_KEY, &head.uri)?;
    let query = Query::of(&head.uri);
    grant(&head).permit(Some(&key))?;
    let cookie = query.parse("cookie", str::parse)?;
    let options = Options::of(&api, query)?;
    Put { key, cookie, conditions: conditions(&head.headers), options }.run(api, &head, body).await
}

pub async fn post_blob(State(api): Shared, request: Request) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    grant(&head).permit(None)?;
    let (content, look) =
        upload::content(&api, &head, body, Options::of(&api, Query::of(&head.uri))?).await?;
    let links = Links::of(&api, &head);
    let stored = to_completion(async move { api.objects.appender.append(&content).await }).await?;
    Ok(links.reply(StatusCode::CREATED, stored, look))
}

pub async fn delete_by_key(State(api): Shared, head: Parts) -> Result<StatusCode, Fault> {
    let key = key_after(BY_KEY, &head.uri)?;
    let purge = flag(Query::of(&head.uri), "purge")?;
    let conditions = conditions(&head.headers);
    grant(&head).permit(Some(&key))?;
    let cookie =
        Query::of(&head.uri).parse("cookie", str::parse)?.ok_or_else(Fault::no_such_photo)?;
    to_completion(
        async move { api.objects.deleter.by_key(&key, cookie, &conditions, purge).await },
    )
    .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn delete_by_address(State(api): Shared, head: Parts) -> Result<StatusCode, Fault> {
    let address = address_after(BY_ADDRESS, &head.uri)?;
    let purge = flag(Query::of(&head.uri), "purge")?;
    let conditions = conditions(&head.headers);
    api.permit(&grant(&head), address).await?;
    to_completion(async move { api.objects.delete_by_address(address, &conditions, purge).await })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn restore(State(api): Shared, head: Parts) -> Result<Response, Fault> {
    let address = address_after("/trash/", &head.uri)?;
    let links = Links::of(&api, &head);
    api.permit(&grant(&head), address).await?;
    let stored = to_completion(async move { api.objects.trash.restore(address).await }).await?;
    Ok(links.reply(StatusCode::OK, stored, None))
}
