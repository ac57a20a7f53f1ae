//! Resumable uploads, by tus 1.0. An upload's URL is sealed, and is all that is needed to go on with it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use std::time::UNIX_EPOCH;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{AppendHeaders, IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::has_passed;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::{Access, Grant};
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;
use http::HeaderMap;
use http::HeaderValue;
use http::Method;
use http::StatusCode;
use http::header::{CONTENT_TYPE, IF_NONE_MATCH};
use http::request::Parts;

use super::api::Api;
use super::reply::{Links, NO_STORE};
use super::request::grant;
use super::upload::{Options, declared_type, file_name, kept_headers, settle_type};
use crate::objects::{Destination, Progress, Resumable, no_such_upload};
use crate::web::body::{Incoming, too_large};

const PREFIX: &str = "/tus/";
const VERSION: &str = "1.0.0";
const BODY_TYPE: &str = "application/offset+octet-stream";
const METADATA_BYTES_MAX: usize = 8 << 10;
pub const RESUMABLE: &str = "tus-resumable";
const OFFSET: &str = "upload-offset";
const LENGTH: &str = "upload-length";
const METADATA: &str = "upload-metadata";

type Headers = Vec<(&'static str, String)>;

pub fn with_version(outcome: Result<Response, Fault>) -> Response {
    ([(RESUMABLE, VERSION), ("tus-version", VERSION)], NO_STORE, outcome).into_response()
}

fn reply(status: StatusCode, headers: Headers) -> Response {
    (status, AppendHeaders(headers)).into_response()
}

fn check_version(headers: &HeaderMap) -> Result<(), Fault> {
    let is_ours = headers.get(RESUMABLE).is_some_and(|version| version == VERSION);
    is_ours.then_some(()).ok_or_else(|| {
        Fault::new(
            Code::PreconditionFailed,
            format!("this route speaks tus; send Tus-Resumable: {VERSION}"),
        )
    })
}

fn number(headers: &HeaderMap, name: &str) -> Result<u64, Fault> {
    let digits = headers
        .get(name)
        .and_then(|it| it.to_str().ok())
        .filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    digits.and_then(|text| text.parse().ok()).ok_or_else(|| {
        Fault::bad_request(format!("the header {name} must be a whole number of bytes"))
    })
}

/// Pairs of a name and a value in base64. What is not text is of no use here, and is passed over.
fn given_metadata(headers: &HeaderMap) -> Result<BTreeMap<&str, String>, Fault> {
    let malformed =
        || Fault::bad_request("Upload-Metadata is up to 8 KiB of names and values in base64");
    let text = headers
        .get(METADATA)
        .map_or(Ok(""), |it| it.to_str())
        .ok()
        .filter(|it| it.len() <= METADATA_BYTES_MAX)
        .ok_or_else(malformed)?;
    let mut pairs = BTreeMap::new();
    for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once(' ').unwrap_or((pair, ""));
        pairs.extend(
            String::from_utf8(BASE64_STANDARD.decode(value).map_err(|_| malformed())?)
                .ok()
                .map(|value| (name, value)),
        );
    }
    Ok(pairs)
}

pub async fn describe(State(api): State<Arc<Api>>) -> Response {
    let headers = vec![
        ("tus-extension", "creation,creation-with-upload,termination,expiration,checksum".into()),
        ("tus-checksum-algorithm", "sha1,md5,sha256,sha512".into()),
        ("tus-max-size", api.config.upload_bytes_max.to_string()),
    ];
    with_version(Ok(reply(StatusCode::NO_CONTENT, headers)))
}

pub async fn create_with_token(State(api): State<Arc<Api>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let create = async {
        let (query, grant) = (Query::of(&head.uri), grant(&head));
        let key = query.parse("key", str::parse)?.map_or_else(
            || given_metadata(&head.headers)?.get("key").map(|it| it.parse()).transpose(),
            |key| Ok(Some(key)),
        )?;
        grant.permit(key.as_ref())?;
        let (Options { time_to_live, sizes, bytes_max }, cookie) =
            (Options::of(&api, query)?, query.parse("cookie", str::parse)?);
        let must_be_free = head.headers.get(IF_NONE_MATCH).is_some_and(|tags| tags == "*");
        let destination = Destination {
            key,
            cookie,
            must_be_free,
            time_to_live,
            sizes: sizes.into_iter().map(|size| size.name).collect(),
        };
        create(api.clone(), &head, body, &grant, destination, bytes_max).await
    };
    with_version(create.await)
}

pub async fn create(
    api: Arc<Api>,
    head: &Parts,
    body: Body,
    grant: &Grant,
    destination: Destination,
    bytes_max: u64,
) -> Result<Response, Fault> {
    check_version(&head.headers)?;
    let (bytes, given, bytes_max) = (
        number(&head.headers, LENGTH)?,
        given_metadata(&head.headers)?,
        bytes_max.min(api.config.upload_bytes_max),
    );
    if bytes > bytes_max {
        return Err(too_large(bytes_max));
    }
    // Clients have two names for each.
    let text = |names: [&'static str; 2]| {
        names.iter().find_map(|name| given.get(name)).map_or("", String::as_str)
    };
    let content_type = HeaderValue::from_str(text(["filetype", "type"]))
        .map_err(|_| Fault::bad_request("the filetype is malformed"))?;
    let content_type = declared_type(&HeaderMap::from_iter([(CONTENT_TYPE, content_type)]))?;
    let metadata = Metadata {
        content_type,
        file_name: file_name(text(["filename", "name"]))?,
        headers: kept_headers(&head.headers)?,
        ..Metadata::default()
    };
    let echo = head.headers.get(METADATA).and_then(|it| it.to_str().ok()).unwrap_or_default();
    api.objects.buckets.check_release().await?;
    let upload = api
        .objects
        .resumable
        .create(&destination, bytes, &metadata, echo, api.config.resume_within)
        .await?;
    let (path, expires) =
        api.gate.delegate(PREFIX, grant, api.config.resume_within, (upload, &destination))?;
    let links = Links::of(&api, head);
    // A path alone, so that the client goes on through whatever proxy it came by.
    let mut headers = vec![("location", path)];
    let body = head.headers.get(CONTENT_TYPE).is_some_and(|it| it == BODY_TYPE).then_some(body);
    headers.extend(describe_progress(
        &links,
        advance(api, head, upload, destination, body.map(|body| (0, body))).await?,
        expires,
    ));
    Ok(reply(StatusCode::CREATED, headers))
}

/// Adds any body at its offset, and stores the photo if it is then whole. This goes on if the client
/// leaves, so that what had arrived is kept.
async fn advance(
    api: Arc<Api>,
    head: &Parts,
    upload: Resumable,
    destination: Destination,
    body: Option<(u64, Body)>,
) -> Result<Progress, Fault> {
    let is_checked = ["upload-checksum", "content-md5", "content-digest", "trailer"]
        .iter()
        .any(|&name| head.headers.contains_key(name));
    let incoming = |(offset, body): (u64, Body)| {
        Incoming::new(
            &head.headers,
            body,
            upload.bytes.saturating_sub(offset),
            0,
            api.config.stall_timeout,
        )
        .map(|it| (offset, it.into_stream()))
    };
    let body = body.map(incoming).transpose()?;
    to_completion(async move {
        let uploads = &api.objects.resumable;
        if let Some((offset, stream)) = body {
            let as_tus = |fault: Fault| {
                if fault.code == Code::DigestMismatch {
                    Fault::new(Code::ChecksumMismatch, fault.detail)
                } else {
                    fault
                }
            };
            uploads.append(upload, offset, stream, is_checked).await.map_err(as_tus)?;
        }
        uploads.progress(upload, &destination, settle_type).await
    })
    .await
}

fn describe_progress(
    links: &Links,
    Progress { offset, stored, .. }: Progress,
    expires: Timestamp,
) -> Headers {
    let mut headers = vec![(OFFSET, offset.to_string())];
    match stored.map(|(stored, _)| links.describe(stored)) {
        Some(photo) => {
            headers.extend([("x-hayloft-address", photo.address), ("x-hayloft-url", photo.url)])
        }
        None => headers.push((
            "upload-expires",
            httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(expires.0)),
        )),
    }
    headers
}

pub async fn resume(State(api): State<Arc<Api>>, mut request: Request) -> Response {
    // Clients are often given the endpoint with a slash at its end.
    if request.uri().path() == PREFIX && request.method() == Method::POST {
        match api.gate.check(request.headers(), Access::Write).await {
            Ok(grant) => _ = request.extensions_mut().insert(grant),
            Err(fault) => return with_version(Err(fault)),
        }
        return create_with_token(State(api), request).await;
    }
    let (head, body) = request.into_parts();
    let mut response = with_version(go_on(api, &head, body).await);
    // After any other refusal of a HEAD, clients give the upload up and send it all again.
    if head.method == Method::HEAD && response.status().is_server_error() {
        *response.status_mut() = StatusCode::LOCKED;
    }
    response
}

async fn go_on(api: Arc<Api>, head: &Parts, body: Body) -> Result<Response, Fault> {
    let method = head
        .headers
        .get("x-http-method-override")
        .filter(|_| head.method == Method::POST)
        .and_then(|it| it.to_str().ok())
        .unwrap_or(head.method.as_str());
    if method != "GET" {
        check_version(&head.headers)?;
    }
    let claim =
        api.gate.redeem(PREFIX, head.uri.path().strip_prefix(PREFIX).unwrap_or_default()).await;
    let (expires, _, (upload, destination)): (_, _, (Resumable, Destination)) =
        claim.filter(|it| !has_passed(Some(it.0))).ok_or_else(no_such_upload)?;
    let links = Links::of(&api, head);
    match method {
        "DELETE" => api
            .objects
            .resumable
            .abort(upload)
            .await
            .map(|()| StatusCode::NO_CONTENT.into_response()),
        "PATCH" if head.headers.get(CONTENT_TYPE).is_none_or(|it| it != BODY_TYPE) => Err(
            Fault::new(Code::UnsupportedMediaType, format!("the Content-Type must be {BODY_TYPE}")),
        ),
        "PATCH" => {
            let progress = advance(
                api,
                head,
                upload,
                destination,
                Some((number(&head.headers, OFFSET)?, body)),
            )
            .await?;
            Ok(reply(StatusCode::NO_CONTENT, describe_progress(&links, progress, expires)))
        }
        "HEAD" => {
            let progress = advance(api, head, upload, destination, None).await?;
            let echo = Some((METADATA, progress.echo.clone())).filter(|(_, echo)| !echo.is_empty());
            Ok(reply(
                StatusCode::OK,
                describe_progress(&links, progress, expires)
                    .into_iter()
                    .chain([(LENGTH, upload.bytes.to_string())])
                    .chain(echo)
                    .collect(),
            ))
        }
        "GET" => match advance(api, head, upload, destination, None).await? {
            Progress { stored: Some((stored, look)), .. } => {
                Ok(Json(links.describe_with(stored, look)).into_response())
            }
            Progress { offset, .. } => Err(Fault::new(
                Code::Conflict,
                format!("the upload has {offset} of its {} bytes", upload.bytes),
            )),
        },
        _ => Err(Fault::new(Code::MethodNotAllowed, "an upload takes HEAD, PATCH, GET and DELETE")),
    }
}
