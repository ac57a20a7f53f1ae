//! The parameters that each operation takes, and the few others that can do no harm.

use super::operation::Operation;
use crate::s3::auth::{Caller, Manner, is_header_parameter, is_signature_parameter};
use crate::s3::error::{Code, Result};
use crate::s3::request::{Request, SUBRESOURCES};

/// These name operations of S3's, so they are refused even where an unknown name is passed over.
const NOT_BUILT: [&str; 25] = [
    "abac",
    "accelerate",
    "analytics",
    "annotation",
    "default-storage-class",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "logging",
    "metadataAnnotationTable",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "part",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "select",
    "session",
    "torrent",
    "website",
];
/// Those of some operations that could be mistaken for a way to defeat a cache.
const OF_OTHERS: [&str; 5] = ["format", "marker", "partNumber", "size", "versionId"];
/// Clients add these to reads of all kinds. They ask for nothing that an answer could lack.
const IDLE_IN_READS: [&str; 7] = [
    "allow-unordered",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "max-keys",
    "prefix",
    "withUpdatedAt",
];

fn parameters(operation: Operation) -> &'static [&'static str] {
    use Operation::*;
    match operation {
        ListBuckets => &["bucket-region", "continuation-token", "max-buckets", "prefix"],
        ListObjects => &["delimiter", "encoding-type", "list-type", "marker", "max-keys", "prefix"],
        ListObjectsV2 => &[
            "continuation-token",
            "delimiter",
            "encoding-type",
            "fetch-owner",
            "list-type",
            "max-keys",
            "prefix",
            "start-after",
        ],
        ListVersions => {
            &["delimiter", "encoding-type", "key-marker", "max-keys", "prefix", "version-id-marker"]
        }
        ListUploads => &[
            "delimiter",
            "encoding-type",
            "key-marker",
            "max-uploads",
            "prefix",
            "upload-id-marker",
        ],
        GetObject => &[
            "format",
            "partNumber",
            "response-cache-control",
            "response-content-disposition",
            "response-content-encoding",
            "response-content-language",
            "response-content-type",
            "response-expires",
            "size",
            "versionId",
        ],
        GetAttributes | DeleteObject | GetProperty(_) | PutProperty(_) | DeleteTags => {
            &["versionId"]
        }
        UploadPart | UploadPartCopy => &["partNumber"],
        ListParts => &["max-parts", "part-number-marker"],
        CreateBucket | HeadBucket | DeleteBucket | GetLocation | GetPolicyStatus
        | GetSetting(_) | PutSetting(_) | DeleteSetting(_) | DeleteObjects | PutObject
        | PostObject | CopyObject | CreateUpload | CompleteUpload | AbortUpload => &[],
    }
}

/// The parameter that chooses the operation, or an empty string.
pub fn subresource(request: &Request) -> Result<&'static str> {
    let mut chosen = "";
    for (name, _) in &request.query {
        if NOT_BUILT.contains(&&**name) {
            return Code::NotImplemented.fail(format!("?{name} is not supported"));
        }
        if let Some(known) = SUBRESOURCES.into_iter().find(|it| it == name) {
            Code::InvalidArgument.unless(chosen.is_empty(), "the query names two operations")?;
            chosen = known;
        }
    }
    Ok(chosen)
}

fn has_prefix(name: &str, prefix: &str) -> bool {
    name.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix))
}

/// Whether a read can pass over a parameter that is not its own, such as one that defeats a cache.
fn is_idle_in_read(name: &str, value: &str, caller: &Caller, operation: Operation) -> bool {
    if IDLE_IN_READS.contains(&name) {
        return true;
    }
    let is_marker =
        name.ends_with("marker") || ["continuation-token", "start-after"].contains(&name);
    if is_marker && value.is_empty() {
        return true;
    }
    if OF_OTHERS.contains(&name) || name.starts_with("response-") {
        return false;
    }
    // S3 names an operation with bare words, and a parameter with several.
    let could_be_operation =
        value.is_empty() && name.bytes().all(|it| it.is_ascii_alphabetic() || it == b'-');
    let could_be_parameter = name.starts_with(|it: char| it.is_ascii_alphabetic())
        && name.contains(|it: char| it == '-' || it.is_ascii_uppercase());
    // Pages, CDNs and apps add all sorts of things to a link.
    match (operation, caller.manner) {
        (Operation::GetObject, None) => true,
        (Operation::GetObject, Some(Manner::Query)) => caller.is_v2 || !could_be_operation,
        _ => !could_be_operation && !could_be_parameter,
    }
}

/// MinIO's clients sign the headers of an answer into the URL of an upload, whose answer has no body.
fn is_idle_in_upload(name: &str, operation: Operation) -> bool {
    matches!(operation, Operation::PutObject | Operation::UploadPart)
        && name.starts_with("response-")
}

pub fn check(request: &Request, caller: &Caller, operation: Operation) -> Result<()> {
    let is_presigned = caller.manner == Some(Manner::Query);
    let mut used: Vec<&str> = Vec::new();
    for (name, value) in &request.query {
        let name = name.as_str();
        let is_used = parameters(operation).contains(&name)
            || SUBRESOURCES.contains(&name)
            || is_presigned && (is_signature_parameter(name) || is_header_parameter(name));
        if is_used {
            if used.iter().any(|it| it.eq_ignore_ascii_case(name)) {
                return Code::InvalidArgument.fail(format!("the query has {name} twice"));
            }
            used.push(name);
            continue;
        }
        let is_idle = if has_prefix(name, "x-amz-") || has_prefix(name, "x-minio-") {
            false
        } else {
            // AWS leaves the names that start with `x-` to clients. SDKs send `x-id`.
            has_prefix(name, "x-")
                || is_idle_in_upload(name, operation)
                || request.method.is_safe() && is_idle_in_read(name, value, caller, operation)
        };
        if !is_idle {
            let code = if OF_OTHERS.contains(&name) {
                Code::InvalidArgument
            } else {
                Code::NotImplemented
            };
            return code.fail(format!("?{name} is not supported in this request"));
        }
    }
    let is_known_type = request.parameter("list-type").is_none_or(|it| ["1", "2"].contains(&it));
    Code::InvalidArgument.unless(is_known_type || !operation.is_listing(), "list-type is 1 or 2")
}
