//! The headers that each operation takes. Those of HTTP at large, which proxies and browsers add, are
//! left alone, except for the conditions and ranges of a write.

use http::HeaderName;

use super::operation::{Operation, Property, Setting};
use crate::s3::auth::Caller;
use crate::s3::error::{Code, Error, Result};
use crate::s3::request::Request;

/// One that ends in a hyphen stands for all that start so.
type Names = &'static [&'static str];

/// Signatures, and what SDKs and CDNs say of themselves. No bucket charges its readers.
const ANYWHERE: Names = &[
    "x-amz-content-sha256",
    "x-amz-date",
    "x-amz-api-version",
    "x-amz-cf-id",
    "x-amz-checksum-mode",
    "x-amz-expected-bucket-owner",
    "x-amz-request-payer",
    "x-amz-sdk-invocation-id",
    "x-amz-sdk-request",
    "x-amz-security-token",
    "x-amz-te",
    "x-amz-user-agent",
];
const FRAMING: Names =
    &["x-amz-decoded-content-length", "x-amz-sdk-checksum-algorithm", "x-amz-trailer"];
const CHECKSUM_KIND: Names = &["x-amz-checksum-algorithm", "x-amz-checksum-type"];
const CHECKSUM: Names = &[
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];
const ACL: Names = &[
    "x-amz-acl",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
];
const DESCRIPTION: Names = &["x-amz-meta-", "x-amz-storage-class", "x-amz-tagging"];
const NEW_OBJECT: Names = &[
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-website-redirect-location",
];
const CONDITIONS: Names = &["if-match", "if-none-match"];
const SOURCE: Names = &[
    "x-amz-copy-source",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-source-expected-bucket-owner",
];
const SOURCE_RANGE: Names = &["x-amz-copy-source-range"];
const DIRECTIVES: Names =
    &["x-amz-metadata-directive", "x-amz-object-annotation-directive", "x-amz-tagging-directive"];
const BYPASS: Names = &["x-amz-bypass-governance-retention"];
const NEW_BUCKET: Names = &[
    "x-amz-bucket-namespace",
    "x-amz-bucket-object-lock-enabled",
    "x-amz-object-ownership",
    // Making a bucket that one has already succeeds in any case.
    "x-minio-force-create",
];
const DELETE_CONDITIONS: Names =
    &["if-match", "x-amz-if-match-last-modified-time", "x-amz-if-match-size"];
const ATTRIBUTES: Names =
    &["x-amz-max-parts", "x-amz-object-attributes", "x-amz-part-number-marker"];
/// Programs set these on every request of a client. A read or a delete drops them.
const CLIENT_DEFAULTS: Names = &["x-amz-acl", "x-amz-meta-", "x-amz-storage-class"];
/// HTTP's own that limit what a write does.
const OF_WRITES: Names = &[
    "content-range",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "range",
];
/// The headers whose operations do not check their values.
const VALUES: [(&str, Names); 6] = [
    ("x-amz-bucket-namespace", &["global"]),
    ("x-amz-bucket-object-lock-enabled", &["true", "false"]),
    ("x-amz-bypass-governance-retention", &["true", "false"]),
    ("x-amz-checksum-type", &["COMPOSITE", "FULL_OBJECT"]),
    // No object has annotations, or is being restored.
    ("x-amz-object-annotation-directive", &["COPY", "EXCLUDE"]),
    ("x-amz-optional-object-attributes", &["RestoreStatus"]),
];
const EXTRACT: &str = "x-amz-meta-snowball-auto-extract";

fn taken_by(operation: Operation) -> &'static [Names] {
    use Operation::*;
    match operation {
        PutObject => &[FRAMING, CHECKSUM_KIND, CHECKSUM, DESCRIPTION, ACL, NEW_OBJECT, CONDITIONS],
        PostObject => &[CHECKSUM_KIND, CHECKSUM, DESCRIPTION, ACL, NEW_OBJECT, CONDITIONS],
        CopyObject => {
            &[FRAMING, CHECKSUM_KIND, DESCRIPTION, ACL, NEW_OBJECT, CONDITIONS, SOURCE, DIRECTIVES]
        }
        CreateUpload => &[FRAMING, CHECKSUM_KIND, DESCRIPTION, ACL, NEW_OBJECT, CONDITIONS],
        // These three may repeat what their upload was begun with, and check that they do.
        UploadPart => &[FRAMING, CHECKSUM_KIND, CHECKSUM, DESCRIPTION, ACL, CONDITIONS],
        UploadPartCopy => &[FRAMING, SOURCE, SOURCE_RANGE, DESCRIPTION, ACL, CONDITIONS],
        CompleteUpload => &[
            FRAMING,
            CHECKSUM_KIND,
            CHECKSUM,
            DESCRIPTION,
            ACL,
            CONDITIONS,
            &["x-amz-mp-object-size"],
        ],
        CreateBucket => &[FRAMING, CHECKSUM_KIND, CHECKSUM, ACL, NEW_BUCKET],
        PutSetting(Setting::Acl) | PutProperty(Property::Acl) => {
            &[FRAMING, CHECKSUM_KIND, CHECKSUM, ACL]
        }
        // There are no transitions, no owner can be locked out, and a lock needs no token.
        PutSetting(Setting::Lifecycle) => {
            &[FRAMING, CHECKSUM_KIND, CHECKSUM, &["x-amz-transition-default-minimum-object-size"]]
        }
        PutSetting(Setting::Policy) => {
            &[FRAMING, CHECKSUM_KIND, CHECKSUM, &["x-amz-confirm-remove-self-bucket-access"]]
        }
        PutSetting(Setting::ObjectLock) => {
            &[FRAMING, CHECKSUM_KIND, CHECKSUM, &["x-amz-bucket-object-lock-token"]]
        }
        PutProperty(Property::Retention) | DeleteObjects => {
            &[FRAMING, CHECKSUM_KIND, CHECKSUM, BYPASS]
        }
        PutSetting(_) | PutProperty(_) => &[FRAMING, CHECKSUM_KIND, CHECKSUM],
        DeleteObject => &[BYPASS, DELETE_CONDITIONS],
        GetAttributes => &[ATTRIBUTES],
        ListObjects | ListObjectsV2 | ListVersions => &[&["x-amz-optional-object-attributes"]],
        ListBuckets | HeadBucket | DeleteBucket | GetLocation | GetPolicyStatus | GetSetting(_)
        | DeleteSetting(_) | ListUploads | GetObject | GetProperty(_) | DeleteTags
        | AbortUpload | ListParts => &[],
    }
}

fn is_among(names: Names, name: &str) -> bool {
    names.iter().any(|it| if it.ends_with('-') { name.starts_with(it) } else { name == *it })
}

/// Whether it could change what the request means.
fn matters(request: &Request, name: &str) -> bool {
    if name.starts_with("x-amz-") {
        !is_among(ANYWHERE, name)
    } else if name.starts_with("x-minio-") {
        request.header(name) != Some("false")
    } else {
        !request.method.is_safe() && OF_WRITES.contains(&name)
    }
}

fn refusal(name: &str) -> Error {
    let built =
        [ACL, DESCRIPTION, NEW_OBJECT, SOURCE, SOURCE_RANGE, DIRECTIVES, &["content-range"]];
    if built.into_iter().any(|names| is_among(names, name)) {
        Code::InvalidArgument.because(format!("the header {name} does not go with this request"))
    } else {
        Code::NotImplemented.because(format!("the header {name} is not supported in this request"))
    }
}

fn check_value(request: &Request, caller: &Caller, name: &str) -> Result<()> {
    let value = || request.header(name).unwrap_or_default();
    // An import copies objects as they are, whatever their metadata once asked for.
    if name == EXTRACT && !value().eq_ignore_ascii_case("false") && !caller.is_vouched_for() {
        return Code::NotImplemented.fail(format!(
            "archives are not unpacked here, as {EXTRACT} asks; upload the files one by one"
        ));
    }
    match VALUES.into_iter().find(|it| it.0 == name) {
        Some((_, known)) if !known.iter().any(|it| it.eq_ignore_ascii_case(value())) => {
            Code::InvalidArgument.fail(format!("{name} can only be {}", known.join(" or ")))
        }
        _ => Ok(()),
    }
}

pub fn check(request: &mut Request, caller: &Caller, operation: Operation) -> Result<()> {
    let describes_nothing = request.method.is_safe()
        || request.method == http::Method::DELETE
        || operation == Operation::DeleteObjects;
    let mut idle: Vec<HeaderName> = Vec::new();
    for header in request.headers.keys().filter(|it| matters(request, it.as_str())) {
        let name = header.as_str();
        if taken_by(operation).iter().any(|names| is_among(names, name)) {
            check_value(request, caller, name)?;
        } else if describes_nothing && is_among(CLIENT_DEFAULTS, name) {
            idle.push(header.clone());
        } else {
            return Err(refusal(name));
        }
    }
    for name in idle {
        request.headers.remove(name);
    }
    Ok(())
}

/// What is to become of a form's file is said in its fields, which its policy covers.
pub fn check_envelope(request: &Request) -> Result<()> {
    let mut names = request.headers.keys().map(HeaderName::as_str);
    match names.find(|name| matters(request, name) && !is_among(CONDITIONS, name)) {
        Some(name) => Err(refusal(name)),
        None => Ok(()),
    }
}
