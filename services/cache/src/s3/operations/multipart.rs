//! Multipart uploads: beginning one, its parts, completing and aborting it.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::key::RESERVED;
use hayloft_common::model::s3::{
    Algorithm, Digests, ObjectInfo, ObjectRow, PartRow, UploadRow, UploadState, lifecycle,
};
use hayloft_common::model::units::{ByteSize, MIB, Timestamp};
use hayloft_common::protocol::buckets::{Refusal, UploadRef};
use http::{HeaderMap, HeaderName};
use md5::{Digest, Md5};

use super::attributes::{self, with_default_retention};
use super::reply::{self, no_content, quoted, set};
use super::{copy, write};
use crate::s3::body::checksum::{
    self, ALGORITHMS, algorithm_named, checksum_type, names, type_name,
};
use crate::s3::body::{Body, Claims, given_checksum};
use crate::s3::call::Call;
use crate::s3::error::{Code, Result};
use crate::s3::text::{hex, http_date, modified_date, unhex};
use crate::s3::xml::{Element, Xml};

const PARTS_MAX: u16 = 10_000;
const PART_BYTES_MIN: u64 = 5 * MIB;

/// The upload that the request names, if the caller may do `action` to it.
async fn find(call: Call<'_>, action: &'static str) -> Result<(UploadRef, UploadRow)> {
    let id = call.request.parameter("uploadId").and_then(|it| it.parse().ok()).unwrap_or_default();
    let upload = UploadRef { fence: call.bucket().into(), key: call.target()?.key.clone(), id };
    let found = call.service.catalog().upload(upload.clone()).await?;
    let row = found.as_ref().ok();

    Call { upload: row, proposed: row.map(|row| &row.info), ..call }.authorize(action, None)?;
    Ok((upload, found?))
}

fn add_abort_date(headers: &mut HeaderMap, call: Call<'_>, upload: &UploadRow) {
    let rules = call.bucket().settings.lifecycle.as_ref().zip(call.key);
    if let Some((at, rule)) = rules
        .and_then(|(it, key)| lifecycle::upload_expiry(&it.rules, key.as_str(), upload.created))
    {
        set(headers, "x-amz-abort-date", http_date(at));
        set(
            headers,
            "x-amz-abort-rule-id",
            percent_encoding::utf8_percent_encode(&rule.id, RESERVED),
        );
    }
}

pub async fn create(call: Call<'_>) -> Result<Response> {
    let (request, target, info) =
        (call.request, call.target()?, attributes::propose(call, None).await?);
    let algorithm = request.header("x-amz-checksum-algorithm").map(algorithm_named).transpose()?;
    let has_whole_checksum = match (request.header("x-amz-checksum-type"), algorithm) {
        (None, _) => algorithm == Some(Algorithm::Crc64Nvme),
        (Some("FULL_OBJECT"), Some(algorithm)) if checksum::crc(algorithm).is_some() => true,
        (Some("COMPOSITE"), Some(algorithm)) if algorithm != Algorithm::Crc64Nvme => false,
        _ => return Code::InvalidRequest.fail("x-amz-checksum-type is FULL_OBJECT with a CRC, or COMPOSITE with any algorithm but CRC64NVME"),
    };
    let (metadata, initiator) =
        (attributes::metadata(request)?.encode(), call.caller.name().into());
    if target.bucket.is_photos() {
        call.objects().buckets.check_release().await?;
    }
    let is_judged = |name: &&HeaderName| {
        ["x-amz-acl", "x-amz-grant-", "x-amz-storage-class"]
            .iter()
            .any(|it| name.as_str().starts_with(it))
    };
    let headers = request
        .headers
        .keys()
        .filter(is_judged)
        .map(|name| (name.to_string(), request.header(name.as_str()).unwrap_or_default().into()))
        .collect();
    let address = call.objects().uploads.reserve().await?;
    let row = UploadRow {
        id: Sequence::after(None),
        address,
        initiator,
        created: Timestamp::now(),
        metadata,
        info,
        algorithm,
        has_whole_checksum,
        state: UploadState::Open,
        expires: None,
        headers,
    };
    call.service
        .catalog()
        .create_upload((target.bucket.into(), target.key.clone(), row.clone()))
        .await??;

    let (mut xml, mut headers) = (Xml::new("InitiateMultipartUploadResult"), HeaderMap::new());
    xml.text("Bucket", &target.bucket.identity.name)
        .text("Key", target.key.as_str())
        .text("UploadId", row.id);
    if let Some(algorithm) = algorithm {
        set(&mut headers, "x-amz-checksum-algorithm", names(algorithm).plain);
        set(&mut headers, "x-amz-checksum-type", type_name(has_whole_checksum));
    }
    add_abort_date(&mut headers, call, &row);
    Ok((headers, xml.into_response()).into_response())
}

pub async fn put_part(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let number = call.request.number("partNumber")?.filter(|it| (1..=PARTS_MAX).contains(it));
    let number =
        number.ok_or_else(|| Code::InvalidArgument.because("partNumber is from 1 to 10,000"))?;
    let (upload, row) = find(call, "PutObject").await?;
    if row.state != UploadState::Open {
        return Err(Refusal::NoSuchUpload.into());
    }
    let source = match call.request.header("x-amz-copy-source") {
        Some(_) => Some(
            copy::open_source(call, body, call.request.header("x-amz-copy-source-range")).await?,
        ),
        None => None,
    };
    let uploads = &call.objects().uploads;
    let part = match body.part.clone() {
        Some(part) => part,
        None => {
            let mut claims =
                if source.is_some() { Claims::computing(None) } else { call.claims()? };
            let is_other =
                row.algorithm.zip(claims.algorithm).is_some_and(|(wanted, given)| wanted != given);
            Code::InvalidRequest.unless(
                !is_other,
                "the part's checksum is not of the algorithm that the upload was begun with",
            )?;
            claims.algorithm = claims.algorithm.or(row.algorithm);
            let limit = (call.service.limits.upload_bytes_max, Code::EntityTooLarge);
            let (chunks, bytes, Digests { etag, checksum, .. }) =
                body.read(claims, limit, |stream, _| uploads.receive_part(&row, stream)).await?;
            body.part
                .insert(PartRow {
                    number,
                    bytes,
                    created: Timestamp::now(),
                    etag,
                    checksum,
                    chunks,
                })
                .clone()
        }
    };
    uploads.put_part(upload, part.clone()).await?;
    let mut headers = HeaderMap::new();
    let Some(source) = source else {
        set(&mut headers, "etag", quoted(&part.etag));
        part.checksum.inspect(|it| set(&mut headers, names(it.algorithm).header, &it.value));
        return Ok(headers.into_response());
    };
    let mut xml = Xml::new("CopyPartResult");
    reply::write_checksum(
        xml.text("ETag", quoted(&part.etag)).text("LastModified", modified_date(part.created)),
        part.checksum.as_ref(),
    );
    copy::add_source_version(&mut headers, &source);
    Ok((headers, xml.into_response()).into_response())
}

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
    let (bytes, bytes_max) =
        (parts.iter().map(|it| it.bytes).sum::<u64>(), call.service.limits.upload_bytes_max);
    if bytes > bytes_max {
        return Code::EntityTooLarge
            .fail(format!("the object would be over the limit of {}", ByteSize(bytes_max)));
    }
    Code::InvalidRequest.unless(
        call.request.header("x-amz-mp-object-size").is_none_or(|it| it.parse() == Ok(bytes)),
        "the parts do not add up to x-amz-mp-object-size",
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

pub async fn complete(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let ((upload, row), target, uploads) =
        (find(call, "PutObject").await?, call.target()?, &call.objects().uploads);
    // A checksum in this request's headers is the object's, and not its own body's.
    let document =
        body.document(call.objects(), call.claims()?.without_checksum(), 4 * MIB).await?;
    let root =
        Element::parse(&document, &["CompleteMultipartUpload", "CompleteMultipartUploadRequest"])?;
    let listed = listed(&root)?;
    if let UploadState::Completing(frozen) | UploadState::Done(frozen) = &row.state
        && frozen.info.digests.etag != etag_of(listed.iter().map(|it| it.1))
    {
        return Err(Refusal::NoSuchUpload.into());
    }
    if let UploadState::Done(frozen) = &row.state {
        return Ok(completed(call, &frozen.info, None));
    }
    let parts = choose(
        &listed,
        &call.service.catalog().parts((upload.clone(), 0, PARTS_MAX.into())).await??,
    )?;
    if let Some(number) = uploads.lost_part(&parts) {
        return Code::InvalidPart
            .fail(format!("part {number} was lost with a volume; upload it again"));
    }
    let digests = digests(call, &row, &parts)?;
    let (current, terms) = match write::look(call).await {
        Err(error)
            if row.state != UploadState::Open
                && matches!(error.code, Code::PreconditionFailed | Code::NoSuchKey) =>
        {
            // It has lost a race since its manifest was stored, which no rebuild must bring back.
            return match uploads.abort(upload, &row).await {
                Ok(()) => Err(error),
                Err(_) => Err(crate::s3::error::Error::race()),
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
            uploads
                .freeze(target, &upload, &row, &parts, info, current.and_then(|it| it.cookie))
                .await?
        }
    };
    let stored = uploads.complete(target, &upload, row.address, &frozen, &parts, terms).await?;
    Ok(completed(call, &frozen.info, Some(&stored)))
}

fn completed(call: Call<'_>, info: &ObjectInfo, row: Option<&ObjectRow>) -> Response {
    let (mut xml, checksum) =
        (Xml::new("CompleteMultipartUploadResult"), info.digests.checksum.as_ref());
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

pub async fn abort(call: Call<'_>) -> Result<Response> {
    let (upload, row) = find(call, "AbortMultipartUpload").await?;
    Code::NotImplemented.unless(
        call.request.header("x-amz-if-match-initiated-time").is_none(),
        "x-amz-if-match-initiated-time is not supported",
    )?;
    call.objects().uploads.abort(upload, &row).await?;
    Ok(no_content())
}

pub async fn list_parts(call: Call<'_>) -> Result<Response> {
    let (upload, row) = find(call, "ListMultipartUploadParts").await?;
    if matches!(row.state, UploadState::Done(_)) {
        return Err(Refusal::NoSuchUpload.into());
    }
    let (limit, after) = (
        call.request.number("max-parts")?.unwrap_or(1000).min(1000),
        call.request.number::<u32>("part-number-marker")?.unwrap_or(0),
    );
    let parts = call
        .service
        .catalog()
        .parts((upload.clone(), after.min(PARTS_MAX.into()) as u16, limit + 1))
        .await??;
    let (page, mut xml) = (&parts[..parts.len().min(limit)], Xml::new("ListPartsResult"));
    xml.text("Bucket", &call.bucket().identity.name)
        .text("Key", upload.key.as_str())
        .text("UploadId", row.id);
    describe(&mut xml, call, &row)
        .text("PartNumberMarker", after)
        .maybe("NextPartNumberMarker", page.last().map(|it| it.number));
    xml.text("MaxParts", limit).text("IsTruncated", page.len() < parts.len());
    for part in page {
        xml.nest("Part", |xml| {
            xml.text("PartNumber", part.number)
                .text("LastModified", modified_date(part.created))
                .text("ETag", quoted(&part.etag));
            reply::write_checksum(xml.text("Size", part.bytes), part.checksum.as_ref())
        });
    }
    let mut response = xml.into_response();
    add_abort_date(response.headers_mut(), call, &row);
    Ok(response)
}

/// What both listings say of an upload.
pub fn describe<'a>(xml: &'a mut Xml, call: Call<'_>, row: &UploadRow) -> &'a mut Xml {
    xml.user("Initiator", &row.initiator)
        .user("Owner", row.info.access(call.bucket()).0)
        .text("StorageClass", "STANDARD");
    xml.maybe("ChecksumAlgorithm", row.algorithm.map(|it| names(it).plain))
        .maybe("ChecksumType", row.algorithm.map(|_| type_name(row.has_whole_checksum)))
}
