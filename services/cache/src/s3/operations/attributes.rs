//! What a request says of the object that it would write: its headers, tags, ACL and lock, and the
//! terms on which it may replace another.

use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::lifecycle::DAY_MILLISECONDS;
use hayloft_common::model::s3::{
    Bucket, Grant, Grantee, LockMode, ObjectInfo, ObjectRow, Ownership, Retention, Tags,
};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::Terms;

use crate::s3::access::acl;
use crate::s3::call::{Call, no_such_key};
use crate::s3::error::{Code, Result};
use crate::s3::request::{Request, decode_pairs};
use crate::s3::service::Service;
use crate::s3::text::parse_iso_date;
use crate::s3::xml::{Element, Xml};

const METADATA_BYTES_MAX: usize = 8 << 10;
/// Many clients refuse an answer with over a hundred.
const HEADERS_MAX: usize = 64;
pub const OBJECT_TAGS_MAX: usize = 10;
const KEPT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
    "x-amz-website-redirect-location",
];
/// Those that can be read at once. All are stored alike.
const STORAGE_CLASSES: [&str; 6] = [
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
];

/// `x-amz-meta-*` is stored as the native API's `x-meta-*`.
pub fn metadata(request: &Request) -> Result<Metadata> {
    let mut headers: Vec<(String, Vec<u8>)> = Vec::new();
    for name in request.headers.keys() {
        let stored = match name.as_str().strip_prefix("x-amz-meta-") {
            Some(own) => format!("x-meta-{own}"),
            None if KEPT_HEADERS.contains(&name.as_str()) => name.to_string(),
            None => continue,
        };
        let mut value = request
            .headers
            .get_all(name)
            .iter()
            .map(|it| it.as_bytes())
            .collect::<Vec<_>>()
            .join(&b',');
        if name == "content-encoding" {
            let codings =
                value.split(|&byte| byte == b',').filter(|it| it.trim_ascii() != b"aws-chunked");
            value = codings.collect::<Vec<_>>().join(&b',').trim_ascii().to_vec();
            if value.is_empty() {
                continue;
            }
        }
        headers.push((stored, value));
    }
    let content_type = request
        .header("content-type")
        .filter(|it| !it.is_empty())
        .unwrap_or("binary/octet-stream")
        .to_owned();
    let bytes = content_type.len()
        + headers.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
    Code::MetadataTooLarge.unless(
        bytes <= METADATA_BYTES_MAX && headers.len() <= HEADERS_MAX,
        "an object has up to 64 headers of its own, of 8 KiB in all",
    )?;
    Ok(Metadata { content_type, headers, ..Metadata::default() })
}

pub fn checked_tags(mut tags: Tags, count_max: usize) -> Result<Tags> {
    tags.sort();
    if tags.len() > count_max {
        return Code::InvalidTag.fail(format!("there can be {count_max} tags at most"));
    }
    let fits = |(key, value): &(String, String)| {
        (1..=128).contains(&key.chars().count()) && value.chars().count() <= 256
    };
    Code::InvalidTag.unless(
        tags.iter().all(fits),
        "a tag's key is 1 to 128 characters, and its value up to 256",
    )?;
    Code::InvalidTag.unless(tags.is_sorted_by(|a, b| a.0 < b.0), "two tags have the same key")?;
    Ok(tags)
}

pub fn tags_in_header(request: &Request) -> Result<Tags> {
    let pairs = decode_pairs(request.header("x-amz-tagging").unwrap_or_default())?;
    checked_tags(pairs, OBJECT_TAGS_MAX)
}

pub fn tags_in(parent: &Element, count_max: usize) -> Result<Tags> {
    let tag = |tag: &Element| {
        Ok((tag.required("Key")?.text.clone(), tag.required("Value")?.text.clone()))
    };
    checked_tags(parent.all("Tag").map(tag).collect::<Result<_>>()?, count_max)
}

pub fn tags_to_xml(tags: &Tags) -> Xml {
    let mut xml = Xml::new("Tagging");
    xml.nest("TagSet", |xml| {
        tags.iter().fold(xml, |xml, (key, value)| {
            xml.nest("Tag", |xml| xml.text("Key", key).text("Value", value))
        })
    });
    xml
}

pub fn lock_mode(name: &str) -> Option<LockMode> {
    [LockMode::Governance, LockMode::Compliance]
        .into_iter()
        .find(|&mode| lock_mode_name(mode) == name)
}

pub fn lock_mode_name(mode: LockMode) -> &'static str {
    match mode {
        LockMode::Governance => "GOVERNANCE",
        LockMode::Compliance => "COMPLIANCE",
    }
}

pub fn retention(mode: Option<&str>, until: Option<&str>, code: Code) -> Result<Option<Retention>> {
    if mode.is_none() && until.is_none() {
        return Ok(None);
    }
    let given = mode.and_then(lock_mode).zip(until.and_then(parse_iso_date));
    let (mode, until) = given.ok_or_else(|| code.because("a retention needs a mode, GOVERNANCE or COMPLIANCE, and a date such as 2030-01-01T00:00:00Z"))?;
    Code::InvalidArgument
        .unless(until > Timestamp::now(), "the date until which to retain it has passed")?;
    Ok(Some(Retention { mode, until }))
}

pub fn legal_hold(status: &str, code: Code) -> Result<bool> {
    code.unless(["ON", "OFF"].contains(&status), "a legal hold is ON or OFF")
        .map(|()| status == "ON")
}

pub fn require_lock(bucket: &Bucket) -> Result<()> {
    Code::InvalidRequest
        .unless(bucket.identity.lock.is_some(), "the bucket does not have object lock")
}

/// A version with no retention of its own gets the bucket's default, as of when it is stored.
pub fn with_default_retention(bucket: &Bucket, info: ObjectInfo) -> ObjectInfo {
    let default = bucket.identity.lock.and_then(|lock| lock.default).map(|it| {
        let days = u64::from(it.count) * if it.is_in_years { 1461 } else { 4 } / 4;
        Retention { mode: it.mode, until: Timestamp(Timestamp::now().0 + days * DAY_MILLISECONDS) }
    });
    ObjectInfo { retention: info.retention.or(default), ..info }
}

/// Checks an ACL against the bucket's settings and the users that there are. `None` is the default one.
pub async fn admit_acl(
    service: &Service,
    bucket: &Bucket,
    owner: &str,
    acl: Vec<Grant>,
) -> Result<Option<Vec<Grant>>> {
    if acl == [acl::full_control(owner)] {
        return Ok(None);
    }
    let is_blocked = acl::is_public(&acl)
        && bucket.settings.public_access_block.is_some_and(|it| it.blocks_acls);
    Code::AccessDenied.unless(!is_blocked, "the bucket blocks public ACLs")?;
    Code::AccessControlListNotSupported.unless(
        bucket.settings.ownership != Some(Ownership::BucketOwnerEnforced),
        "the bucket's ownership setting turns ACLs off",
    )?;
    for grant in &acl {
        if let Grantee::User(name) = &grant.grantee
            && name != owner
            && !service.catalog().has_user(name.clone()).await?
        {
            return Code::InvalidArgument.fail(format!("there is no user {name:?}"));
        }
    }
    Ok(Some(acl))
}

/// Authorises a write of a new object. It has `tags` unless the request gives its own.
pub async fn propose(call: Call<'_>, tags: Option<Tags>) -> Result<ObjectInfo> {
    let request = call.request;
    let bucket = call.bucket();
    let tags = match tags {
        Some(tags) => tags,
        None => tags_in_header(request)?,
    };
    let retention = retention(
        request.header("x-amz-object-lock-mode"),
        request.header("x-amz-object-lock-retain-until-date"),
        Code::InvalidArgument,
    )?;
    let hold = request
        .header("x-amz-object-lock-legal-hold")
        .map(|it| legal_hold(it, Code::InvalidArgument))
        .transpose()?;
    let mut info = ObjectInfo {
        tags,
        retention,
        has_legal_hold: hold == Some(true),
        access_as_of: bucket.rebuilds,
        ..ObjectInfo::default()
    };
    let asking = Call { proposed: Some(&info), ..call };
    let along = Call { comes_with_write: true, ..asking };
    asking.authorize("PutObject", None)?;
    for (action, _) in
        [("PutObjectRetention", retention.is_some()), ("PutObjectLegalHold", hold.is_some())]
            .into_iter()
            .filter(|it| it.1)
    {
        require_lock(bucket)?;
        asking.authorize(action, None)?;
    }
    if !info.tags.is_empty() {
        along.authorize("PutObjectTagging", None)?;
    }
    let is_handed_over = match bucket.settings.ownership {
        Some(Ownership::BucketOwnerEnforced) => true,
        Some(Ownership::BucketOwnerPreferred) => {
            request.header("x-amz-acl") == Some("bucket-owner-full-control")
        }
        _ => false,
    };
    // `root` writes as an administrator, and an anonymous writer could never read what it owned.
    // All of `photos` is its owner's, as it is to the native API.
    let writer = call.caller.user().filter(|user| {
        !is_handed_over && !bucket.is_photos() && *user != hayloft_common::model::s3::ROOT
    });
    let owner = writer.unwrap_or(&bucket.identity.owner);
    if let Some(acl) = acl::in_headers(request, owner, &bucket.identity.owner)? {
        let acl = Box::pin(admit_acl(call.service, bucket, owner, acl)).await?;
        let is_an_owner = |grant: &Grant| matches!(&grant.grantee, Grantee::User(name) if name == owner || *name == bucket.identity.owner);
        if !acl.iter().flatten().all(is_an_owner) {
            along.authorize("PutObjectAcl", None)?;
            for action in ["PutObject", "PutObjectAcl"] {
                asking.check_grants(action, None, acl.as_deref().unwrap_or_default(), owner)?;
            }
        }
        info.acl = acl;
    }

    info.owner = (owner != bucket.identity.owner).then(|| owner.into());
    Code::InvalidStorageClass.unless(
        request.header("x-amz-storage-class").is_none_or(|it| STORAGE_CLASSES.contains(&it)),
        "that storage class is not supported",
    )?;
    call.target()?.native_key()?;
    Ok(info)
}

/// With or without quotes, as clients send both.
pub fn names_etag(list: &str, etag: &str) -> bool {
    list.split(',')
        .map(str::trim)
        .any(|it| it == "*" || it.trim_start_matches("W/").trim_matches('"') == etag)
}

pub fn precondition_failed<T>(header: &str) -> Result<T> {
    Code::PreconditionFailed.fail(format!("the condition in {header} does not hold"))
}

/// Judges a write's conditions, and those that its upload began with, by the key's current version.
pub fn terms(call: Call<'_>, current: Option<&ObjectRow>) -> Result<Terms> {
    let begun_with = call.upload.into_iter().flat_map(|row| &row.headers);
    let own = ["if-match", "if-none-match"]
        .into_iter()
        .filter_map(|name| Some((name, call.request.header(name)?)));
    let etag = current.filter(|row| row.is_visible()).map(|row| &*row.info.digests.etag);
    let mut terms = Terms::Unconditional;
    for (name, list) in own.chain(begun_with.map(|(name, list)| (&**name, &**list))) {
        match (name, etag) {
            ("if-match", None) => return Err(no_such_key()),
            ("if-match", Some(etag)) if !names_etag(list, etag) => {
                return precondition_failed("If-Match");
            }
            ("if-none-match", Some(etag)) if names_etag(list, etag) => {
                return precondition_failed("If-None-Match");
            }
            ("if-match" | "if-none-match", _) => {
                terms = Terms::IfCurrent(current.map(|row| row.address));
            }
            _ => {}
        }
    }
    Ok(terms)
}
