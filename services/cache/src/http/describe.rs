//! The headers that describe a photo to its reader.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use bytes::BytesMut;
use hayloft_common::key::RESERVED;
use hayloft_common::metadata::{self, tag};
use hayloft_common::needle::ETag;
use hayloft_common::units::Timestamp;
use http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, LAST_MODIFIED,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::utf8_percent_encode;

use super::reply::header_value;
use crate::photos::Found;

const SURROGATE_KEY: HeaderName = HeaderName::from_static("surrogate-key");

pub fn public_caching(max_age: Duration, is_immutable: bool) -> HeaderValue {
    header_value(format!(
        "public, max-age={}{}",
        max_age.as_secs(),
        if is_immutable { ", immutable" } else { "" }
    ))
}

/// Header values, written one after another into one allocation.
struct Values(BytesMut);

impl Values {
    fn of(&mut self, text: std::fmt::Arguments<'_>) -> HeaderValue {
        let _ = self.0.write_fmt(text);
        HeaderValue::from_maybe_shared(self.0.split().freeze())
            .unwrap_or(HeaderValue::from_static(""))
    }
}

/// Those that a 304 has too. Every spelling and size of an address has one `Surrogate-Key`.
pub fn validators(found: &Found, modified: Option<Timestamp>, is_public: bool) -> HeaderMap {
    let (mut headers, mut values) =
        (HeaderMap::with_capacity(12), Values(BytesMut::with_capacity(128)));
    let (address, head) = (found.address, &found.needle.head);
    let etag = ETag(address, head.checksum);
    headers.insert(
        ETAG,
        match metadata::field(&head.metadata, tag::RECIPE) {
            None => values.of(format_args!("{etag}")),
            Some(recipe) => values.of(format_args!(
                "{}-{}\"",
                etag.to_string().trim_end_matches('"'),
                recipe.escape_ascii()
            )),
        },
    );
    if let Some(modified) = modified {
        let time = UNIX_EPOCH + Duration::from_millis(modified.min(Timestamp::now()).0);
        headers
            .insert(LAST_MODIFIED, values.of(format_args!("{}", httpdate::HttpDate::from(time))));
    }
    if is_public {
        headers.insert(
            SURROGATE_KEY,
            values.of(format_args!("{}-{}", address.volume, address.needle)),
        );
    }
    headers
}

pub fn add_content(headers: &mut HeaderMap, found: &Found) {
    let encoded = &found.needle.head.metadata;
    let value_of = |bytes: &[u8]| HeaderValue::from_maybe_shared(encoded.slice_ref(bytes)).ok();
    for (tag, field) in metadata::fields(encoded) {
        let header = match tag {
            tag::CONTENT_TYPE => Some(CONTENT_TYPE).zip(value_of(field)),
            tag::FILE_NAME => {
                Some((CONTENT_DISPOSITION, disposition(&String::from_utf8_lossy(field))))
            }
            tag::HEADER => metadata::split_header(field)
                .and_then(|(name, value)| HeaderName::from_bytes(name).ok().zip(value_of(value))),
            _ => None,
        };
        if let Some((name, value)) = header {
            headers.append(name, value);
        }
    }
    headers.insert(ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
    // An uploaded page or SVG must not run scripts on this origin.
    headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers.insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox") });
}

/// RFC 6266: the exact name, and a plain one for clients that know no better.
fn disposition(name: &str) -> HeaderValue {
    let plain =
        name.replace(|letter| !matches!(letter, ' '..='~') || "\"\\%/".contains(letter), "_");
    header_value(format!(
        "inline; filename=\"{plain}\"; filename*=UTF-8''{}",
        utf8_percent_encode(name, RESERVED)
    ))
}
