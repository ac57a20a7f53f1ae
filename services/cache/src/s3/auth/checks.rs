//! What both versions of the signature check, and how they explain a failure.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use hayloft_common::model::units::Timestamp;

use crate::s3::error::{Code, Error, Result};
use crate::s3::text::iso_date;

const SKEW_MILLISECONDS_MAX: u64 = 15 * 60_000;

/// Where a signature is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    Header,
    Query,
    Form,
}

pub const V4_PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];
pub const V2_PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Signature", "Expires"];
/// Those of HTTP's own headers that a presigned URL's query, or a form, can carry.
pub const CARRIED_HEADERS: [&str; 8] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "if-match",
    "if-none-match",
];

pub fn is_signature_parameter(name: &str) -> bool {
    V4_PARAMETERS.contains(&name) || V2_PARAMETERS.contains(&name)
}

/// Whether, in a presigned URL, it stands for the header of that name.
pub fn is_header_parameter(name: &str) -> bool {
    let is_amazons = name.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("x-amz-"));
    is_amazons && !V4_PARAMETERS.contains(&name)
        || CARRIED_HEADERS.iter().any(|it| it.eq_ignore_ascii_case(name))
}

pub fn is_same(expected: &str, given: &str) -> bool {
    verify_slices_are_equal(expected.as_bytes(), given.as_bytes()).is_ok()
}

pub fn check_skew(signed: Timestamp, now: Timestamp) -> Result<()> {
    if signed.0.abs_diff(now.0) <= SKEW_MILLISECONDS_MAX {
        return Ok(());
    }
    Code::RequestTimeTooSkewed.fail(format!(
        "it was signed at {} and this server's clock says {}; one of the two clocks is wrong",
        iso_date(signed),
        iso_date(now)
    ))
}

pub fn check_unexpired(expires: Timestamp, now: Timestamp) -> Result<()> {
    if now <= expires {
        return Ok(());
    }
    Code::AccessDenied.fail(format!(
        "Request has expired: it did so at {}, and this server's clock says {}",
        iso_date(expires),
        iso_date(now)
    ))
}

pub fn no_date() -> Error {
    Code::AccessDenied.because("a signed request needs a valid x-amz-date or Date header")
}

pub fn mismatch(signed_text: &[u8]) -> Error {
    Code::SignatureDoesNotMatch.because(format!(
        "the access key is known and the clock is right, so either the secret key is wrong or the request was changed after it was signed, as a proxy may do to its Host or path. The server signed this:\n{}",
        String::from_utf8_lossy(&signed_text[..signed_text.len().min(4096)])
    ))
}
