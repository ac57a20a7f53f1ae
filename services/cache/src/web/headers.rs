//! The headers of conditional requests, and values for answers.

use std::time::UNIX_EPOCH;

use hayloft_common::model::units::Timestamp;
use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::objects::{Conditions, Tags};

/// For text that is visible ASCII by construction.
pub fn header_value(text: String) -> HeaderValue {
    text.try_into().unwrap_or(HeaderValue::from_static(""))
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
pub fn tags(headers: &HeaderMap, name: HeaderName) -> Option<Tags> {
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
