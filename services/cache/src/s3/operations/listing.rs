//! Listings of a bucket's objects, versions and uploads.

use std::borrow::Cow;

use axum::response::Response;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hayloft_common::model::key::RESERVED_IN_PATH;
use hayloft_common::model::s3::{ObjectRow, VersionId};
use hayloft_common::protocol::buckets::{Marker, Page, PageRequest};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use percent_encoding::utf8_percent_encode;

use super::multipart;
use crate::s3::body::checksum::{checksum_type, names};
use crate::s3::call::Call;
use crate::s3::error::{Code, Result};
use crate::s3::request::version_id;
use crate::s3::route::Operation;
use crate::s3::text::modified_date;
use crate::s3::xml::Xml;

/// What the three kinds share.
struct Listing<'a> {
    call: Call<'a>,
    prefix: &'a str,
    delimiter: &'a str,
    limit: usize,
    is_escaped: bool,
}

impl<'a> Listing<'a> {
    fn of(call: Call<'a>, action: &'static str, limit: &str) -> Result<Self> {
        call.authorize(action, None)?;
        let [prefix, delimiter, encoding] = ["prefix", "delimiter", "encoding-type"]
            .map(|name| call.request.parameter(name).unwrap_or_default());
        Code::InvalidArgument
            .unless(["", "url"].contains(&encoding), "encoding-type can only be url")?;
        Ok(Self {
            call,
            prefix,
            delimiter,
            limit: call.request.number(limit)?.unwrap_or(PAGE_ROWS_MAX),
            is_escaped: encoding == "url",
        })
    }

    fn parameter(&self, name: &str) -> Option<&'a str> {
        self.call.request.parameter(name).filter(|it| !it.is_empty())
    }

    fn request(&self, key: Option<&str>, version: Option<VersionId>) -> PageRequest {
        let after = key.map(|key| Marker { key: key.into(), version });
        PageRequest {
            fence: self.call.bucket().into(),
            prefix: self.prefix.into(),
            delimiter: self.delimiter.into(),
            after,
            limit: self.limit,
        }
    }

    fn name<'b>(&self, name: &'b str) -> Cow<'b, str> {
        if self.is_escaped {
            utf8_percent_encode(name, RESERVED_IN_PATH).into()
        } else {
            name.into()
        }
    }

    /// `elements` name the document, the bucket and the limit.
    fn begin<T>(&self, elements: [&'static str; 3], page: &Page<T>) -> Xml {
        let mut xml = Xml::new(elements[0]);
        xml.text(elements[1], &self.call.bucket().identity.name)
            .text("Prefix", self.name(self.prefix))
            .text(elements[2], self.limit);
        xml.maybe("Delimiter", self.parameter("delimiter").map(|it| self.name(it)))
            .maybe("EncodingType", self.is_escaped.then_some("url"))
            .text("IsTruncated", page.next.is_some());
        xml
    }

    fn end<T>(&self, mut xml: Xml, page: &Page<T>) -> Response {
        for prefix in &page.prefixes {
            _ = xml.nest("CommonPrefixes", |xml| xml.text("Prefix", self.name(prefix)))
        }
        xml.into_response()
    }

    fn describe<'b>(
        &self,
        xml: &'b mut Xml,
        key: &str,
        row: &ObjectRow,
        with_owner: bool,
    ) -> &'b mut Xml {
        xml.text("Key", self.name(key)).text("LastModified", modified_date(row.created));
        if with_owner {
            xml.user("Owner", row.info.access(self.call.bucket()).0);
        }
        if row.info.is_delete_marker {
            return xml;
        }
        let checksum = row.info.digests.checksum.as_ref();
        xml.text("ETag", format_args!("\"{}\"", row.info.digests.etag))
            .text("Size", row.bytes)
            .text("StorageClass", "STANDARD");
        xml.maybe("ChecksumAlgorithm", checksum.map(|it| names(it.algorithm).plain))
            .maybe("ChecksumType", checksum.map(checksum_type))
    }
}

fn key_in_token(token: &str) -> Result<String> {
    let key =
        BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    key.ok_or_else(|| {
        Code::InvalidArgument.because("the continuation token is not one that this server gave")
    })
}

pub async fn objects(call: Call<'_>) -> Result<Response> {
    let listing = Listing::of(call, "ListBucket", "max-keys")?;
    let is_v2 = call.operation == Operation::ListObjectsV2;
    let resumed =
        listing.parameter("continuation-token").filter(|_| is_v2).map(key_in_token).transpose()?;
    let start = listing.parameter(if is_v2 { "start-after" } else { "marker" });
    let page = call
        .service
        .catalog()
        .list_objects(listing.request(resumed.as_deref().or(start), None))
        .await??;
    let mut xml = listing.begin(["ListBucketResult", "Name", "MaxKeys"], &page);
    let next = page.next.as_ref().map(|it| &*it.key);
    if is_v2 {
        xml.text("KeyCount", page.entries.len() + page.prefixes.len())
            .maybe("StartAfter", start.map(|it| listing.name(it)));
        xml.maybe("ContinuationToken", call.request.parameter("continuation-token"))
            .maybe("NextContinuationToken", next.map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)));
    } else {
        xml.text("Marker", listing.name(start.unwrap_or_default()))
            .maybe("NextMarker", next.map(|key| listing.name(key)));
    }
    let with_owner = !is_v2 || call.request.parameter("fetch-owner") == Some("true");
    for (key, it) in &page.entries {
        _ = xml.nest("Contents", |xml| listing.describe(xml, key.as_str(), &it.row, with_owner))
    }
    Ok(listing.end(xml, &page))
}

pub async fn versions(call: Call<'_>) -> Result<Response> {
    let listing = Listing::of(call, "ListBucketVersions", "max-keys")?;
    let key = listing.parameter("key-marker");
    let version = listing.parameter("version-id-marker");
    Code::InvalidArgument
        .unless(key.is_some() || version.is_none(), "version-id-marker needs a key-marker")?;
    let page = call
        .service
        .catalog()
        .list_versions(listing.request(key, version.map(version_id).transpose()?))
        .await??;
    let mut xml = listing.begin(["ListVersionsResult", "Name", "MaxKeys"], &page);
    let next = page.next.as_ref();
    xml.text("KeyMarker", listing.name(key.unwrap_or_default()))
        .text("VersionIdMarker", version.unwrap_or_default());
    xml.maybe("NextKeyMarker", next.map(|it| listing.name(&it.key)))
        .maybe("NextVersionIdMarker", next.and_then(|it| it.version));
    for (key, it) in &page.entries {
        xml.nest(if it.row.info.is_delete_marker { "DeleteMarker" } else { "Version" }, |xml| {
            listing
                .describe(xml, key.as_str(), &it.row, true)
                .text("VersionId", it.row.info.version_id())
                .text("IsLatest", it.is_latest)
        });
    }
    Ok(listing.end(xml, &page))
}

pub async fn uploads(call: Call<'_>) -> Result<Response> {
    let listing = Listing::of(call, "ListBucketMultipartUploads", "max-uploads")?;
    let key = listing.parameter("key-marker");
    let id = listing.parameter("upload-id-marker");
    let page = call
        .service
        .catalog()
        .list_uploads(listing.request(key, id.map(version_id).transpose()?))
        .await??;
    let mut xml = listing.begin(["ListMultipartUploadsResult", "Bucket", "MaxUploads"], &page);
    let next = page.next.as_ref();
    xml.text("KeyMarker", listing.name(key.unwrap_or_default()))
        .text("UploadIdMarker", id.unwrap_or_default());
    xml.maybe("NextKeyMarker", next.map(|it| listing.name(&it.key)))
        .maybe("NextUploadIdMarker", next.and_then(|it| it.version));
    for (key, row) in &page.entries {
        xml.nest("Upload", |xml| {
            multipart::describe(
                xml.text("Key", listing.name(key.as_str())).text("UploadId", row.id),
                call,
                row,
            )
            .text("Initiated", modified_date(row.created))
        });
    }
    Ok(listing.end(xml, &page))
}
