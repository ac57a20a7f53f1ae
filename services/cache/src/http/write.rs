//! Uploads, deletes and restores. Each runs to its end even if its client leaves.

use std::time::Duration;

use axum::extract::{Request, State};
use axum::response::Response;
use hayloft_common::fault::Fault;
use hayloft_common::ids::Address;
use hayloft_common::jobs::to_completion;
use hayloft_common::units::parse_duration;
use hayloft_common::web::Query;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, StatusCode, Uri};

use super::read::{parse_address, parse_key};
use super::reply::Links;
use super::{Api, BY_ADDRESS, IN_TRASH};
use crate::photos::{Conditions, Tags};

pub async fn put_by_key(
    State(Api { cache, bodies }): State<Api>,
    request: Request,
) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let (key, query) = (parse_key(&head.uri)?, Query::allowing(&head.uri, &["cookie", "ttl"])?);
    let conditions = Conditions {
        cookie: query.parse("cookie", str::parse)?,
        if_match: tags(&head.headers, IF_MATCH)?,
        if_none_match: tags(&head.headers, IF_NONE_MATCH)?,
    };
    let received = bodies.read(&head.headers, body, time_to_live(query)?).await?;
    let links = Links::of(&cache, &head.headers);
    let put = async move { cache.put(&key, &conditions, received.content()).await };
    let (stored, has_replaced) = to_completion(put).await?;
    Ok(links.reply(if has_replaced { StatusCode::OK } else { StatusCode::CREATED }, stored))
}

pub async fn post_blob(
    State(Api { cache, bodies }): State<Api>,
    request: Request,
) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let query = Query::allowing(&head.uri, &["ttl"])?;
    let received = bodies.read(&head.headers, body, time_to_live(query)?).await?;
    let links = Links::of(&cache, &head.headers);
    let stored = to_completion(async move { cache.append(received.content(), None).await }).await?;
    Ok(links.reply(StatusCode::CREATED, stored))
}

pub async fn delete_by_key(
    State(Api { cache, .. }): State<Api>,
    uri: Uri,
) -> Result<StatusCode, Fault> {
    let (key, query) = (parse_key(&uri)?, Query::allowing(&uri, &["cookie", "purge"])?);
    let purge = purge(query)?;
    let cookie = query.parse("cookie", str::parse)?.ok_or_else(Fault::no_such_photo)?;
    to_completion(async move { cache.delete_by_key(&key, cookie, purge).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn delete_by_address(
    State(Api { cache, .. }): State<Api>,
    uri: Uri,
) -> Result<StatusCode, Fault> {
    let (address, purge) =
        (whole_photo(&uri, BY_ADDRESS)?, purge(Query::allowing(&uri, &["purge"])?)?);
    to_completion(async move { cache.delete_by_address(address, purge).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn restore(
    State(Api { cache, .. }): State<Api>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Fault> {
    Query::allowing(&uri, &[])?;
    let (address, links) = (whole_photo(&uri, IN_TRASH)?, Links::of(&cache, &headers));
    let stored = to_completion(async move { cache.restore(address).await }).await?;
    Ok(links.reply(StatusCode::OK, stored))
}

fn whole_photo(uri: &Uri, prefix: &str) -> Result<Address, Fault> {
    match parse_address(uri.path().strip_prefix(prefix).unwrap_or_default())? {
        (address, None) => Ok(address),
        (_, Some(_)) => {
            Err(Fault::bad_request("this acts on a photo in all its sizes; leave the size out"))
        }
    }
}

fn time_to_live(query: Query<'_>) -> Result<Option<Duration>, Fault> {
    query.parse("ttl", |text| match parse_duration(text)? {
        time if time < Duration::from_secs(1) => Err(Fault::bad_request(
            "it is a second or more; leave it out to keep the photo for good",
        )),
        time => Ok(time),
    })
}

fn purge(query: Query<'_>) -> Result<bool, Fault> {
    let parse = |text: &str| text.parse().map_err(|_| Fault::bad_request("it is true or false"));
    Ok(query.parse("purge", parse)?.unwrap_or(false))
}

/// Hayloft's own tags hold no comma, so splitting a foreign one at its comma can match nothing.
fn tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Tags>, Fault> {
    let mut listed = Vec::new();
    for value in headers.get_all(&name) {
        let text =
            value.to_str().map_err(|_| Fault::bad_request(format!("{name} is not ASCII")))?;
        listed.extend(text.split(',').map(|tag| tag.trim().to_owned()));
    }
    Ok(match listed.as_slice() {
        [] => None,
        [only] if only == "*" => Some(Tags::Any),
        _ => Some(Tags::Listed(listed)),
    })
}
