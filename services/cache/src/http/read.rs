//! `GET` and `HEAD` of a photo.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{Address, Cookie};
use hayloft_common::key::Key;
use hayloft_common::metadata::Metadata;
use hayloft_common::needle::{ETag, Needle};
use hayloft_common::units::Timestamp;
use hayloft_common::web::Query;
use http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Method, Uri};

use super::reply::header_value;
use super::{BY_ADDRESS, BY_KEY};
use crate::cache::Cache;

const YEAR_SECONDS: u64 = 31_536_000;

pub async fn photo(cache: &Cache, method: &Method, uri: &Uri) -> Response {
    let found = match uri.path().strip_prefix(BY_ADDRESS) {
        Some(segments) => by_address(cache, segments).await,
        None => Box::pin(by_key(cache, uri)).await,
    };
    match found {
        Ok(Some((address, needle, caching))) => render(method, address, needle, caching),
        Ok(None) => Fault::no_such_photo().into_response(),
        Err(fault) => fault.into_response(),
    }
}

type Found = Option<(Address, Needle, HeaderValue)>;

async fn by_address(cache: &Cache, segments: &str) -> Result<Found, Fault> {
    let (address, None) = parse_address(segments)? else { return Ok(None) };
    Ok(cache.read(address).await?.map(|needle| {
        let caching = public_caching(needle.head.expires);
        (address, needle, caching)
    }))
}

async fn by_key(cache: &Cache, uri: &Uri) -> Result<Found, Fault> {
    let (key, query) = (parse_key(uri)?, Query::of(uri));
    let (Some(cookie), None) = (query.parse("cookie", str::parse::<Cookie>)?, query.text("size")?)
    else {
        return Ok(None);
    };
    let caching = HeaderValue::from_static("private, no-cache");
    Ok(cache.read_by_key(&key, cookie).await?.map(|(address, needle)| (address, needle, caching)))
}

pub fn parse_key(uri: &Uri) -> Result<Key, Fault> {
    Key::from_path(uri.path().strip_prefix(BY_KEY).unwrap_or_default())
}

/// Parses `volume/needle/cookie[/size][.extension]`. An address with no cookie names no photo.
pub fn parse_address(segments: &str) -> Result<(Address, Option<&str>), Fault> {
    let last = segments.rfind('/').unwrap_or(0);
    let segments = segments[last..].find('.').map_or(segments, |dot| &segments[..last + dot]);
    let mut parts = segments.splitn(4, '/');
    let (Some(volume), Some(needle)) = (parts.next(), parts.next()) else {
        return Address::from_segments(segments).map(|address| (address, None));
    };
    let (volume, needle) = (volume.parse()?, needle.parse()?);
    let cookie =
        parts.next().filter(|cookie| !cookie.is_empty()).ok_or_else(Fault::no_such_photo)?;
    Ok((Address { volume, needle, cookie: cookie.parse()? }, parts.next()))
}

fn public_caching(expires: Option<Timestamp>) -> HeaderValue {
    match expires.map(|expires| expires.since(Timestamp::now()).as_secs()) {
        Some(seconds) if seconds < YEAR_SECONDS => {
            header_value(format!("public, max-age={seconds}, immutable"))
        }
        _ => HeaderValue::from_static("public, max-age=31536000, immutable"),
    }
}

fn render(
    method: &Method,
    address: Address,
    Needle { head, data }: Needle,
    caching: HeaderValue,
) -> Response {
    let content_type = HeaderValue::from_bytes(Metadata::content_type(&head.metadata));
    let mut headers = HeaderMap::with_capacity(6);
    headers.insert(
        CONTENT_TYPE,
        content_type.unwrap_or(HeaderValue::from_static("application/octet-stream")),
    );
    headers.insert(ETAG, header_value(ETag(address, head.checksum).to_string()));
    headers.insert(CACHE_CONTROL, caching);
    // An uploaded page or SVG must not run scripts on this origin.
    headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers.insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox") });
    let mut response = if method == Method::HEAD {
        headers.insert(CONTENT_LENGTH, data.len().into());
        Response::new(Body::empty())
    } else {
        Response::new(Body::from(data))
    };
    *response.headers_mut() = headers;
    response
}

#[cfg(test)]
mod tests {
    use hayloft_common::fault::Code;

    use super::*;

    #[test]
    fn an_address_may_have_a_size_and_an_extension() {
        let address = "3/1f/c0".parse().unwrap();
        assert_eq!(parse_address("3/1F/00c0.tar.gz"), Ok((address, None)));
        assert_eq!(parse_address("3/1f/c0/thumb.jpg"), Ok((address, Some("thumb"))));
        let code = |segments| parse_address(segments).unwrap_err().code;
        assert_eq!([code("3/1f"), code("3/1f/")], [Code::NotFound; 2]);
        assert_eq!([code(""), code("3"), code("x/1/2"), code("3/1.5/2")], [Code::BadAddress; 4]);
        assert_eq!(code("3/1f/xyz"), Code::BadCookie);
    }
}
