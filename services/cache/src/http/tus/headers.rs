//! What the headers of a tus request ask for.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::Metadata;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use crate::http::understood::{Honoured, check_conditions};
use crate::http::upload::{declared_type, file_name, is_type, kept_headers};

pub const VERSION: &str = "1.0.0";
pub const RESUMABLE: &str = "tus-resumable";
pub const OFFSET: &str = "upload-offset";
pub const LENGTH: &str = "upload-length";
pub const DEFER_LENGTH: &str = "upload-defer-length";
pub const METADATA: &str = "upload-metadata";
const BODY_TYPE: &str = "application/offset+octet-stream";
const METADATA_BYTES_MAX: usize = 8 << 10;

/// A request that begins an upload.
pub struct Creation {
    /// Missing if it is deferred.
    pub bytes: Option<u64>,
    pub has_body: bool,
    pub metadata: Metadata,
    /// `Upload-Metadata`, as it came.
    pub echo: String,
    key: Option<Vec<u8>>,
}

/// A request that adds to one.
pub struct Patch {
    pub offset: u64,
    pub stated_bytes: Option<u64>,
}

pub fn check_version(headers: &HeaderMap) -> Result<(), Fault> {
    if headers.get(RESUMABLE).is_some_and(|version| version == VERSION) {
        return Ok(());
    }
    let detail = format!("this route speaks tus; send Tus-Resumable: {VERSION}");
    Err(Fault::new(Code::PreconditionFailed, detail))
}

/// A part that was taken for a whole upload would replace the photo.
fn refuse_concatenation(headers: &HeaderMap) -> Result<(), Fault> {
    if headers.contains_key("upload-concat") {
        let detail = "the extension concatenation is not offered; send the file as one upload";
        return Err(Fault::bad_request(detail));
    }
    Ok(())
}

fn has_body_type(headers: &HeaderMap) -> bool {
    declared_type(headers).is_ok_and(|declared| is_type(&declared, BODY_TYPE))
}

fn wrong_body_type() -> Fault {
    Fault::new(Code::UnsupportedMediaType, format!("the Content-Type must be {BODY_TYPE}"))
}

fn not_a_number(name: &str) -> Fault {
    Fault::bad_request(format!("the header {name} must be a whole number of bytes"))
}

fn number(headers: &HeaderMap, name: &str) -> Result<Option<u64>, Fault> {
    let Some(value) = headers.get(name) else { return Ok(None) };
    let digits = value.to_str().ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    digits.and_then(|text| text.parse().ok()).map(Some).ok_or_else(|| not_a_number(name))
}

fn malformed_metadata() -> Fault {
    Fault::bad_request("Upload-Metadata is up to 8 KiB of different names, with values in base64")
}

fn metadata_pairs(text: &str) -> Result<BTreeMap<&str, Vec<u8>>, Fault> {
    let mut pairs = BTreeMap::new();
    for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once(' ').unwrap_or((pair, ""));
        let value = BASE64_STANDARD.decode(value).map_err(|_| malformed_metadata())?;
        if pairs.insert(name, value).is_some() {
            return Err(malformed_metadata());
        }
    }
    Ok(pairs)
}

impl Creation {
    /// `sends_bytes` says whether the request is known to have a body that is not empty.
    pub fn of(headers: &HeaderMap, sends_bytes: bool) -> Result<Self, Fault> {
        check_version(headers)?;
        refuse_concatenation(headers)?;
        check_conditions(headers, Honoured::OnlyIfFree)?;
        let bytes = match (number(headers, LENGTH)?, headers.get(DEFER_LENGTH)) {
            (Some(bytes), None) => Some(bytes),
            (None, Some(deferral)) if deferral == "1" => None,
            _ => {
                let detail = "send either Upload-Length, or Upload-Defer-Length: 1";
                return Err(Fault::bad_request(detail));
            }
        };
        if number(headers, OFFSET)?.is_some_and(|offset| offset > 0) {
            return Err(Fault::bad_request("an upload begins at offset 0; go on at its own URL"));
        }
        let has_body = has_body_type(headers);
        if sends_bytes && !has_body {
            return Err(wrong_body_type());
        }

        let echo = headers.get(METADATA).map_or(Some(""), |it| it.to_str().ok());
        let echo =
            echo.filter(|it| it.len() <= METADATA_BYTES_MAX).ok_or_else(malformed_metadata)?;
        let given = metadata_pairs(echo)?;
        // Clients have two names for each.
        let text = |names: [&'static str; 2]| {
            let mut values = names.into_iter().filter_map(|name| given.get(name));
            values.find_map(|value| str::from_utf8(value).ok()).unwrap_or_default()
        };
        let content_type = HeaderValue::from_str(text(["filetype", "type"]))
            .map_err(|_| Fault::bad_request("the filetype is malformed"))?;
        let metadata = Metadata {
            content_type: declared_type(&HeaderMap::from_iter([(CONTENT_TYPE, content_type)]))?,
            file_name: file_name(text(["filename", "name"]))?,
            headers: kept_headers(headers)?,
            ..Metadata::default()
        };
        Ok(Self {
            bytes,
            has_body,
            metadata,
            echo: echo.to_owned(),
            key: given.get("key").cloned(),
        })
    }

    /// The key in its metadata.
    pub fn key(&self) -> Result<Option<Key>, Fault> {
        let Some(key) = &self.key else { return Ok(None) };
        let key = str::from_utf8(key).map_err(|_| Fault::new(Code::BadKey, "a key is UTF-8"))?;
        key.parse().map(Some)
    }
}

impl Patch {
    pub fn of(headers: &HeaderMap) -> Result<Self, Fault> {
        if !has_body_type(headers) {
            return Err(wrong_body_type());
        }
        refuse_concatenation(headers)?;
        let offset = number(headers, OFFSET)?.ok_or_else(|| not_a_number(OFFSET))?;
        Ok(Self { offset, stated_bytes: number(headers, LENGTH)? })
    }
}
