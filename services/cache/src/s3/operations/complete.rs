//! CompleteMultipartUpload. It can be repeated, even while the first is at work, with the same answer.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::s3::{Digests, ObjectInfo, ObjectRow, PartRow, UploadRow, UploadState};
use hayloft_common::model::units::{ByteSize, MIB};
use hayloft_common::protocol::buckets::{Refusal, UploadRef};
use http::HeaderMap;
use md5::{Digest, Md5};

use super::attributes::with_default_retention;
use super::multipart::{PARTS_MAX, find_to_write};
use super::reply::{self, quoted};
use super::write;
use crate::s3::body::checksum::{self, ALGORITHMS, checksum_type, names, type_name};
use crate::s3::body::{Body, given_checksum};
use crate::s3::call::Call;
use crate::s3::error::{Code, Error, Result};
use crate::s3::schemas;
use crate::s3::text::{hex, unhex};
use crate::s3::xml::{Element, Xml};

const PART_BYTES_MIN: u64 = 5 * MIB;

/// The number and the ETag of each part that the request lists, with its element.
fn listed(root: &Element) -> Result<Vec<(u16, &str, &Element)>> {
    let mut parts = Vec::new();
    for part in root.all("Part") {
        part.required("PartNumber")?;
        parts.push((
            part.value("PartNumber")?.unwrap_or_default(),
            part.required("ETag")?.text.trim().trim_matches('"'),
            part,
        ));
    }
    Code::MalformedXML.unless(!parts.is_empty(), "an upload is completed with one part or more")?;
    Code::InvalidPartOrder.unless(
        parts.is_sorted_by(|a, b| a.0 < b.0),
        "the parts must be listed in rising order of number",
    )?;
    Ok(parts)
}

fn etag_of<'a>(etags: impl ExactSizeIterator<Item = &'a str>) -> String {
    let count = etags.len();
    format!(
        "{}-{count}",
        hex(&etags
            .fold(Md5::new(), |md5, etag| md5.chain_update(unhex(etag).unwrap_or_default()))
            .finalize())
    )
}

fn choose(listed: &[(u16, &str, &Element)], stored: &[PartRow]) -> Result<Vec<PartRow>> {
    let pick = |&(number, etag, element): &(u16, &str, &Element)| {
        let part = stored.binary_search_by_key(&number, |it| it.number).ok().map(|at| &stored[at]);
        let agrees = |part: &PartRow, algorithm| {
            element.text(names(algorithm).element).is_none_or(|value| {
                part.checksum
                    .as_ref()
                    .is_some_and(|it| it.algorithm == algorithm && it.value == value)
            })
        };
        let part = part.filter(|part| {
            part.etag.eq_ignore_ascii_case(etag)
                && ALGORITHMS.into_iter().all(|it| agrees(part, it))
        });
        part.cloned().ok_or_else(|| {
            Code::InvalidPart.because(format!(
                "part {number} has not been uploaded, or has another ETag or checksum"
            ))
        })
    };
    let parts: Vec<PartRow> = listed.iter().map(pick).collect::<Result<_>>()?;
    match parts.iter().rev().skip(1).find(|it| it.bytes < PART_BYTES_MIN) {
        Some(small) => Code::EntityTooSmall
            .fail(format!("part {} is under 5 MiB, and only the last may be", small.number)),
        None => Ok(parts),
    }
}

/// Of the object to be, which must be as the request says.
fn digests(call: Call<'_>, upload: &UploadRow, parts: &[PartRow]) -> Result<Digests> {
    let bytes = parts.iter().map(|it| it.bytes).sum::<u64>();
    let bytes_max = call.service.limits.upload_bytes_max;
    if bytes > bytes_max {
        return Code::EntityTooLarge
            .fail(format!("the object would be over the limit of {}", ByteSize(bytes_max)));
    }
    Code::InvalidRequest.unless(
        call.request.header("x-amz-mp-object-size").is_none_or(|it| it.parse() == Ok(bytes)),
        "the parts do not add up to x-amz-mp-object-size",
    )?;
    let is_of_type = |given: &str| given.eq_ignore_ascii_case(type_name(upload.has_whole_checksum));
    Code::BadDigest.unless(
        upload.algorithm.is_none()
            || call.request.header("x-amz-checksum-type").is_none_or(is_of_type),
        "x-amz-checksum-type is not the one that the upload was begun with",
    )?;
    let mut checksum = upload
        .algorithm
        .and_then(|algorithm| checksum::of_parts(algorithm, upload.has_whole_checksum, parts));
    if let Some(given) = given_checksum(call.request)? {
        checksum = checksum
            .or_else(|| checksum::of_parts(given.algorithm, !given.value.contains('-'), parts));
        let is_right = checksum.as_ref().is_some_and(|it| {
            it.algorithm == given.algorithm
                && (it.value == given.value || it.value.split('-').next() == Some(&given.value))
        });
        Code::BadDigest
            .unless(is_right, "the checksum that was sent is not that of these parts")?;
    }
    Ok(Digests {
        etag: etag_of(parts.iter().map(|it| &*it.etag)),
        checksum,
        parts: parts.len() as u16,
    })
}

pub async fn upload(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let (upload, row) = find_to_write(call).await?;
    // A checksum in this request's headers is the object's, and not its own body's.
    let document =
        body.document(call.objects(), call.claims()?.without_checksum(), 4 * MIB).await?;
    let root = body.tree(call.objects(), document, schemas::COMPLETION).await?;
    let listed = listed(&root)?;
    match complete(Call { upload: Some(&row), ..call }, &upload, &row, &listed).await {
        // Another request may have gone on with it, and so taken its parts away or written its key.
        Err(error) if !error.is_race() => match call.service.catalog().upload(upload).await {
            Ok(Ok(now)) if now.state != row.state && !is_own_doing(&now, &error) => {
                Err(Error::race())
            }
            _ => Err(error),
        },
        outcome => outcome,
    }
}

/// A request that has frozen an upload, and then met a fault of the cluster's, has raced with no one.
fn is_own_doing(now: &UploadRow, error: &Error) -> bool {
    matches!(now.state, UploadState::Completing(_)) && error.is_servers()
}

async fn complete(
    call: Call<'_>,
    upload: &UploadRef,
    row: &UploadRow,
    listed: &[(u16, &str, &Element)],
) -> Result<Response> {
    let target = call.target()?;
    let uploads = &call.objects().uploads;
    if let UploadState::Completing(frozen) | UploadState::Done(frozen) = &row.state
        && frozen.info.digests.etag != etag_of(listed.iter().map(|it| it.1))
    {
        return Err(Refusal::NoSuchUpload.into());
    }
    if let UploadState::Done(frozen) = &row.state {
        let found = call.objects().versions.find(target, Some(frozen.info.version_id())).await?;
        let stored = found.map(|it| it.row).filter(|it| it.info.digests == frozen.info.digests);
        return Ok(completed(call, &frozen.info, stored.as_ref()));
    }
    let parts = choose(
        listed,
        &call.service.catalog().parts((upload.clone(), 0, PARTS_MAX.into())).await??,
    )?;
    if let Some(number) = uploads.lost_part(&parts) {
        return Code::InvalidPart
            .fail(format!("part {number} was lost with a volume; upload it again"));
    }
    let digests = digests(call, row, &parts)?;
    let (current, terms) = match write::look(call).await {
        Err(error)
            if row.state != UploadState::Open
                && matches!(error.code, Code::PreconditionFailed | Code::NoSuchKey) =>
        {
            // It has lost a race since its manifest was stored, which no rebuild must bring back.
            return match uploads.abort(upload.clone(), row).await {
                Ok(()) => Err(error),
                Err(_) => Err(Error::race()),
            };
        }
        outcome => outcome?,
    };
    let frozen = match &row.state {
        UploadState::Completing(frozen) => frozen.clone(),
        _ => {
            let info = target.next_version(
                current.as_ref(),
                with_default_retention(target.bucket, ObjectInfo { digests, ..row.info.clone() }),
            );
            let cookie = current.filter(ObjectRow::is_visible).and_then(|it| it.cookie);
            uploads.freeze(target, upload, row, &parts, info, cookie).await?
        }
    };
    let mut interim = HeaderMap::new();
    if frozen.info.is_versioned {
        reply::add_version(&mut interim, call, &frozen.info);
    }
    call.offer_interim(interim);
    let stored = uploads.complete(target, upload, row.address, &frozen, &parts, terms).await?;
    Ok(completed(call, &frozen.info, Some(&stored)))
}

fn completed(call: Call<'_>, info: &ObjectInfo, row: Option<&ObjectRow>) -> Response {
    let mut xml = Xml::new("CompleteMultipartUploadResult");
    let checksum = info.digests.checksum.as_ref();
    xml.text("Location", write::location(call))
        .text("Bucket", &call.bucket().identity.name)
        .maybe("Key", call.key.map(|it| it.as_str()));
    reply::write_checksum(xml.text("ETag", quoted(&info.digests.etag)), checksum)
        .maybe("ChecksumType", checksum.map(checksum_type));
    let mut headers = row.map(|row| reply::written(call, row)).unwrap_or_default();
    if info.is_versioned {
        reply::add_version(&mut headers, call, info);
    }
    (headers, xml.into_response()).into_response()
}
