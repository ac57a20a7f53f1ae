//! From a request to a photo's content: its options, its headers, and its body, raw or as a form.

use std::time::Duration;

use axum::body::Body;
use futures_util::StreamExt;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::units::{KIB, parse_duration};
use hayloft_common::runtime::web::Query;
use http::header::{CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::Api;
use crate::images::Look;
use crate::images::Size;
use crate::objects::{Content, Payload};
use crate::web::body::{Field, Form, Incoming, too_large};
use crate::web::disposition::{Disposition, with_file_name};

const FORM_ALLOWANCE_BYTES: u64 = 64 * KIB;
const TEXT_BYTES_MAX: usize = 1024;
const HEADER_BYTES_MAX: usize = 8 * KIB as usize;
/// Many clients refuse an answer with over a hundred.
const HEADERS_MAX: usize = 64;
const UNKNOWN_TYPE: &str = "application/octet-stream";

pub struct Options {
    pub time_to_live: Option<Duration>,
    pub sizes: Vec<Size>,
    pub bytes_max: u64,
}

pub fn lifetime(text: &str) -> Result<Duration, Fault> {
    let time = parse_duration(text)?;
    (time >= Duration::from_secs(1))
        .then_some(time)
        .ok_or_else(|| Fault::bad_request("it is a second or more"))
}

impl Options {
    pub fn of(api: &Api, query: Query<'_>) -> Result<Self, Fault> {
        let sizes = query.parse("sizes", |list| api.config.sizes.choose(list))?.unwrap_or_default();
        Ok(Self {
            time_to_live: query.parse("ttl", lifetime)?,
            sizes,
            bytes_max: api.config.upload_bytes_max,
        })
    }
}

pub async fn content(
    api: &Api,
    head: &Parts,
    body: Body,
    options: Options,
) -> Result<(Content, Option<Look>), Fault> {
    let declared = declared_type(&head.headers)?;
    let headers = kept_headers(&head.headers)?;
    let disposition = Disposition::of(&head.headers);
    let given_name = match Query::of(&head.uri).parse("filename", file_name)?.flatten() {
        None => file_name(&disposition.file_name.unwrap_or_default())?,
        name => name,
    };
    let allowance = if is_form(&declared) { FORM_ALLOWANCE_BYTES } else { 0 };
    let body =
        Incoming::new(&head.headers, body, options.bytes_max, allowance, api.config.stall_timeout)?;
    let (payload, mut metadata) = if is_form(&declared) {
        Box::pin(only_file(api, Form::new(body, &declared)?, options.bytes_max)).await?
    } else {
        let expected_bytes = body.declared_bytes;
        let payload = api.objects.receiver.receive(body.into_stream(), expected_bytes).await?;
        // The first bytes of an encoded body say nothing of what it decodes to.
        let start = if head.headers.contains_key(CONTENT_ENCODING) { &[] } else { payload.start() };
        let content_type = settle_type(declared, start);
        (payload, Metadata { content_type, ..Metadata::default() })
    };
    metadata.headers = headers;
    metadata.file_name = given_name.or(metadata.file_name);
    if disposition.is_attachment {
        mark_as_attachment(&mut metadata);
    }
    let mut content =
        Content { payload, metadata, time_to_live: options.time_to_live, sizes: Vec::new() };
    let look = api.objects.resizer.add_sizes(&mut content, options.sizes).await?;
    Ok((content, look))
}

async fn only_file(
    api: &Api,
    mut form: Form,
    bytes_max: u64,
) -> Result<(Payload, Metadata), Fault> {
    let (field, mut metadata) = next_file(&mut form).await?.ok_or_else(no_file)?;
    if field.disposition.name.starts_with("size.") {
        return Err(Fault::bad_request("a size goes to /batch, after its photo"));
    }
    let mut left_bytes = bytes_max;
    let limited = field.into_stream().map(move |chunk| {
        let bytes = chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        left_bytes = left_bytes.checked_sub(bytes).ok_or_else(|| too_large(bytes_max))?;
        chunk
    });
    let receiver = &api.objects.receiver;
    let payload = receiver.receive(limited.boxed(), 0).await?;
    if receiver.unless_too_slow(next_file(&mut form)).await?.is_some() {
        return Err(Fault::bad_request("the form has more than one file; send those to /batch"));
    }
    metadata.content_type = settle_type(metadata.content_type, payload.start());
    Ok((payload, metadata))
}

async fn next_file(form: &mut Form) -> Result<Option<(Field, Metadata)>, Fault> {
    while let Some(field) = form.next().await? {
        if let Some(metadata) = describe_file(&field)? {
            return Ok(Some((field, metadata)));
        }
    }
    Ok(None)
}

pub fn no_file() -> Fault {
    Fault::bad_request("the form has no file; with curl, write -F file=@NAME")
}

/// A part's own name and declared type, if it is a file.
pub fn describe_file(field: &Field) -> Result<Option<Metadata>, Fault> {
    let Some(name) = field.disposition.file_name.as_ref().filter(|_| !field.is_unused) else {
        return Ok(None);
    };
    let is_plain = |encoding: &HeaderValue| {
        ["binary", "8bit", "7bit"]
            .iter()
            .any(|it| encoding.as_bytes().eq_ignore_ascii_case(it.as_bytes()))
    };
    if !field.headers().get_all("content-transfer-encoding").iter().all(is_plain) {
        return Err(Fault::bad_request(
            "a form's file is sent as it is, with no transfer encoding",
        ));
    }
    Ok(Some(Metadata {
        content_type: declared_type(field.headers())?,
        file_name: file_name(name)?,
        ..Metadata::default()
    }))
}

/// The name moves into the kept header, since a read would otherwise have two of them.
pub fn mark_as_attachment(metadata: &mut Metadata) {
    let name = metadata.file_name.take();
    let value = name.map_or("attachment".into(), |name| with_file_name("attachment", &name));
    metadata.headers.push((CONTENT_DISPOSITION.to_string(), value.into()));
}

pub fn file_name(text: &str) -> Result<Option<String>, Fault> {
    if text.len() > TEXT_BYTES_MAX || text.chars().any(char::is_control) {
        return Err(Fault::bad_request(format!(
            "a file name is up to {TEXT_BYTES_MAX} bytes, with no control characters"
        )));
    }
    Ok((!text.is_empty()).then(|| text.to_owned()))
}

/// Those that come back on reads. The bytes are kept as they came, so their encoding is too.
pub fn kept_headers(headers: &HeaderMap) -> Result<Vec<(String, Vec<u8>)>, Fault> {
    let is_encoded = headers.get_all(CONTENT_ENCODING).iter().any(|it| it != "identity");
    if is_encoded && is_form(&declared_type(headers)?) {
        return Err(Fault::bad_request("a form cannot have a Content-Encoding"));
    }
    let kept = headers.iter().filter(|(name, _)| {
        name.as_str().starts_with("x-meta-") || is_encoded && *name == CONTENT_ENCODING
    });
    let kept: Vec<(String, Vec<u8>)> =
        kept.map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect();
    let bytes: usize = kept.iter().map(|(name, value)| name.len() + value.len()).sum();
    if bytes > HEADER_BYTES_MAX || kept.len() > HEADERS_MAX {
        return Err(Fault::new(
            Code::TooLarge,
            "there can be up to 64 X-Meta-* headers, of 8 KiB in all",
        ));
    }
    Ok(kept)
}

pub fn declared_type(headers: &HeaderMap) -> Result<String, Fault> {
    let Some(value) = headers.get(CONTENT_TYPE) else { return Ok(String::new()) };
    let text = value.to_str().ok().filter(|text| text.len() <= TEXT_BYTES_MAX);
    let malformed =
        || Fault::bad_request(format!("a Content-Type is up to {TEXT_BYTES_MAX} bytes of ASCII"));
    text.map(str::to_owned).ok_or_else(malformed)
}

pub fn is_type(content_type: &str, essence: &str) -> bool {
    content_type.split(';').next().unwrap_or_default().trim().eq_ignore_ascii_case(essence)
}

fn is_form(content_type: &str) -> bool {
    is_type(content_type, "multipart/form-data")
}

/// These types are what clients send when they have not looked.
pub fn settle_type(declared: String, start: &[u8]) -> String {
    let defaults = ["", UNKNOWN_TYPE, "application/x-www-form-urlencoded"];
    if !defaults.iter().any(|default| is_type(&declared, default)) {
        return declared;
    }
    let svg = is_svg(start).then_some("image/svg+xml");
    svg.or_else(|| Some(infer::get(start)?.mime_type())).unwrap_or(UNKNOWN_TYPE).to_owned()
}

/// Whether the first element, after any declarations and comments, is `svg`.
fn is_svg(start: &[u8]) -> bool {
    let mut rest = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start);
    loop {
        rest = rest.trim_ascii_start();
        let (stops, length): (&[&[u8]], _) = match rest {
            [b'<', b'!', b'-', b'-', ..] => (&[b"-->"], 3),
            // A doctype's own declarations, which stand in brackets, are passed over one by one.
            [b'<', b'!' | b'?', ..] | [b']', ..] => (&[b">", b"["], 1),
            [b'<', element @ ..] => {
                let mut words = element.split(|it| it.is_ascii_whitespace() || b"/>".contains(it));
                return words.next().is_some_and(|name| name == b"svg" || name.ends_with(b":svg"));
            }
            _ => return false,
        };
        let Some(at) = rest.windows(length).position(|it| stops.contains(&it)) else {
            return false;
        };
        rest = &rest[at + length..];
    }
}
