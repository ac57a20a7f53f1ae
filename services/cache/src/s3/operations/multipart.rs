//! Multipart uploads: beginning one, its parts, and aborting it.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::key::RESERVED;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::{Algorithm, Digests, PartRow, UploadRow, UploadState, lifecycle};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{Refusal, UploadRef};
use http::{HeaderMap, HeaderName};

use super::reply::{self, no_content, quoted, set};
use super::{attributes, copy, write};
use crate::s3::body::checksum::{self, algorithm_named, names, type_name};
use crate::s3::body::{Body, Claims};
use crate::s3::call::Call;
use crate::s3::error::{Code, Result};
use crate::s3::route::Operation;
use crate::s3::text::{http_date, modified_date};
use crate::s3::xml::Xml;

pub const PARTS_MAX: u16 = 10_000;

/// Whether an upload keeps that header of its first request, for policies and for its completion.
fn is_kept(header: &str) -> bool {
    let others = [
        "if-match",
        "if-none-match",
        "x-amz-acl",
        "x-amz-object-lock-legal-hold",
        "x-amz-storage-class",
        "x-amz-website-redirect-location",
    ];
    header.starts_with("x-amz-grant-") || others.contains(&header)
}

/// The upload that the request names, if the caller may do `action` to it.
async fn find(call: Call<'_>, action: &'static str) -> Result<(UploadRef, UploadRow)> {
    let id = call.request.parameter("uploadId").and_then(|it| it.parse().ok()).unwrap_or_default();
    let upload = UploadRef { fence: call.bucket().into(), key: call.target()?.key.clone(), id };
    let found = call.service.catalog().upload(upload.clone()).await?;
    let row = found.as_ref().ok();

    Call { upload: row, proposed: row.map(|row| &row.info), ..call }.authorize(action, None)?;
    Ok((upload, found?))
}

/// For a part or a completion. Some clients repeat there what they began with, and nothing else can
/// take effect, but for the conditions of a completion.
pub async fn find_to_write(call: Call<'_>) -> Result<(UploadRef, UploadRow)> {
    let (upload, row) = find(call, "PutObject").await?;
    for (name, value) in &call.request.headers {
        let name = name.as_str();
        let is_as_begun = if let Some(own) = name.strip_prefix("x-amz-meta-") {
            let stored = (format!("x-meta-{own}"), value.as_bytes().to_vec());
            Metadata::decode(&row.metadata).headers.contains(&stored)
        } else if name == "x-amz-tagging" {
            attributes::tags_in_header(call.request)? == row.info.tags
        } else if name.starts_with("if-") && call.operation == Operation::CompleteUpload {
            true
        } else {
            !is_kept(name) || row.headers.iter().any(|it| it.0 == name && *value == it.1)
        };
        if !is_as_begun {
            return Code::InvalidArgument
                .fail(format!("{name} can be set only by the request that begins an upload"));
        }
    }
    Ok((upload, row))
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
    let request = call.request;
    let target = call.target()?;
    let info = attributes::propose(call, None).await?;
    let algorithm = request.header("x-amz-checksum-algorithm").map(algorithm_named).transpose()?;
    let has_whole_checksum = match (request.header("x-amz-checksum-type"), algorithm) {
        (None, _) => algorithm == Some(Algorithm::Crc64Nvme),
        (Some("FULL_OBJECT"), Some(algorithm)) if checksum::crc(algorithm).is_some() => true,
        (Some("COMPOSITE"), Some(algorithm)) if algorithm != Algorithm::Crc64Nvme => false,
        _ => return Code::InvalidRequest.fail("x-amz-checksum-type is FULL_OBJECT with a CRC, or COMPOSITE with any algorithm but CRC64NVME"),
    };
    let metadata = attributes::metadata(request)?.encode();
    let initiator = call.caller.name().into();
    if ["if-match", "if-none-match"].iter().any(|name| request.header(name).is_some()) {
        write::look(call).await?;
    }
    let headers = request
        .headers
        .keys()
        .filter(|name: &&HeaderName| is_kept(name.as_str()))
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

    let mut xml = Xml::new("InitiateMultipartUploadResult");
    let mut headers = HeaderMap::new();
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
    let (upload, row) = find_to_write(call).await?;
    if row.state != UploadState::Open {
        return Err(Refusal::NoSuchUpload.into());
    }
    let mut source = None;
    if call.operation == Operation::UploadPartCopy {
        let range = call.request.header("x-amz-copy-source-range");
        let mut interim = HeaderMap::new();
        copy::add_source_version(
            &mut interim,
            source.insert(copy::open_source(call, body, range).await?),
        );
        call.offer_interim(interim);
    }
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
        if let Some(it) = part.checksum {
            set(&mut headers, names(it.algorithm).header, &it.value);
        }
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

pub async fn abort(call: Call<'_>) -> Result<Response> {
    let (upload, row) = find(call, "AbortMultipartUpload").await?;
    call.objects().uploads.abort(upload, &row).await?;
    Ok(no_content())
}

pub async fn list_parts(call: Call<'_>) -> Result<Response> {
    let (upload, row) = find(call, "ListMultipartUploadParts").await?;
    if matches!(row.state, UploadState::Done(_)) {
        return Err(Refusal::NoSuchUpload.into());
    }
    let limit = call.request.number("max-parts")?.unwrap_or(1000).min(1000);
    let after = call.request.number::<u32>("part-number-marker")?.unwrap_or(0);
    let parts = call
        .service
        .catalog()
        .parts((upload.clone(), after.min(PARTS_MAX.into()) as u16, limit + 1))
        .await??;
    let page = &parts[..parts.len().min(limit)];
    let mut xml = Xml::new("ListPartsResult");
    xml.text("Bucket", &call.bucket().identity.name)
        .text("Key", upload.key.as_str())
        .text("UploadId", row.id);
    describe(&mut xml, call, &row)
        .text("PartNumberMarker", after)
        .text("NextPartNumberMarker", page.last().map_or(0, |it| it.number));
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
