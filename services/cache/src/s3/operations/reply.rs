//! The headers that several operations answer with.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::key::RESERVED;
use hayloft_common::model::s3::{ObjectChecksum, ObjectInfo, ObjectRow, Versioning, lifecycle};
use http::header::ETAG;
use http::{HeaderMap, HeaderName, StatusCode};
use percent_encoding::utf8_percent_encode;

use crate::s3::auth::Manner;
use crate::s3::body::checksum::{checksum_type, names};
use crate::s3::call::Call;
use crate::s3::text::http_date;
use crate::s3::xml::Xml;
use crate::web::headers::header_value;

pub fn no_content() -> Response {
    StatusCode::NO_CONTENT.into_response()
}

pub fn quoted(etag: &str) -> String {
    ["\"", etag, "\""].concat()
}

pub fn set(headers: &mut HeaderMap, name: &'static str, value: impl ToString) {
    headers.insert(HeaderName::from_static(name), header_value(value.to_string()));
}

pub fn add_version(headers: &mut HeaderMap, call: Call<'_>, info: &ObjectInfo) {
    if call.bucket().identity.versioning != Versioning::Off {
        set(headers, "x-amz-version-id", info.version_id());
    }
}

pub fn add_checksum(headers: &mut HeaderMap, checksum: Option<&ObjectChecksum>) {
    if let Some(checksum) = checksum {
        set(headers, names(checksum.algorithm).header, &checksum.value);
        set(headers, "x-amz-checksum-type", checksum_type(checksum));
    }
}

pub fn write_checksum<'a>(xml: &'a mut Xml, checksum: Option<&ObjectChecksum>) -> &'a mut Xml {
    checksum.into_iter().fold(xml, |xml, it| xml.text(names(it.algorithm).element, &it.value))
}

/// When a lifecycle rule will expire a current version.
pub fn add_expiry(headers: &mut HeaderMap, call: Call<'_>, row: &ObjectRow) {
    let rules = call.bucket().settings.lifecycle.as_ref().zip(call.key);
    if let Some((at, rule)) =
        rules.and_then(|(it, key)| lifecycle::expiry(&it.rules, key.as_str(), row))
    {
        set(
            headers,
            "x-amz-expiration",
            format!(
                "expiry-date=\"{}\", rule-id=\"{}\"",
                http_date(at),
                utf8_percent_encode(&rule.id, RESERVED)
            ),
        );
    }
}

/// These URLs outlive any policy, so only the bucket's owner gets them, and not through a URL that it
/// has presigned for someone else.
pub fn add_address(headers: &mut HeaderMap, call: Call<'_>, row: &ObjectRow) {
    let is_owner = call
        .caller
        .key
        .as_ref()
        .is_some_and(|key| key.user == call.bucket().identity.owner && !key.is_read_only);
    if !is_owner || call.caller.manner != Some(Manner::Header) {
        return;
    }
    // So that no shared cache hands them to someone else.
    set(headers, "vary", "Authorization");
    set(headers, "x-hayloft-address", row.address.path());
    if let Some((cookie, key)) =
        row.cookie.and_then(|cookie| Some((cookie, call.target().ok()?.native_key().ok()??)))
    {
        set(headers, "x-hayloft-url", key.url(cookie));
    }
}

/// For an object that has just been written.
pub fn written(call: Call<'_>, row: &ObjectRow) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    headers.insert(ETAG, header_value(quoted(&row.info.digests.etag)));
    if row.info.is_versioned {
        add_version(&mut headers, call, &row.info);
    }
    add_expiry(&mut headers, call, row);
    add_address(&mut headers, call, row);
    headers
}
