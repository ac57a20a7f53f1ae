//! CopyObject, and the source of a copied part. A copy reads bytes and stores them anew.

use std::ops::Range;

use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::ByteRange;
use hayloft_common::model::s3::{ObjectRow, VersionId, Versioning};
use http::HeaderMap;

use super::attributes::{self, precondition_failed};
use super::reply::{self, quoted};
use super::{read, write};
use crate::objects::{Data, Request as Reading};
use crate::s3::body::checksum::{algorithm_named, checksum_type};
use crate::s3::body::{Body, Claims, CopySource};
use crate::s3::call::Call;
use crate::s3::error::{Code, Result};
use crate::s3::request::{CopySourceName, Request};
use crate::s3::text::{modified_date, parse_http_date};
use crate::s3::xml::Xml;

const CONDITIONS: [&str; 4] = [
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
];
/// It belongs to one object, so a copy has only the one that it is given.
const REDIRECT: &str = "x-amz-website-redirect-location";

/// A read passes over a date that it cannot make out, as HTTP says. A copy would then write.
fn check_dates(request: &Request) -> Result<()> {
    for name in CONDITIONS.into_iter().filter(|it| it.ends_with("-since")) {
        if request.header(name).is_some_and(|it| parse_http_date(it).is_none()) {
            return Code::InvalidArgument
                .fail(format!("{name} must be a date such as Fri, 24 May 2013 00:00:00 GMT"));
        }
    }
    Ok(())
}

fn range_of(text: &str, row: &ObjectRow) -> Result<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().ok().filter(|_| !text.starts_with('+'));
    let ends = text
        .strip_prefix("bytes=")
        .and_then(|it| it.split_once('-'))
        .and_then(|(first, last)| number(first).zip(number(last)));
    let (first, last) = ends.filter(|(first, last)| first <= last).ok_or_else(|| {
        Code::InvalidArgument.because("x-amz-copy-source-range must be bytes=FIRST-LAST")
    })?;
    if last >= row.bytes {
        return Code::InvalidRange.fail(format!("the source has only {} bytes", row.bytes));
    }
    Ok(first..last + 1)
}

/// Checks that the caller may read the source, and makes its bytes the request's body. Later tries
/// keep what the first has found.
pub async fn open_source(
    call: Call<'_>,
    body: &mut Body,
    range: Option<&str>,
) -> Result<CopySource> {
    if let Some(source) = &body.copy_source {
        return Ok((**source).clone());
    }
    let CopySourceName { bucket, key, version } = call.request.copy_source()?;
    check_dates(call.request)?;
    let known = call.service.bucket(&bucket).await?;
    call.request.check_owner("x-amz-source-expected-bucket-owner", &known.bucket.identity.owner)?;
    let from =
        Call { known: &known, key: Some(&key), version, upload: None, proposed: None, ..call };
    let row = from
        .find(from.by_version(read::GET_OBJECT))
        .await
        .map_err(|error| {
            if error.code == Code::MethodNotAllowed {
                Code::InvalidRequest.because(error.message)
            } else {
                error
            }
        })?
        .row;
    if !read::is_wanted(call.request, CONDITIONS, &row.info.digests.etag, row.created)? {
        return precondition_failed("x-amz-copy-source-if-*");
    }
    let bytes = range.map_or(Ok(0..row.bytes), |text| range_of(text, &row))?;
    let found = read::open(
        from,
        &row,
        Reading { range: Some(ByteRange::Between(bytes.start, bytes.end)), ..Reading::default() },
    )
    .await?;
    let Metadata { content_type, mut headers, .. } = Metadata::decode(&found.needle.head.metadata);
    headers.retain(|(name, _)| name != REDIRECT);
    let source = CopySource {
        metadata: Metadata { content_type, headers, ..Metadata::default() },
        tags: from
            .may(from.by_version(["GetObjectTagging", "GetObjectVersionTagging"]), Some(&row.info))
            .then(|| row.info.tags.clone())
            .or(row.info.tags.is_empty().then(Vec::new)),
        algorithm: row.info.digests.checksum.as_ref().map(|it| it.algorithm),
        version: (known.bucket.identity.versioning != Versioning::Off)
            .then(|| row.info.version_id()),
        is_the_target: known.bucket.id() == call.bucket().id()
            && Some(&key) == call.key
            && version.is_none(),
    };
    let stream = match call.objects().reader.data(found, bytes.clone()).await? {
        Data::Whole(data) => futures_util::stream::iter([Ok(data)]).boxed(),
        Data::Stream(stream) => stream,
    };
    *body = Body::plain(stream, bytes.end - bytes.start);
    body.copy_source = Some(source.clone().into());
    Ok(source)
}

pub fn add_source_version(headers: &mut HeaderMap, source: &CopySource) {
    if let Some(version) = source.version {
        reply::set(headers, "x-amz-copy-source-version-id", version);
    }
}

/// Offers the headers that a long copy answers with, among them the id of the version to be.
async fn offer_interim(call: Call<'_>, body: &mut Body, source: &CopySource) -> Result<()> {
    let (current, _) = write::look(call).await?;
    let mut headers = HeaderMap::new();
    add_source_version(&mut headers, source);
    if call.bucket().identity.versioning == Versioning::Enabled {
        let next = Sequence::after(current.map(|it| it.info.sequence));
        let promised = *body.promised_version.get_or_insert(next);
        reply::set(&mut headers, "x-amz-version-id", VersionId::Of(promised));
    }
    call.offer_interim(headers);
    Ok(())
}

pub async fn object(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let request = call.request;
    let replaces = |header| match request.header(header) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Code::InvalidArgument.fail(format!("{header} is COPY or REPLACE")),
    };
    let replaces_metadata = replaces("x-amz-metadata-directive")?;
    let replaces_tags = replaces("x-amz-tagging-directive")?;
    let source = open_source(call, body, None).await?;
    Code::AccessDenied.unless(
        replaces_tags || source.tags.is_some(),
        "copying the source's tags needs s3:GetObjectTagging",
    )?;
    let info = attributes::propose(call, source.tags.clone().filter(|_| !replaces_tags)).await?;
    let changes = ["x-amz-storage-class", REDIRECT, "x-amz-checksum-algorithm"]
        .iter()
        .any(|it| request.header(it).is_some());
    Code::InvalidRequest.unless(
        !source.is_the_target || replaces_metadata || changes,
        "a copy of an object onto itself must change it; send x-amz-metadata-directive: REPLACE",
    )?;
    let mut metadata = attributes::metadata(request)?;
    if !replaces_metadata {
        metadata.content_type = source.metadata.content_type.clone();
        metadata.headers.retain(|(name, _)| name == REDIRECT);
        metadata.headers.extend(source.metadata.headers.iter().cloned());
    }
    let algorithm = request
        .header("x-amz-checksum-algorithm")
        .map(algorithm_named)
        .transpose()?
        .or(source.algorithm);
    offer_interim(call, body, &source).await?;
    let row = write::store(call, body, Claims::computing(algorithm), metadata, info).await?;

    let mut xml = Xml::new("CopyObjectResult");
    let mut headers = reply::written(call, &row);
    let checksum = row.info.digests.checksum.as_ref();
    xml.text("ETag", quoted(&row.info.digests.etag))
        .text("LastModified", modified_date(row.created));
    reply::write_checksum(&mut xml, checksum).maybe("ChecksumType", checksum.map(checksum_type));
    add_source_version(&mut headers, &source);
    Ok((headers, xml.into_response()).into_response())
}
