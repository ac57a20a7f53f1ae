//! The headers that describe a photo to its reader.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::{self, tag};
use hayloft_common::model::needle::ETag;
use hayloft_common::model::units::Timestamp;
use http::header::CACHE_CONTROL;
use http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, LAST_MODIFIED,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::objects::{CACHING_HEADERS, Found};
use crate::web::disposition::with_file_name;
use crate::web::headers::header_value;

const SURROGATE_KEY: HeaderName = HeaderName::from_static("surrogate-key");

pub fn public_caching(max_age: Duration, is_immutable: bool) -> HeaderValue {
    header_value(format!(
        "public, max-age={}{}",
        max_age.as_secs(),
        if is_immutable { ", immutable" } else { "" }
    ))
}

/// Those that a 304 has too. Every spelling and size of an address has one `Surrogate-Key`, which
/// is how its ETag starts. They are written once, into one allocation.
pub fn validators(found: &Found, modified: Option<Timestamp>, is_public: bool) -> HeaderMap {
    let head = &found.needle.head;
    let mut text = String::with_capacity(96);
    let _ = write!(text, "{}", ETag(found.address, head.checksum));
    let key_end = text.bytes().rposition(|byte| byte == b'-').unwrap_or(1);
    if let Some(recipe) = metadata::field(&head.metadata, tag::RECIPE) {
        text.pop();
        let _ = write!(text, "-{}\"", recipe.escape_ascii());
    }
    let etag_end = text.len();
    if let Some(modified) = modified {
        let time = UNIX_EPOCH + Duration::from_millis(modified.min(Timestamp::now()).0);
        let _ = write!(text, "{}", httpdate::HttpDate::from(time));
    }

    let text = Bytes::from(text);
    let mut headers = HeaderMap::with_capacity(12);
    let value = |part| {
        HeaderValue::from_maybe_shared(text.slice(part)).unwrap_or(HeaderValue::from_static(""))
    };
    headers.insert(ETAG, value(0..etag_end));
    if modified.is_some() {
        headers.insert(LAST_MODIFIED, value(etag_end..text.len()));
    }
    if is_public {
        headers.insert(SURROGATE_KEY, value(1..key_end));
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
                let value = with_file_name("inline", &String::from_utf8_lossy(field));
                Some((CONTENT_DISPOSITION, header_value(value)))
            }
            tag::HEADER => metadata::split_header(field)
                .filter(|(name, _)| !CACHING_HEADERS.iter().any(|it| it.as_bytes() == *name))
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

/// It keeps the name that it was uploaded with, or else takes that of its key. A CDN that ignores
/// queries would give this answer to everyone, so none may keep it.
pub fn as_attachment(headers: &mut HeaderMap, key: Option<Key>) {
    let held = headers.get(CONTENT_DISPOSITION).and_then(|it| it.to_str().ok()?.split_once(';'));
    let of_key = || {
        key.map(|key| {
            with_file_name("attachment", key.as_str().rsplit('/').next().unwrap_or_default())
        })
    };
    let value = held
        .map(|(_, name)| format!("attachment;{name}"))
        .or_else(of_key)
        .unwrap_or("attachment".into());
    headers.insert(CONTENT_DISPOSITION, header_value(value));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
}
