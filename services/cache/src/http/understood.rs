//! Refuses a change whose headers ask for something that its handler would not do.
//!
//! The table of routes does the same for parameters. Headers that ask for nothing, of which proxies and
//! browsers add many, are passed over.

use hayloft_common::model::fault::Fault;
use http::header::{IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE, TRANSFER_ENCODING};
use http::{HeaderMap, Method, Request};

use super::api::{BY_ADDRESS, BY_KEY};
use crate::objects::Tags;
use crate::web::headers::{date, tags};

pub const METHOD_OVERRIDE: &str = "x-http-method-override";

/// The conditions that a route honours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Honoured {
    All,
    /// `If-None-Match: *`.
    OnlyIfFree,
    None,
}

/// For any request that is not one of tus.
pub fn check<B>(request: &Request<B>) -> Result<(), Fault> {
    let method = request.method();
    let path = request.uri().path();
    let headers = request.headers();
    // Signing changes nothing, and S3's requests have rules of their own.
    if method.is_safe() || path.starts_with("/sign/") || path.starts_with("/internal/") {
        return Ok(());
    }
    check_unambiguous(headers)?;
    let mut has_condition = false;
    for (name, value) in headers {
        let cure = match name.as_str() {
            "upload-offset" | "upload-length" | "upload-defer-length" | "upload-concat" => {
                "a resumable upload goes to /tus or a signed URL, with Tus-Resumable"
            }
            "range" | "content-range" => "a photo is stored and deleted whole",
            "x-amz-copy-source" => "only S3 copies",
            METHOD_OVERRIDE | "x-http-method" | "x-method-override" if value != method.as_str() => {
                "send the method itself"
            }
            name => {
                has_condition |= name.starts_with("if-");
                continue;
            }
        };
        return Err(Fault::bad_request(format!("this request does not take {name}; {cure}")));
    }
    if !has_condition {
        return Ok(());
    }
    let honoured = match *method {
        Method::PUT | Method::DELETE if path.starts_with(BY_KEY) => Honoured::All,
        Method::DELETE if path.starts_with(BY_ADDRESS) => Honoured::All,
        _ if path == "/batch" => Honoured::None,
        _ => Honoured::OnlyIfFree,
    };
    check_conditions(headers, honoured)
}

/// Of two lines that differ, a proxy may go by one and a handler by the other.
pub fn check_unambiguous(headers: &HeaderMap) -> Result<(), Fault> {
    if headers
        .get_all(TRANSFER_ENCODING)
        .iter()
        .any(|it| !it.as_bytes().eq_ignore_ascii_case(b"chunked"))
    {
        return Err(Fault::bad_request("the only Transfer-Encoding that is understood is chunked"));
    }
    if headers.len() == headers.keys_len() {
        return Ok(());
    }
    let takes_one = |name: &str| match name {
        "authorization" | "content-type" | "content-disposition" | "if-unmodified-since" => true,
        "tus-resumable" | METHOD_OVERRIDE => true,
        "upload-checksum" => false,
        name => name.starts_with("upload-"),
    };
    for (name, value) in headers {
        if takes_one(name.as_str()) && headers.get(name) != Some(value) {
            return Err(Fault::bad_request(format!("the header {name} is given twice")));
        }
    }
    Ok(())
}

/// A condition that was passed over would let through the very change that it was to prevent.
pub fn check_conditions(headers: &HeaderMap, honoured: Honoured) -> Result<(), Fault> {
    let if_none_match = tags(headers, IF_NONE_MATCH);
    let has_date = headers.contains_key(IF_UNMODIFIED_SINCE);
    let names_a_photo = headers.contains_key(IF_MATCH)
        || has_date
        || matches!(if_none_match, Some(Tags::Listed(_)));
    let is_tag = |tag: &String| {
        let tag = tag.strip_prefix("W/").unwrap_or(tag);
        tag.is_empty() || tag.starts_with('"') || tag.ends_with('"')
    };
    let detail = match (honoured, &if_none_match) {
        (Honoured::None, _) if names_a_photo || if_none_match.is_some() => {
            "this request takes no condition; a PUT by key does"
        }
        (Honoured::OnlyIfFree, _) if names_a_photo => {
            "the only condition that this request takes is If-None-Match: *"
        }
        (_, Some(Tags::Listed(listed))) if !listed.iter().all(is_tag) => {
            "If-None-Match is one *, or ETags in quotes"
        }
        _ if has_date && date(headers, IF_UNMODIFIED_SINCE).is_none() => {
            "If-Unmodified-Since is a date such as Sun, 06 Nov 1994 08:49:37 GMT"
        }
        _ => return Ok(()),
    };
    Err(Fault::bad_request(detail))
}
