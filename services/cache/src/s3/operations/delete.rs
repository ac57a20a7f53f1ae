//! DeleteObject and DeleteObjects.

use axum::response::Response;
use futures_util::StreamExt;
use hayloft_common::model::s3::{ObjectInfo, ObjectRow, VersionId, Versioning};
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::buckets::Terms;

use super::attributes::{names_etag, precondition_failed};
use super::reply::{no_content, set};
use crate::objects::RACES_MAX;
use crate::s3::access::Action;
use crate::s3::body::Body;
use crate::s3::call::{Call, denial};
use crate::s3::error::{Code, Error, Result};
use crate::s3::request::{object_key, version_id};
use crate::s3::schemas;
use crate::s3::text::{parse_http_date, parse_iso_date};
use crate::s3::xml::{Element, Xml};

const KEYS_MAX: usize = 1000;
const AT_ONCE: usize = 64;

/// The ETag, the time of writing and the size that the object must have.
type Conditions<'a> = [Option<&'a str>; 3];

fn check([etag, modified, size]: Conditions<'_>, row: &ObjectRow) -> Result<()> {
    let seconds =
        |text| parse_http_date(text).or_else(|| parse_iso_date(text)).map(|it| it.0 / 1000);
    let holds = etag.is_none_or(|list| names_etag(list, &row.info.digests.etag))
        && modified.is_none_or(|text| seconds(text) == Some(row.created.0 / 1000))
        && size.is_none_or(|text| text.parse() == Ok(row.bytes));
    if holds { Ok(()) } else { precondition_failed("the delete") }
}

/// By AWS's reference, a denial of `DeleteObject` stops every delete, and one of `DeleteObjectVersion`
/// also stops a delete that would remove an object which has no version id.
async fn authorize(call: Call<'_>) -> Result<()> {
    const PLAIN: &str = "DeleteObject";
    const OF_VERSION: &str = "DeleteObjectVersion";
    call.authorize(call.by_version([PLAIN, OF_VERSION]), None)?;
    let other = call.by_version([OF_VERSION, PLAIN]);
    let versioning = call.bucket().identity.versioning;
    let only_hides = call.version.is_none() && versioning == Versioning::Enabled;
    if only_hides || !call.is_denied(other, None) {
        return Ok(());
    }
    if call.version.is_none() && versioning == Versioning::Suspended {
        let null = call.objects().versions.find(call.target()?, Some(VersionId::Null)).await?;
        if null.is_none_or(|it| it.row.info.is_delete_marker) {
            return Ok(());
        }
    }
    Err(denial(Action(other)))
}

/// Returns the delete marker that it has made or removed, if any.
async fn delete(call: Call<'_>, conditions: Conditions<'_>) -> Result<Option<VersionId>> {
    let versions = &call.objects().versions;
    let target = call.target()?;
    authorize(call).await?;
    let found = versions.find(target, call.version).await?.map(|it| it.row);
    found.as_ref().map(|row| check(conditions, row)).transpose()?;
    if call.version.is_none() && target.bucket.identity.versioning != Versioning::Off {
        let terms = if conditions == [None; 3] {
            Terms::Unconditional
        } else {
            Terms::IfCurrent(found.as_ref().map(|row| row.address))
        };
        let marker = ObjectInfo {
            is_delete_marker: true,
            owner: call.caller.user().map(Into::into),
            ..ObjectInfo::default()
        };
        return Ok(Some(
            versions
                .put_delete_marker(target, target.next_version(found.as_ref(), marker), terms)
                .await?
                .info
                .version_id(),
        ));
    }
    let Some(row) = found else { return Ok(None) };
    versions.remove(target, &row, call.bypasses_governance(), false).await?;
    Ok(row.info.is_delete_marker.then(|| row.info.version_id()))
}

pub async fn one(call: Call<'_>) -> Result<Response> {
    let conditions = ["if-match", "x-amz-if-match-last-modified-time", "x-amz-if-match-size"]
        .map(|name| call.request.header(name));
    let marker = delete(call, conditions).await?;
    let mut response = no_content();
    if marker.is_some() {
        set(response.headers_mut(), "x-amz-delete-marker", true);
    }
    if let Some(version) = marker.or(call.version) {
        set(response.headers_mut(), "x-amz-version-id", version);
    }
    Ok(response)
}

/// Each key starts again by itself, since the others may be done.
async fn one_of_many(call: Call<'_>, object: &Element) -> Result<Option<VersionId>> {
    let key = object_key(object.required("Key")?.text.clone())?;
    let version =
        object.text("VersionId").filter(|it| !it.is_empty()).map(version_id).transpose()?;
    let mut fresh = None;
    for _ in 0..RACES_MAX {
        let call = Call {
            key: Some(&key),
            version,
            listed_etag: object.text("ETag"),
            known: fresh.as_deref().unwrap_or(call.known),
            ..call
        };
        match delete(call, ["ETag", "LastModifiedTime", "Size"].map(|name| object.text(name))).await
        {
            Err(error) if error.is_race() => {
                fresh = Some(call.service.bucket(&call.bucket().identity.name).await?)
            }
            outcome => return outcome,
        }
    }
    Err(Error::race())
}

/// A thousand keys that are all denied would otherwise be judged with no pause for other requests.
async fn after_others<T>(work: T) -> T {
    tokio::task::yield_now().await;
    work
}

pub async fn many(call: Call<'_>, body: &mut Body) -> Result<Response> {
    call.authorize_reading_body(&["DeleteObject", "DeleteObjectVersion"])?;
    let document = call.document(body, 4 * MIB).await?;
    let root = body.tree(call.objects(), document, schemas::DELETE).await?;
    let objects: Vec<&Element> = root.all("Object").collect();
    let is_quiet = root.value("Quiet")? == Some(true);
    Code::MalformedXML.unless(
        (1..=KEYS_MAX).contains(&objects.len()),
        "a delete names from 1 to 1,000 objects",
    )?;
    objects.iter().try_for_each(|it| it.required("Key").map(drop))?;
    let deletes: Vec<_> = objects.iter().map(|object| one_of_many(call, object)).collect();
    let outcomes: Vec<_> = futures_util::stream::iter(deletes)
        .then(after_others)
        .buffered(AT_ONCE)
        .boxed()
        .collect()
        .await;
    let mut xml = Xml::new("DeleteResult");
    for (object, outcome) in
        objects.into_iter().zip(outcomes).filter(|(_, outcome)| !is_quiet || outcome.is_err())
    {
        xml.nest(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.maybe("Key", object.text("Key")).maybe("VersionId", object.text("VersionId"));
            match outcome {
                Ok(marker) => xml
                    .maybe("DeleteMarker", marker.map(|_| true))
                    .maybe("DeleteMarkerVersionId", marker),
                Err(error) => xml
                    .text("Code", format_args!("{:?}", error.code))
                    .text("Message", error.message),
            }
        });
    }
    Ok(xml.into_response())
}
