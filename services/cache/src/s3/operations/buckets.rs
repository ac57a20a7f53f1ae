//! Making, finding, listing and deleting buckets.

use axum::response::Response;
use hayloft_common::model::ids::{BucketId, Sequence, random_u64};
use hayloft_common::model::s3::{
    Bucket, Identity, ObjectLock, Ownership, ROOT, Versioning, check_bucket_name,
};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{BucketRef, Refusal, Stop};

use super::reply::{no_content, set};
use super::{attributes, settings};
use crate::s3::access::{Action, acl, is_within_key};
use crate::s3::auth::Caller;
use crate::s3::body::{Body, Claims};
use crate::s3::call::{Call, SETTINGS_BYTES_MAX, denial};
use crate::s3::error::{Code, Result};
use crate::s3::request::Request;
use crate::s3::schemas;
use crate::s3::service::Service;
use crate::s3::text::modified_date;
use crate::s3::xml::Xml;

pub async fn list(service: &Service, request: &Request, caller: &Caller) -> Result<Response> {
    let action = Action("ListAllMyBuckets");
    let key = caller.key.as_deref().ok_or_else(|| denial(action))?;
    let prefix = request.parameter("prefix");
    let after = request.parameter("continuation-token").unwrap_or_default();
    let limit = request.number("max-buckets")?.unwrap_or(usize::MAX).max(1);
    let mut buckets = service.catalog().buckets(()).await?;
    buckets.push(Bucket::photos().identity);
    let is_theirs = |it: &Identity| {
        (key.user == ROOT || it.owner == key.user) && is_within_key(key, action, &it.name)
    };
    buckets.retain(|it| {
        is_theirs(it) && it.name.starts_with(prefix.unwrap_or_default()) && *it.name > *after
    });
    if request.parameter("bucket-region").is_some_and(|it| it != service.config.region) {
        buckets.clear();
    }
    buckets.sort_by(|a, b| a.name.cmp(&b.name));
    let page = &buckets[..buckets.len().min(limit)];
    let mut xml = Xml::new("ListAllMyBucketsResult");
    xml.user("Owner", &key.user).nest("Buckets", |xml| {
        page.iter().fold(xml, |xml, it| {
            xml.nest("Bucket", |xml| {
                xml.text("Name", &it.name).text("CreationDate", modified_date(it.created))
            })
        })
    });
    xml.maybe(
        "ContinuationToken",
        page.last().filter(|_| page.len() < buckets.len()).map(|it| &it.name),
    )
    .maybe("Prefix", prefix);
    Ok(xml.into_response())
}

pub async fn create(
    service: &Service,
    request: &Request,
    caller: &Caller,
    name: &str,
    body: &mut Body,
) -> Result<Response> {
    let action = Action("CreateBucket");
    let owner = &caller
        .key
        .as_deref()
        .filter(|key| is_within_key(key, action, name))
        .ok_or_else(|| denial(action))?
        .user;
    request.check_owner("x-amz-expected-bucket-owner", owner)?;
    check_bucket_name(name).map_err(|fault| Code::InvalidBucketName.because(fault.detail))?;
    let lock = request.is_true("x-amz-bucket-object-lock-enabled").then(ObjectLock::default);
    let versioning = if lock.is_some() { Versioning::Enabled } else { Versioning::Off };
    let identity = Identity {
        id: BucketId(random_u64().max(1)),
        name: name.into(),
        owner: owner.clone(),
        created: Timestamp::now(),
        sequence: Sequence(0),
        versioning,
        lock,
    };
    let mut bucket = Bucket::new(identity, None);
    let document = body
        .document(&service.objects, Claims::of(request, caller.manner)?, SETTINGS_BYTES_MAX)
        .await?;
    if !document.is_empty() {
        let root = body.tree(&service.objects, document, schemas::NEW_BUCKET).await?;
        if let Some(tags) = root.child("Tags") {
            bucket.settings.tags = attributes::tags_in(tags, settings::BUCKET_TAGS_MAX)?;
        }
    }
    if let Some(acl) = acl::in_headers(request, owner, owner)? {
        bucket.settings.acl = attributes::admit_acl(service, &bucket, owner, acl).await?;
    }
    bucket.settings.ownership = request
        .header("x-amz-object-ownership")
        .map(|name| settings::ownership(name, Code::InvalidArgument))
        .transpose()?;
    let is_at_odds = bucket.settings.acl.is_some()
        && bucket.settings.ownership == Some(Ownership::BucketOwnerEnforced);
    Code::InvalidBucketAclWithObjectOwnership
        .unless(!is_at_odds, "BucketOwnerEnforced turns ACLs off, so the bucket cannot have one")?;

    let existing = || service.catalog().bucket(BucketRef::Name(name.into()));
    let held = match existing().await? {
        Some(held) => Some(held),
        None => match service.objects.buckets.save(None, bucket.clone()).await {
            Err(Stop::Refused(Refusal::BucketExists)) => {
                Some(existing().await?.ok_or(Refusal::BucketChanged)?)
            }
            saved => saved.map(|_| None)?,
        },
    };
    service.forget_bucket(name);
    if let Some(held) = held {
        Code::BucketAlreadyExists
            .unless(held.identity.owner == *owner, "another user has a bucket of that name")?;
        // As in AWS's first region a repeat succeeds, but it must not seem to have set what it has not.
        let is_same = held.settings.acl == bucket.settings.acl
            && (bucket.settings.tags.is_empty() || held.settings.tags == bucket.settings.tags)
            && (lock.is_none() || held.identity.lock.is_some())
            && bucket.settings.ownership.is_none_or(|it| held.settings.ownership == Some(it));
        Code::BucketAlreadyOwnedByYou
            .unless(is_same, "you have a bucket of that name already, with other settings")?;
    }
    let mut response = Response::default();
    set(response.headers_mut(), "location", format_args!("/{name}"));
    Ok(response)
}

pub fn head(call: Call<'_>) -> Result<Response> {
    call.authorize("ListBucket", None)?;
    let mut response = Response::default();
    set(response.headers_mut(), "x-amz-bucket-region", &call.service.config.region);
    Ok(response)
}

pub async fn delete(call: Call<'_>) -> Result<Response> {
    call.authorize("DeleteBucket", None)?;
    Code::InvalidBucketState.unless(
        !call.bucket().is_photos(),
        "the bucket photos holds the native keys, and cannot be deleted",
    )?;
    let outcome = call.objects().buckets.delete(call.bucket()).await;
    call.service.forget_bucket(&call.bucket().identity.name);
    Ok(outcome.map(|()| no_content())?)
}
