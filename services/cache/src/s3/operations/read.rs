//! GetObject, HeadObject and GetObjectAttributes.

use std::ops::Range;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault;
use hayloft_common::model::metadata::{self, tag};
use hayloft_common::model::needle::ByteRange;
use hayloft_common::model::s3::{ObjectChecksum, ObjectRow, PartRow};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::Listed;
use hayloft_common::protocol::buckets::Stop;
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, EXPIRES, IF_RANGE,
    LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::attributes::{lock_mode_name, names_etag, precondition_failed};
use super::reply::{self, quoted, set};
use crate::images::Format;
use crate::objects::buckets::part_table;
use crate::objects::{Data, Found, Request as Reading};
use crate::s3::body::checksum::checksum_type;
use crate::s3::call::{Call, no_such_key};
use crate::s3::error::{Code, Error, Result};
use crate::s3::request::Request;
use crate::s3::text::{http_date, iso_date, parse_http_date};
use crate::s3::xml::Xml;
use crate::web::headers::header_value;
use crate::web::ranges::{self, Selection};

pub const GET_OBJECT: [&str; 2] = ["GetObject", "GetObjectVersion"];
const OVERRIDABLE: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// False if the client has it already. `names` are those of If-Match, If-Unmodified-Since,
/// If-None-Match and If-Modified-Since.
pub fn is_wanted(
    request: &Request,
    names: [&str; 4],
    etag: &str,
    modified: Timestamp,
) -> Result<bool> {
    let is_after = |name| {
        request.header(name).and_then(parse_http_date).map(|date| modified.0 / 1000 > date.0 / 1000)
    };
    match request.header(names[0]) {
        Some(list) if !names_etag(list, etag) => precondition_failed(names[0]),
        None if is_after(names[1]) == Some(true) => precondition_failed(names[1]),
        _ => Ok(request
            .header(names[2])
            .map_or_else(|| is_after(names[3]) != Some(false), |list| !names_etag(list, etag))),
    }
}

pub async fn open(call: Call<'_>, row: &ObjectRow, reading: Reading<'_>) -> Result<Found> {
    match call.objects().versions.open(call.target()?, row, reading).await {
        // The object is there, and lacks that size.
        Err(Stop::Failed(fault))
            if fault.code == fault::Code::NotFound && reading.size.is_some() =>
        {
            Code::InvalidArgument.fail(fault.detail)
        }
        found => found?.ok_or_else(no_such_key),
    }
}

async fn parts(call: Call<'_>, row: &ObjectRow) -> Result<Vec<PartRow>> {
    part_table(&call.objects().needles, row.address).await?.ok_or_else(Error::race)
}

/// The bytes of a part, and its checksum. An object that was not uploaded in parts is its own first.
async fn part(
    call: Call<'_>,
    row: &ObjectRow,
    number: usize,
) -> Result<(Range<u64>, Option<ObjectChecksum>)> {
    let is_alone =
        !call.request.headers.contains_key(RANGE) && call.request.parameter("size").is_none();
    Code::InvalidRequest.unless(is_alone, "partNumber goes with neither a Range nor a size")?;
    Code::InvalidArgument
        .unless((1..=10_000).contains(&number), "partNumber is from 1 to 10,000")?;
    Code::InvalidPart.unless(
        number <= row.info.digests.parts.max(1).into(),
        "the object does not have that many parts",
    )?;
    if row.info.digests.parts == 0 {
        return Ok((0..row.bytes, row.info.digests.checksum.clone()));
    }
    let mut parts = parts(call, row).await?.into_iter();
    let start = parts.by_ref().take(number - 1).map(|it| it.bytes).sum();
    parts.next().map(|it| (start..start + it.bytes, it.checksum)).ok_or_else(Error::race)
}

fn add_own_headers(headers: &mut HeaderMap, found: &Found) {
    let encoded = &found.needle.head.metadata;
    let value_of = |bytes: &[u8]| HeaderValue::from_maybe_shared(encoded.slice_ref(bytes)).ok();
    let name_of = |name: &[u8]| match name.strip_prefix(b"x-meta-") {
        Some(own) => HeaderName::from_bytes(&[b"x-amz-meta-", own].concat()).ok(),
        None => HeaderName::from_bytes(name).ok(),
    };
    for (tag, field) in metadata::fields(encoded) {
        let header = match tag {
            tag::CONTENT_TYPE => Some(CONTENT_TYPE).zip(value_of(field)),
            tag::HEADER => metadata::split_header(field)
                .and_then(|(name, value)| name_of(name).zip(value_of(value))),
            _ => None,
        };
        if let Some((name, value)) = header {
            headers.append(name, value);
        }
    }
}

fn add_overrides(headers: &mut HeaderMap, call: Call<'_>) -> Result<()> {
    for (name, value) in call
        .request
        .query
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix("response-")?, value)))
    {
        Code::InvalidRequest.unless(
            call.caller.key.is_some(),
            "only a signed request can choose the headers of its answer",
        )?;
        let header = OVERRIDABLE
            .into_iter()
            .find(|it| *it == name)
            .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (name, value) = header.ok_or_else(|| {
            Code::InvalidArgument
                .because(format!("response-{name} is not a header that can be set, or not to that"))
        })?;
        headers.insert(name, value);
    }
    Ok(())
}

fn add_properties(headers: &mut HeaderMap, call: Call<'_>, Listed { row, is_latest, .. }: &Listed) {
    let info = &row.info;
    let may = |action| call.may(action, Some(&row.info));
    reply::add_version(headers, call, info);
    reply::add_address(headers, call, row);
    if *is_latest {
        reply::add_expiry(headers, call, row);
    }
    if !info.tags.is_empty() && may("GetObjectTagging") {
        set(headers, "x-amz-tagging-count", info.tags.len());
    }
    if let Some(retention) = info.retention.filter(|_| may("GetObjectRetention")) {
        set(headers, "x-amz-object-lock-mode", lock_mode_name(retention.mode));
        set(headers, "x-amz-object-lock-retain-until-date", iso_date(retention.until));
    }
    if info.is_on_hold(call.bucket()) && may("GetObjectLegalHold") {
        set(headers, "x-amz-object-lock-legal-hold", "ON");
    }
}

pub async fn get(call: Call<'_>) -> Result<Response> {
    let request = call.request;
    let listed = call.find(call.by_version(GET_OBJECT)).await?;
    let row = &listed.row;
    let is_head = request.method == Method::HEAD;
    let size = request.parameter("size");
    let format = request.parameter("format").map(str::parse::<Format>).transpose()?;
    Code::InvalidArgument.unless(
        format.is_none() || size.is_some(),
        "a format is of a size, since the original is never changed; add size=",
    )?;
    let part = match request.number("partNumber")? {
        Some(number) => Some(Box::pin(part(call, row, number)).await?),
        None => None,
    };
    let range = match &part {
        Some((bytes, _)) => {
            Some(ByteRange::Between(bytes.start, bytes.end)).filter(|_| !bytes.is_empty())
        }
        None => request.headers.get(RANGE).and_then(|it| ranges::parse(it.to_str().ok()?)),
    };
    let found = open(
        call,
        row,
        Reading {
            size,
            range: if is_head { Some(ByteRange::Between(0, 0)) } else { range },
            format,
            is_from_cdn: false,
        },
    )
    .await?;
    let sized = size
        .map(|_| format!("{}-{:08x}-size", row.info.digests.etag, found.needle.head.checksum.0));
    let etag = sized.as_deref().unwrap_or(&row.info.digests.etag);

    let mut headers = HeaderMap::with_capacity(12);
    add_own_headers(&mut headers, &found);
    add_overrides(&mut headers, call)?;
    headers.insert(ETAG, header_value(quoted(etag)));
    headers.insert(LAST_MODIFIED, header_value(http_date(row.created)));
    let has_conditions = request.headers.keys().any(|name| name.as_str().starts_with("if-"));
    if has_conditions
        && !is_wanted(
            request,
            ["if-match", "if-unmodified-since", "if-none-match", "if-modified-since"],
            etag,
            row.created,
        )?
    {
        let kept = [ETAG, LAST_MODIFIED, CACHE_CONTROL, EXPIRES]
            .into_iter()
            .filter_map(|name| headers.remove(&name).map(|value| (name, value)));
        return Ok((StatusCode::NOT_MODIFIED, kept.collect::<HeaderMap>()).into_response());
    }
    // A key can be written twice in a second, so only an ETag says that a range is of the same bytes.
    let range =
        range.filter(|_| request.headers.get(IF_RANGE).is_none_or(|it| *it == headers[ETAG]));
    let length = found.needle.head.content_bytes();
    let (status, bytes) = match ranges::select(range, length) {
        _ if part.as_ref().is_some_and(|it| it.0.is_empty()) => (StatusCode::OK, 0..0),
        Selection::Whole => (StatusCode::OK, 0..length),
        Selection::Part(bytes) => {
            set(
                &mut headers,
                "content-range",
                format!("bytes {}-{}/{length}", bytes.start, bytes.end - 1),
            );
            (StatusCode::PARTIAL_CONTENT, bytes)
        }
        Selection::Unsatisfiable => {
            let mut headers = HeaderMap::new();
            set(&mut headers, "content-range", format!("bytes */{length}"));
            return Err(Code::InvalidRange
                .because(format!("the object has only {length} bytes"))
                .with_headers(headers));
        }
    };
    if size.is_none()
        && request
            .header("x-amz-checksum-mode")
            .is_some_and(|it| it.eq_ignore_ascii_case("ENABLED"))
    {
        reply::add_checksum(
            &mut headers,
            part.as_ref()
                .map_or(row.info.digests.checksum.as_ref().filter(|_| range.is_none()), |it| {
                    it.1.as_ref()
                }),
        );
        if let Some(whole) = row.info.digests.checksum.as_ref().filter(|_| part.is_some()) {
            set(&mut headers, "x-amz-checksum-type", checksum_type(whole));
        }
    }
    if part.is_some() && row.info.digests.parts > 0 {
        set(&mut headers, "x-amz-mp-parts-count", row.info.digests.parts);
    }
    add_properties(&mut headers, call, &listed);
    headers.insert(ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
    headers.insert(CONTENT_LENGTH, (bytes.end - bytes.start).into());
    let mut response = Response::new(match is_head {
        true => Body::empty(),
        false => match call.objects().reader.data(found, bytes).await? {
            Data::Whole(data) => data.into(),
            Data::Stream(stream) => Body::from_stream(stream),
        },
    });
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}

pub async fn attributes(call: Call<'_>) -> Result<Response> {
    let request = call.request;
    let Listed { row, .. } = call.find(call.by_version(GET_OBJECT)).await?;
    let action = call.by_version(["GetObjectAttributes", "GetObjectVersionAttributes"]);
    call.authorize(action, Some(&row.info))?;
    let wanted: Vec<&str> = request
        .headers
        .get_all("x-amz-object-attributes")
        .iter()
        .flat_map(|it| it.to_str().unwrap_or_default().split(','))
        .map(str::trim)
        .collect();
    let is_known = |name: &&str| {
        ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"].contains(name)
    };
    Code::InvalidArgument.unless(
        !wanted.is_empty() && wanted.iter().all(is_known),
        "x-amz-object-attributes lists ETag, Checksum, ObjectParts, StorageClass or ObjectSize",
    )?;
    let digests = &row.info.digests;
    let wants = |name| wanted.contains(&name);
    let mut xml = Xml::new("GetObjectAttributesResponse");
    xml.maybe("ETag", wants("ETag").then_some(&digests.etag))
        .maybe("StorageClass", wants("StorageClass").then_some("STANDARD"))
        .maybe("ObjectSize", wants("ObjectSize").then_some(row.bytes));
    if let Some(checksum) = digests.checksum.as_ref().filter(|_| wants("Checksum")) {
        xml.nest("Checksum", |xml| {
            reply::write_checksum(xml, Some(checksum)).text("ChecksumType", checksum_type(checksum))
        });
    }
    if wants("ObjectParts") && digests.parts > 0 {
        let number = |name, default: u16| {
            request.header(name).map_or(Ok(default), str::parse).map_err(|_| {
                Code::InvalidArgument.because(format!("{name} must be a number of parts"))
            })
        };
        let limit = number("x-amz-max-parts", 1000)?.min(1000);
        let after = number("x-amz-part-number-marker", 0)?;
        let mut parts = parts(call, &row).await?;
        parts.retain(|it| it.number > after);
        let page = &parts[..parts.len().min(limit.into())];
        xml.nest("ObjectParts", |xml| {
            xml.text("PartsCount", digests.parts)
                .text("PartNumberMarker", after)
                .maybe("NextPartNumberMarker", page.last().map(|it| it.number));
            xml.text("MaxParts", limit).text("IsTruncated", page.len() < parts.len());
            page.iter().fold(xml, |xml, it| {
                xml.nest("Part", |xml| {
                    reply::write_checksum(
                        xml.text("PartNumber", it.number).text("Size", it.bytes),
                        it.checksum.as_ref(),
                    )
                })
            })
        });
    }
    let mut response = xml.into_response();
    set(response.headers_mut(), "last-modified", http_date(row.created));
    reply::add_version(response.headers_mut(), call, &row.info);
    Ok(response)
}
