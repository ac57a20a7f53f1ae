//! What several handlers read from a request: its key or address, and its conditions.

use std::time::UNIX_EPOCH;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use hayloft_common::model::key::Key;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::Grant;
use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Uri};

use crate::objects::{Conditions, Tags};

pub fn key_after(prefix: &str, uri: &Uri) -> Result<Key, Fault> {
    Key::from_path(uri.path().strip_prefix(prefix).unwrap_or_default())
}

/// No proxy decodes these, or takes them for the end of a segment.
fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-+~".contains(&byte)
}

/// An extension that is not plain stays on. A proxy may resolve `A.%2F..%2FB` to `B`, and would
/// keep the answer as `B`'s.
pub fn without_extension(segments: &str) -> &str {
    let last = segments.bytes().rposition(|byte| byte == b'/').unwrap_or(0);
    let dot = segments.bytes().skip(last).position(|byte| byte == b'.');
    dot.map(|dot| segments.split_at(last + dot))
        .filter(|(_, extension)| extension.bytes().all(is_plain))
        .map_or(segments, |(stem, _)| stem)
}

/// Parses `volume/needle/cookie[/size][.extension]`. An address with no cookie names no photo.
pub fn parse_address(segments: &str) -> Result<(Address, Option<&str>), Fault> {
    let segments = without_extension(segments);
    if segments.contains('.') {
        let detail =
            "an address has no dot but in its extension, which is letters, digits and ._-+~";
        return Err(Fault::new(Code::BadAddress, detail));
    }
    let mut parts = segments.splitn(4, '/');
    let (Some(volume), Some(needle)) = (parts.next(), parts.next()) else {
        return Address::from_segments(segments).map(|address| (address, None));
    };
    let (volume, needle) = (volume.parse()?, needle.parse()?);
    let cookie =
        parts.next().filter(|cookie| !cookie.is_empty()).ok_or_else(Fault::no_such_photo)?;
    Ok((Address { volume, needle, cookie: cookie.parse()? }, parts.next()))
}

pub fn address_after(prefix: &str, uri: &Uri) -> Result<Address, Fault> {
    match parse_address(uri.path().strip_prefix(prefix).unwrap_or_default())? {
        (address, None) => Ok(address),
        (_, Some(_)) => {
            Err(Fault::bad_request("this acts on a photo in all its sizes; leave the size out"))
        }
    }
}

/// What the request's token allows.
pub fn grant(head: &Parts) -> Grant {
    head.extensions.get().cloned().unwrap_or_default()
}

/// A malformed date is ignored, as RFC 9110 asks.
pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    let time = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(Timestamp(0).plus(time.duration_since(UNIX_EPOCH).ok()?))
}

pub fn conditions(headers: &HeaderMap) -> Conditions {
    if !headers.keys().any(|name| name.as_str().starts_with("if-")) {
        return Conditions::default();
    }
    Conditions {
        if_match: tags(headers, IF_MATCH),
        if_unmodified_since: date(headers, IF_UNMODIFIED_SINCE),
        if_none_match: tags(headers, IF_NONE_MATCH),
        if_modified_since: date(headers, IF_MODIFIED_SINCE),
    }
}

/// Hayloft's own tags hold no comma, so splitting a foreign one at its comma can match nothing.
fn tags(headers: &HeaderMap, name: HeaderName) -> Option<Tags> {
    let mut listed = Vec::new();
    for value in headers.get_all(name) {
        listed.extend(
            String::from_utf8_lossy(value.as_bytes()).split(',').map(|tag| tag.trim().to_owned()),
        );
    }
    match listed.as_slice() {
        [] => None,
        [only] if only == "*" => Some(Tags::Any),
        _ => Some(Tags::Listed(listed)),
    }
}

#[cfg(test)]
mod tests {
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
        for odd in [".%2F..%2Fc1", ".a%5c..", ".\\..\\c1", ".a;b", "/thumb.%2f..", "/../c1"] {
            assert_eq!(parse_address(&format!("3/1f/c0{odd}")).unwrap_err().code, Code::BadAddress);
        }
    }
}
