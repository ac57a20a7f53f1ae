//! Finding what another server's bucket has beside the objects that are copied.

use anyhow::Result;
use reqwest::Method;
use reqwest::header::HeaderMap;
use serde::Deserialize;

use super::not_kept::NotKept;
use crate::commands::patience::patiently;
use crate::commands::s3_history::Kind;
use crate::commands::s3_server::{Object, S3Server, in_query, parse, status_of};

pub const ALWAYS: &str = "the objects' dates, owners, version ids and checksums other than the \
    ETag, and the other server's users and keys";

/// Each setting's query, what its document holds if it is set, and its name.
const SETTINGS: [(&str, &str, &str); 19] = [
    ("versioning", "<Status>", "versioning settings"),
    ("policy", "\"Statement\"", "bucket policies"),
    ("object-lock", "<ObjectLockEnabled>", "object lock settings"),
    ("lifecycle", "<Rule>", "lifecycle rules"),
    ("cors", "<CORSRule>", "CORS rules"),
    ("tagging", "<Tag>", "bucket tags"),
    ("encryption", "<Rule>", "encryption settings"),
    ("publicAccessBlock", ">true</", "blocks on public access"),
    ("ownershipControls", "<Rule>", "ownership controls"),
    ("website", "<WebsiteConfiguration", "website settings"),
    ("replication", "<Rule>", "replication rules"),
    ("notification", "<Event", "event notifications"),
    ("logging", "<LoggingEnabled>", "logging settings"),
    ("requestPayment", ">Requester<", "requester-pays settings"),
    ("accelerate", ">Enabled<", "acceleration settings"),
    ("inventory", "<InventoryConfiguration>", "inventory settings"),
    ("metrics", "<MetricsConfiguration>", "metrics settings"),
    ("analytics", "<AnalyticsConfiguration>", "analytics settings"),
    ("intelligent-tiering", "<IntelligentTieringConfiguration>", "tiering settings"),
];

/// Each header of an object, the value with which it says nothing, and its name.
const HEADERS: [(&str, &str, &str); 7] = [
    ("x-amz-object-lock-mode", "", "retention locks"),
    ("x-amz-object-lock-legal-hold", "OFF", "legal holds"),
    ("x-amz-object-lock-event-hold", "OFF", "event holds"),
    ("x-amz-server-side-encryption", "", "encryption of objects"),
    ("x-amz-storage-class", "STANDARD", "storage classes"),
    ("x-amz-website-redirect-location", "", "website redirects"),
    ("x-amz-missing-meta", "0", "metadata that no header can hold"),
];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Acl {
    #[serde(default)]
    owner: Party,
    #[serde(default)]
    access_control_list: Grants,
}

#[derive(Default, Deserialize)]
struct Grants {
    #[serde(rename = "Grant", default)]
    all: Vec<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Grant {
    grantee: Party,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Party {
    #[serde(rename = "ID")]
    id: String,
    #[serde(rename = "URI")]
    group: String,
    #[serde(rename = "EmailAddress")]
    email: String,
}

/// Whether it grants anything to any but its owner.
async fn has_acl(source: &S3Server, path: &str) -> Result<bool> {
    let acl: Acl = parse(source.get(&format!("{path}?acl")).await?).await?;
    let is_other = |Grant { grantee }: &Grant| {
        !grantee.group.is_empty()
            || !grantee.email.is_empty()
            || !grantee.id.is_empty() && grantee.id != acl.owner.id
    };
    Ok(acl.access_control_list.all.iter().any(is_other))
}

async fn has_sign(source: &S3Server, target: &str, sign: &str) -> Result<bool> {
    Ok(source.get(target).await?.text().await?.contains(sign))
}

/// What to list, if anything. A server that has no such thing, or no such feature, says so.
fn finding(kind: &str, is_there: Result<bool>) -> Option<String> {
    match is_there {
        Ok(is_there) => is_there.then(|| kind.to_owned()),
        Err(error) if matches!(status_of(&error), Some(400 | 404 | 405 | 501)) => None,
        Err(_) => Some(format!("any {kind}, which the other server would not show")),
    }
}

pub async fn of_bucket(
    source: &S3Server,
    bucket: &str,
    prefix: &str,
    is_wanted: impl Fn(&str) -> bool,
    not_kept: &mut NotKept,
) {
    let path = format!("/{}", in_query(bucket));
    let mut findings = vec![finding("bucket ACLs", has_acl(source, &path).await)];
    for (query, sign, kind) in SETTINGS {
        findings.push(finding(kind, has_sign(source, &format!("{path}?{query}"), sign).await));
    }
    let name = |key: &str| format!("s3://{bucket}/{key}");
    let versions = source.each_version(bucket, prefix, |kind, entry| match kind {
        _ if !is_wanted(&entry.key) => {}
        Kind::DeleteMarker => not_kept.add("delete markers", name(&entry.key)),
        _ if !entry.is_latest => {
            not_kept.add("old versions", format!("{}, version {}", name(&entry.key), entry.id))
        }
        _ => {}
    });
    findings.push(finding("old versions", versions.await.map(|()| false)));
    let uploads = source.each_upload(bucket, prefix, |entry| {
        if is_wanted(&entry.key) {
            not_kept.add("unfinished uploads", name(&entry.key));
        }
    });
    findings.push(finding("unfinished uploads", uploads.await.map(|()| false)));
    for kind in findings.into_iter().flatten() {
        not_kept.add(&kind, name(""));
    }
}

/// The kinds of thing that it has and its copy lacks.
pub async fn of_object(source: &S3Server, bucket: &str, object: &Object) -> Vec<String> {
    let Ok(path) = S3Server::path(bucket, &object.key) else { return Vec::new() };
    let head = patiently(async || source.send(Method::HEAD, &path, HeaderMap::new(), None).await);
    let (head, has_acl) = tokio::join!(head, patiently(async || has_acl(source, &path).await));
    let mut kinds = Vec::from_iter(finding("object ACLs", has_acl));
    match head {
        Ok(head) => {
            // Tags are copied where a server says that there are any, and not every one does.
            if !head.headers().contains_key("x-amz-tagging-count") {
                let target = format!("{path}?tagging");
                let has_tags = patiently(async || has_sign(source, &target, "<Tag>").await);
                kinds.extend(finding("object tags", has_tags.await));
            }
            for (header, plain, kind) in HEADERS {
                if head.headers().get(header).is_some_and(|value| value != plain) {
                    kinds.push(kind.to_owned());
                }
            }
        }
        Err(error) => kinds.extend(finding("locks", Err(error))),
    }
    if object.etag.contains('-') {
        kinds.push(
            "ETags that are no MD5, though each stays as the metadata imported-etag".to_owned(),
        );
    }
    kinds
}
