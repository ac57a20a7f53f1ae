//! What can be changed of a stored version: its ACL, tags, retention and legal hold.

use axum::response::Response;
use hayloft_common::model::s3::{Grant, ObjectInfo, ObjectRow, Ownership, ROOT};

use super::attributes::{self, OBJECT_TAGS_MAX, lock_mode_name, require_lock};
use super::reply::{self, no_content};
use crate::s3::access::acl;
use crate::s3::body::Body;
use crate::s3::call::{Call, SETTINGS_BYTES_MAX};
use crate::s3::error::{Code, Result};
use crate::s3::route::{Operation, Property};
use crate::s3::schemas;
use crate::s3::text::iso_date;
use crate::s3::xml::Xml;

fn about(call: Call<'_>, info: &ObjectInfo, mut response: Response) -> Response {
    reply::add_version(response.headers_mut(), call, info);
    response
}

pub async fn get(call: Call<'_>, property: Property) -> Result<Response> {
    let action = match property {
        Property::Acl => call.by_version(["GetObjectAcl", "GetObjectVersionAcl"]),
        Property::Tags => call.by_version(["GetObjectTagging", "GetObjectVersionTagging"]),
        Property::Retention => "GetObjectRetention",
        Property::LegalHold => "GetObjectLegalHold",
    };
    let bucket = call.bucket();
    let info = call.find(action).await?.row.info;
    let xml = match property {
        Property::Acl => {
            let (owner, acl) = info.access(bucket);
            acl::to_xml(owner, acl)
        }
        Property::Tags => attributes::tags_to_xml(&info.tags),
        Property::Retention => {
            require_lock(bucket)?;
            let retention = info.retention.ok_or_else(|| {
                Code::NoSuchObjectLockConfiguration.because("this version has no retention")
            })?;
            let mut xml = Xml::new("Retention");
            xml.text("Mode", lock_mode_name(retention.mode))
                .text("RetainUntilDate", iso_date(retention.until));
            xml
        }
        Property::LegalHold => {
            require_lock(bucket)?;
            let mut xml = Xml::new("LegalHold");
            xml.text("Status", if info.is_on_hold(bucket) { "ON" } else { "OFF" });
            xml
        }
    };
    Ok(about(call, &info, xml.into_response()))
}

async fn update(
    call: Call<'_>,
    before: ObjectRow,
    after: ObjectInfo,
    response: Response,
) -> Result<Response> {
    let response = about(call, &after, response);
    call.objects()
        .versions
        .update(call.target()?, before, after, call.bypasses_governance())
        .await?;
    Ok(response)
}

/// The ACL in the headers or in the body of a PutBucketAcl or PutObjectAcl.
pub async fn given_acl(call: Call<'_>, body: &mut Body, owner: &str) -> Result<Option<Vec<Grant>>> {
    let bucket = call.bucket();
    let document = call.document(body, SETTINGS_BYTES_MAX).await?;
    let acl = match acl::in_headers(call.request, owner, &bucket.identity.owner)? {
        Some(_) if !document.is_empty() => {
            return Code::InvalidRequest
                .fail("an ACL is in the headers or in the body, and not in both");
        }
        Some(acl) => acl,
        None => acl::parse(&document, owner)?,
    };
    Code::AccessControlListNotSupported.unless(
        bucket.settings.ownership != Some(Ownership::BucketOwnerEnforced),
        "the bucket's ownership setting turns ACLs off",
    )?;
    attributes::admit_acl(call.service, bucket, owner, acl).await
}

pub async fn put_acl(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let bucket = call.bucket();
    let action = call.by_version(["PutObjectAcl", "PutObjectVersionAcl"]);
    let row = call.find(action).await?.row;
    let owner = row.info.access(bucket).0;
    let acl = given_acl(call, body, owner).await?;
    call.check_grants(action, Some(&row.info), acl.as_deref().unwrap_or_default(), owner)?;
    let after = ObjectInfo {
        acl,
        owner: (owner != bucket.identity.owner).then(|| owner.into()),
        access_as_of: bucket.rebuilds,
        ..row.info.clone()
    };
    update(call, row, after, Response::default()).await
}

pub async fn set_tags(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let (actions, tags, response) = if call.operation == Operation::DeleteTags {
        (["DeleteObjectTagging", "DeleteObjectVersionTagging"], Vec::new(), no_content())
    } else {
        let actions = ["PutObjectTagging", "PutObjectVersionTagging"];
        call.authorize_reading_body(&[call.by_version(actions)])?;
        (
            actions,
            attributes::tags_in(
                call.xml(body, schemas::TAGGING).await?.required("TagSet")?,
                OBJECT_TAGS_MAX,
            )?,
            Response::default(),
        )
    };
    let proposed = ObjectInfo { tags, ..ObjectInfo::default() };
    let row = Call { proposed: Some(&proposed), ..call }.find(call.by_version(actions)).await?.row;
    update(call, row.clone(), ObjectInfo { tags: proposed.tags, ..row.info }, response).await
}

pub async fn put_retention(call: Call<'_>, body: &mut Body) -> Result<Response> {
    call.authorize_reading_body(&["PutObjectRetention"])?;
    require_lock(call.bucket())?;
    let root = call.xml(body, schemas::RETENTION).await?;
    let proposed = ObjectInfo {
        retention: attributes::retention(
            root.text("Mode"),
            root.text("RetainUntilDate"),
            Code::MalformedXML,
        )?,
        ..ObjectInfo::default()
    };
    let row = Call { proposed: Some(&proposed), ..call }.find("PutObjectRetention").await?.row;
    update(
        call,
        row.clone(),
        ObjectInfo { retention: proposed.retention, ..row.info },
        Response::default(),
    )
    .await
}

pub async fn put_legal_hold(call: Call<'_>, body: &mut Body) -> Result<Response> {
    call.authorize_reading_body(&["PutObjectLegalHold"])?;
    require_lock(call.bucket())?;
    let has_legal_hold = attributes::legal_hold(
        &call.xml(body, schemas::LEGAL_HOLD).await?.required("Status")?.text,
        Code::MalformedXML,
    )?;
    let row =
        Call { proposed: Some(&ObjectInfo { has_legal_hold, ..ObjectInfo::default() }), ..call }
            .find("PutObjectLegalHold")
            .await?
            .row;
    let mut after = ObjectInfo { has_legal_hold, ..row.info.clone() };
    if !has_legal_hold && row.info.is_held_by_rebuild(call.bucket()) {
        Code::AccessDenied.unless(
            call.caller.user() == Some(ROOT),
            "this version has been held since the catalog was rebuilt, and only root can lift that",
        )?;
        after.lock_as_of = call.bucket().rebuilds;
    }
    update(call, row, after, Response::default()).await
}
