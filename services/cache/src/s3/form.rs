//! Uploads from an HTML form. Once its policy is checked, a form is made to look like a PUT.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code as FaultCode, Fault};
use hayloft_common::model::key::RESERVED;
use hayloft_common::model::units::Timestamp;
use http::{HeaderName, HeaderValue};
use percent_encoding::utf8_percent_encode;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;

use super::access::json;
use super::auth::{CARRIED_HEADERS, Caller, Claim};
use super::body::Body;
use super::error::{Code, Error, Result};
use super::request::{Request, object_key};
use super::schemas;
use super::service::Service;
use super::text::parse_iso_date;
use super::xml::Element;
use crate::objects::Objects;
use crate::web::body::{Form, Incoming};

const FIELD_BYTES_MAX: usize = 64 << 10;
const FIELDS_MAX: usize = 200;
/// A field is held as it came, and again as a header or a parsed policy.
const FIELD_COPIES: usize = 2;
const CONDITIONS_MAX: usize = 2 * FIELDS_MAX;
const TYPE_BYTES_MAX: usize = 1 << 10;
/// These sign the form, and say nothing of its file.
const OF_SIGNATURE: [&str; 4] =
    ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"];
/// Fields that a policy need not mention. A checksum can only make an upload fail.
const UNCOVERED: [&str; 4] = ["policy", "signature", "awsaccesskeyid", "x-amz-signature"];
/// Beside those that a query can carry too.
const AS_HEADERS: [&str; 2] = ["expires", "success_action_status"];

/// By name, in lower case.
pub type Fields = BTreeMap<String, String>;

fn malformed(fault: Fault) -> Error {
    match fault.code {
        FaultCode::BadRequest => Code::MalformedPOSTRequest.because(fault.detail),
        FaultCode::TooLarge => Code::MaxMessageLengthExceeded.because(fault.detail),
        _ => fault.into(),
    }
}

/// Returns the sizes that it allows.
pub fn check_policy(policy: &[u8], fields: &Fields, now: Timestamp) -> Result<RangeInclusive<u64>> {
    let invalid = |cause: &str| {
        Code::InvalidPolicyDocument.because(format!("the form's policy cannot be used: {cause}"))
    };
    let document: Value = serde_json::from_slice(policy).map_err(|_| invalid("it is not JSON"))?;
    json::check_no_repeats(policy).map_err(|cause| invalid(&cause))?;
    let expires = document["expiration"]
        .as_str()
        .and_then(parse_iso_date)
        .ok_or_else(|| invalid("it needs an expiration, such as 2030-01-01T00:00:00Z"))?;
    let mut sizes = 0..=u64::MAX;
    let mut tests = Vec::new();
    for condition in
        document["conditions"].as_array().ok_or_else(|| invalid("it needs a list of conditions"))?
    {
        let number = |it: &Value| {
            it.as_u64()
                .or_else(|| it.as_str()?.parse().ok())
                .ok_or_else(|| invalid("a length is a whole number"))
        };
        match (condition.as_object(), condition.as_array().map(Vec::as_slice)) {
            (Some(pairs), _) if !pairs.is_empty() => tests
                .extend(pairs.iter().map(|(name, value)| ("eq".to_owned(), Some(&**name), value))),
            (_, Some([kind, least, most])) if kind == "content-length-range" => {
                sizes = number(least)?.max(*sizes.start())..=number(most)?.min(*sizes.end())
            }
            (_, Some([Value::String(kind), Value::String(name), value])) => {
                tests.push((kind.to_ascii_lowercase(), name.strip_prefix('$'), value))
            }
            _ => return Err(invalid("a condition is a pair, or a list of three")),
        }
    }
    if tests.len() > CONDITIONS_MAX {
        return Err(invalid("it has over 400 conditions"));
    }
    Code::AccessDenied.unless(now <= expires, "the form's policy has expired")?;
    let mut covered = Vec::new();
    for (kind, name, wanted) in tests {
        let (name, wanted) = name
            .map(str::to_ascii_lowercase)
            .zip(wanted.as_str())
            .ok_or_else(|| invalid("a condition has a $field and a string"))?;
        let found = fields.get(&name).map_or("", |it| &**it);
        let holds = match &*kind {
            "eq" => found == wanted,
            // A browser takes the last of several types.
            "starts-with" if name == "content-type" => {
                found.len() <= TYPE_BYTES_MAX
                    && found.split(',').all(|it| it.trim_start().starts_with(wanted))
            }
            "starts-with" => found.starts_with(wanted),
            _ => return Err(invalid("a condition is eq, starts-with or content-length-range")),
        };
        if !holds {
            return Code::AccessDenied
                .fail(format!("the form's policy wants {name} {kind} {wanted:?}"));
        }
        covered.push(name);
    }
    let is_exempt = |name: &str| {
        UNCOVERED.contains(&name)
            || name.starts_with("x-ignore-")
            || name.starts_with("x-amz-checksum-")
    };
    match fields.keys().find(|name| !is_exempt(name) && !covered.contains(name)) {
        Some(name) => {
            Code::AccessDenied.fail(format!("the form's policy has no condition on {name}"))
        }
        None => Ok(sizes),
    }
}

/// What a form's fields hold of the memory for uploads.
#[derive(Default)]
struct Held {
    room: Option<OwnedSemaphorePermit>,
    /// The same bytes, until it is known who sent them.
    as_stranger: Option<OwnedSemaphorePermit>,
}

impl Held {
    async fn add(&mut self, objects: &Objects, bytes: usize) -> Result<()> {
        let bytes = (FIELD_COPIES * bytes) as u64;
        merge(&mut self.as_stranger, objects.receiver.take_strangers_share(bytes).await?);
        merge(&mut self.room, objects.receiver.take_room(bytes).await?);
        Ok(())
    }
}

fn merge(room: &mut Option<OwnedSemaphorePermit>, more: OwnedSemaphorePermit) {
    match room {
        Some(room) => room.merge(more),
        None => *room = Some(more),
    }
}

/// The fields before the file, the file's name, and the file.
async fn read(objects: &Objects, mut form: Form) -> Result<(Fields, String, Body)> {
    let mut fields = Fields::new();
    let mut left_bytes = FIELD_BYTES_MAX;
    let mut held = Held::default();
    while let Some(field) = form.next().await.map_err(malformed)? {
        let name = field.disposition.name.to_ascii_lowercase();
        if name == "file" {
            let file_name = field
                .disposition
                .file_name
                .as_deref()
                .and_then(|it| it.rsplit(['/', '\\']).next())
                .unwrap_or_default()
                .to_owned();
            let rest = async move {
                while form.next().await?.is_some() {}
                Ok(Bytes::new())
            };
            let file = field.into_stream().chain(futures_util::stream::once(rest));
            let mut body = Body::plain(file.boxed(), 0);
            body.room = held.room;
            return Ok((fields, file_name, body));
        }
        held.add(objects, name.len()).await?;
        let mut value = Vec::new();
        let mut pieces = field.into_stream();
        while let Some(piece) = pieces.try_next().await.map_err(malformed)? {
            left_bytes = left_bytes.checked_sub(piece.len()).ok_or_else(|| {
                Code::MaxMessageLengthExceeded.because("the fields before the file are over 64 KiB")
            })?;
            held.add(objects, piece.len()).await?;
            value.extend(piece);
        }
        let value = String::from_utf8(value)
            .map_err(|_| Code::MalformedPOSTRequest.because("a field is not UTF-8"))?;
        let is_sound =
            name.len() <= 256 && fields.len() < FIELDS_MAX && fields.insert(name, value).is_none();
        Code::InvalidArgument
            .unless(is_sound, "a form has up to 200 fields, each with a short name of its own")?;
    }
    Code::InvalidArgument.fail("the form has no field named file")
}

/// Moves the form's key and fields into `request`, in place of what the POST's own headers say.
pub async fn accept(
    service: &Service,
    request: &mut Request,
    body: Incoming,
) -> Result<(Caller, Body)> {
    let content_type = request
        .header("content-type")
        .filter(|it| it.to_ascii_lowercase().starts_with("multipart/form-data"));
    let content_type = content_type.ok_or_else(|| {
        Code::PreconditionFailed.because("a POST to a bucket must be multipart/form-data")
    })?;
    let reading = read(&service.objects, Form::new(body, content_type).map_err(malformed)?);
    // Anyone can send fields, and could keep their memory by sending a byte now and then.
    let too_slow =
        |_| Fault::new(FaultCode::BodyTimeout, "the fields before the file took too long");
    let (mut fields, file_name, mut body) =
        tokio::time::timeout(service.limits.stall_timeout, reading).await.map_err(too_slow)??;
    let expanded_bytes = fields
        .values()
        .map(|it| it.matches("${filename}").count() * file_name.len())
        .sum::<usize>();
    Code::MaxMessageLengthExceeded
        .unless(expanded_bytes <= FIELD_BYTES_MAX, "the file's name makes the fields too long")?;
    let more = service.objects.receiver.take_room((FIELD_COPIES * expanded_bytes) as u64).await?;
    merge(&mut body.room, more);
    fields.insert("bucket".into(), request.bucket.clone().unwrap_or_default());
    for (_, value) in fields.iter_mut().filter(|(name, _)| !UNCOVERED.contains(&&***name)) {
        *value = value.replace("${filename}", &file_name);
    }
    let field = |name: &str| fields.get(name).map(|it| &**it);
    request.key = Some(object_key(
        field("key")
            .ok_or_else(|| {
                Code::InvalidArgument.because("the form needs a field named key, before the file")
            })?
            .into(),
    )?);
    let caller = match (Claim::in_form(field)?, field("policy")) {
        (Some(claim), Some(policy)) => {
            let key = service.access_key(claim.key_id()).await?;
            claim.verify_policy(policy, key)?
        }
        (Some(_), None) => {
            return Code::InvalidArgument.fail("a signed form needs a field named policy");
        }
        (None, _) => Caller::default(),
    };
    if let Some(policy) = field("policy") {
        let policy = BASE64_STANDARD
            .decode(policy.replace(['\r', '\n'], ""))
            .map_err(|_| Code::InvalidPolicyDocument.because("the policy is not base64"))?;
        body.allowed_bytes = Some(check_policy(&policy, &fields, Timestamp::now())?);
    }
    let kept = [
        "host",
        "if-match",
        "if-none-match",
        "origin",
        "referer",
        "user-agent",
        "x-amz-expected-bucket-owner",
    ];
    request.headers = request
        .headers
        .iter()
        .filter(|(name, _)| kept.contains(&name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    request.query.clear();
    for (name, value) in &fields {
        let (name, value) = match &**name {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => (
                "x-amz-tagging",
                tags_as_query(&Element::parse_as(value.as_bytes(), schemas::TAGGING)?),
            ),
            "redirect" if fields.contains_key("success_action_redirect") => continue,
            "redirect" | "success_action_redirect" => ("success_action_redirect", value.clone()),
            name if OF_SIGNATURE.contains(&name) => continue,
            name if name.starts_with("x-amz-")
                || name.starts_with("x-minio-")
                || CARRIED_HEADERS.contains(&name)
                || AS_HEADERS.contains(&name) =>
            {
                (name, value.clone())
            }
            _ => continue,
        };
        if request.header(name).is_some_and(|it| it != value) {
            return Code::InvalidArgument.fail(format!("the form gives {name} two values"));
        }
        let header =
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        request.headers.extend([header.ok_or_else(|| {
            Code::InvalidArgument.because(format!("the field {name} cannot be a header"))
        })?]);
    }
    Ok((caller, body))
}

fn tags_as_query(root: &Element) -> String {
    let encode = |tag: &Element, name| {
        utf8_percent_encode(tag.text(name).unwrap_or_default(), RESERVED).to_string()
    };
    root.all("TagSet")
        .flat_map(|it| it.all("Tag"))
        .map(|tag| format!("{}={}&", encode(tag, "Key"), encode(tag, "Value")))
        .collect()
}
