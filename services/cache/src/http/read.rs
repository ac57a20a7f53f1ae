//! `GET` and `HEAD` of a photo: one path, whatever it is read by and wherever its bytes come from.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Cookie;
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::{self, tag};
use hayloft_common::model::needle::{ByteRange, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::Access;
use hayloft_common::runtime::web::Query;
use http::header::CONTENT_TYPE;
use http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::reply::NO_STORE;
use super::request::grant;
use super::request::{key_after, parse_address};
use super::{Api, BY_ADDRESS, BY_KEY, SHARED, describe, signed};
use crate::config::Admission;
use crate::images::Rendition;
use crate::objects::{Data, Found, Request, Validators, Verdict};
use crate::web::headers::conditions;
use crate::web::headers::header_value;
use crate::web::ranges::{self, Selection};

const RENDERED_MAX_AGE: Duration = Duration::from_secs(24 * 3600);

/// What the URL promises about the bytes behind it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Naming {
    Address,
    Signed,
    /// They may be replaced, twice in a second too, so a date is only a weak validator.
    Key,
    /// They are older than those that the key had before, so a date is no validator at all.
    RestoredKey,
}

pub async fn photo(api: &Api, head: &Parts) -> Response {
    answer(api, head).await.unwrap_or_else(IntoResponse::into_response)
}

async fn answer(api: &Api, head: &Parts) -> Result<Response, Fault> {
    let Parts { method, uri, headers, .. } = head;
    let range = headers
        .get(RANGE)
        .filter(|_| method == Method::GET)
        .and_then(|it| ranges::parse(it.to_str().ok()?));
    let is_from_cdn = api.config.admission == Admission::Haystack
        && (headers.contains_key(VIA) || headers.contains_key("cdn-loop"));
    let request = Request { size: None, format: None, range, is_from_cdn };
    let found = match uri.path().strip_prefix(BY_ADDRESS) {
        Some(segments) => {
            let (address, size) = parse_address(segments)?;
            api.objects
                .reader
                .read(address, with_size(size, request))
                .await?
                .map(|it| (it, Naming::Address))
        }
        None => Box::pin(find_indirectly(api, head, request)).await?,
    };
    let (found, naming) = found.ok_or_else(Fault::no_such_photo)?;

    let (status, mut described, bytes) = match respond(api, &found, naming, headers, range) {
        Ok(response) => response,
        Err(response) => return Ok(*response),
    };
    if uri.query().is_some_and(|query| {
        query
            .split('&')
            .any(|it| matches!(it, "download" | "download=" | "download=1" | "download=true"))
    }) {
        describe::as_attachment(&mut described, key_after(BY_KEY, uri).ok());
    }
    described.insert(CONTENT_LENGTH, (bytes.end - bytes.start).into());
    let mut response = Response::new(match api.objects.reader.data(found, bytes).await? {
        _ if method == Method::HEAD => Body::empty(),
        Data::Whole(data) => data.into(),
        Data::Stream(stream) => Body::from_stream(stream),
    });
    *response.status_mut() = status;
    *response.headers_mut() = described;
    Ok(response)
}

/// From the end of a path, which is `size` or `size/format`. A query would not do, since a CDN may ignore it.
fn with_size<'a>(segments: Option<&'a str>, request: Request<'a>) -> Request<'a> {
    match segments
        .and_then(|it| it.split_once('/'))
        .and_then(|(size, format)| Some((size, format.parse().ok()?)))
    {
        Some((size, format)) => Request { size: Some(size), format: Some(format), ..request },
        None => Request { size: segments, ..request },
    }
}

async fn find_indirectly(
    api: &Api,
    Parts { uri, headers, .. }: &Parts,
    request: Request<'_>,
) -> Result<Option<(Found, Naming)>, Fault> {
    if let Some(segments) = uri.path().strip_prefix(SHARED) {
        let (address, size) = signed::shared_address(api, segments).await?;
        return Ok(api
            .objects
            .reader
            .read(address, with_size(size, request))
            .await?
            .map(|it| (it, Naming::Signed)));
    }
    let key = key_after(BY_KEY, uri)?;
    let query = Query::of(uri);
    let (cookie, size) = match query.parse("cookie", str::parse::<Cookie>)? {
        None => (cookie_by_token(api, headers, &key).await?, query.text("size")?),
        cookie => (cookie, query.text("size")?),
    };
    let Some(cookie) = cookie else { return Ok(None) };
    let format = query.parse("format", str::parse)?;
    if format.is_some() && size.is_none() {
        return Err(Fault::bad_request(
            "a format is of a size, since the original is never changed; add size=",
        ));
    }
    let found = api
        .objects
        .reader
        .read_by_key(&key, cookie, Request { size: size.as_deref(), format, ..request })
        .await?;
    Ok(found.map(|(row, found)| {
        (found, if row.version > Version::COMPLETED { Naming::RestoredKey } else { Naming::Key })
    }))
}

/// A token that may list a key could look its cookie up, so it need not give it.
async fn cookie_by_token(
    api: &Api,
    headers: &HeaderMap,
    key: &Key,
) -> Result<Option<Cookie>, Fault> {
    let may_list =
        api.gate.check(headers, Access::Read).await.and_then(|grant| grant.permit(Some(key)));
    match may_list {
        Ok(()) => Ok(api.objects.catalog.row(key).await?.map(|row| row.cookie)),
        Err(fault) if fault.code == Code::RateLimited => Err(fault),
        Err(_) => Ok(None),
    }
}

pub async fn trashed_size(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let (address, size) =
        parse_address(head.uri.path().strip_prefix("/trash/").unwrap_or_default())?;
    api.permit(&grant(&head), address).await?;
    let size = api.config.sizes.require(size.unwrap_or_default())?;
    let Rendition { format, data } = api.objects.trash.render(address, size).await?;
    Ok((NO_STORE, [(CONTENT_TYPE, format.content_type())], data).into_response())
}

/// The status, headers and bytes to send, or else a response that has none of the photo.
fn respond(
    api: &Api,
    found: &Found,
    naming: Naming,
    request: &HeaderMap,
    range: Option<ByteRange>,
) -> Result<(StatusCode, HeaderMap, std::ops::Range<u64>), Box<Response>> {
    let head = &found.needle.head;
    let is_rendered = metadata::field(&head.metadata, tag::RECIPE).is_some();
    // Nor is a date that is yet to come, as after the clock has stepped back.
    let is_dated = match naming {
        Naming::Address | Naming::Signed => true,
        Naming::Key => head.created <= Timestamp::now(),
        Naming::RestoredKey => false,
    };
    let modified = (!is_rendered && is_dated).then_some(head.created);
    let mut headers = describe::validators(found, modified, naming == Naming::Address);
    headers.insert(CACHE_CONTROL, caching(api, naming, is_rendered, head.expires));

    let etag = headers[ETAG].to_str().unwrap_or_default();
    let mut conditions = conditions(request);
    conditions
        .if_modified_since
        .take_if(|since| naming == Naming::Key && *since > Timestamp::now());
    match conditions.judge(Some(Validators { etag, modified })) {
        Verdict::Proceed => {}
        Verdict::NotModified => {
            headers.remove(LAST_MODIFIED);
            return Err((StatusCode::NOT_MODIFIED, headers).into_response().into());
        }
        failed => return Err(failed.fault().into_response().into()),
    }
    let strong_date = || headers.get(LAST_MODIFIED).filter(|_| naming != Naming::Key);
    let range = range
        .filter(|_| request.get(IF_RANGE).is_none_or(|it| it == etag || Some(it) == strong_date()));

    let length = head.content_bytes();
    describe::add_content(&mut headers, found);
    match ranges::select(range, length) {
        Selection::Whole => Ok((StatusCode::OK, headers, 0..length)),
        Selection::Part(bytes) => {
            headers.insert(
                CONTENT_RANGE,
                header_value(format!("bytes {}-{}/{length}", bytes.start, bytes.end - 1)),
            );
            Ok((StatusCode::PARTIAL_CONTENT, headers, bytes))
        }
        Selection::Unsatisfiable => {
            let fault =
                Fault::new(Code::RangeNotSatisfiable, format!("the photo has only {length} bytes"));
            Err(([(CONTENT_RANGE, format!("bytes */{length}"))], fault).into_response().into())
        }
    }
}

fn caching(
    api: &Api,
    naming: Naming,
    is_rendered: bool,
    expires: Option<Timestamp>,
) -> HeaderValue {
    if naming != Naming::Address {
        return HeaderValue::from_static("private, no-cache");
    } else if !is_rendered && expires.is_none() {
        return api.lasting.clone();
    }
    let limits =
        [is_rendered.then_some(RENDERED_MAX_AGE), expires.map(|at| at.since(Timestamp::now()))];
    describe::public_caching(
        limits.into_iter().flatten().fold(api.config.max_age, Duration::min),
        !is_rendered,
    )
}
