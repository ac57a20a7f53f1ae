//! An upload's URL, and going on with the upload. The URL is sealed, and is all that is needed.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::body::Body;
use axum::response::{AppendHeaders, IntoResponse, Response};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::needle::has_passed;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::Grant;
use hayloft_common::runtime::jobs::to_completion;
use http::request::Parts;
use http::{Method, StatusCode};

use super::headers::{DEFER_LENGTH, LENGTH, METADATA, OFFSET, Patch, check_version};
use crate::http::api::Api;
use crate::http::reply::Links;
use crate::http::upload::settle_type;
use crate::objects::{Destination, IfBroken, Progress, Resumable, no_such_upload};
use crate::web::body::Incoming;

pub const PREFIX: &str = "/tus/";
/// Release 0.2.0 cannot open these URLs, and so never takes their limit for a length.
const DEFERRED_PREFIX: &str = "/tus/deferred.";

type Headers = Vec<(&'static str, String)>;

pub fn reply(status: StatusCode, headers: Headers) -> Response {
    (status, AppendHeaders(headers)).into_response()
}

/// What an upload's URL holds.
pub struct Ticket {
    upload: Resumable,
    destination: Arc<Destination>,
    expires: Timestamp,
}

impl Ticket {
    /// Also gives its path.
    pub fn issue(
        api: &Api,
        grant: &Grant,
        lifetime: Duration,
        upload: Resumable,
        destination: Destination,
    ) -> Result<(String, Self), Fault> {
        let prefix = if upload.is_deferred { DEFERRED_PREFIX } else { PREFIX };
        let (path, expires) = api.gate.delegate(prefix, grant, lifetime, (upload, &destination))?;
        Ok((path, Self { upload, destination: destination.into(), expires }))
    }

    async fn redeem(api: &Api, path: &str) -> Result<Self, Fault> {
        let is_deferred = path.starts_with(DEFERRED_PREFIX);
        let prefix = if is_deferred { DEFERRED_PREFIX } else { PREFIX };
        let claim = api.gate.redeem(prefix, path.strip_prefix(prefix).unwrap_or_default()).await?;
        let (expires, _, (mut upload, destination)): (_, _, (Resumable, Destination)) =
            claim.filter(|it| !has_passed(Some(it.0))).ok_or_else(no_such_upload)?;
        upload.is_deferred = is_deferred;
        Ok(Self { upload, destination: destination.into(), expires })
    }

    /// Stores the photo if it is whole, even if the client leaves.
    pub async fn progress(&self, api: &Api) -> Result<Progress, Fault> {
        let objects = api.objects.clone();
        let upload = self.upload;
        let destination = self.destination.clone();
        to_completion(
            async move { objects.resumable.progress(upload, &destination, settle_type).await },
        )
        .await
    }

    pub fn describe(&self, links: &Links, Progress { offset, stored, .. }: Progress) -> Headers {
        let mut headers = vec![(OFFSET, offset.to_string())];
        match stored.map(|(stored, _)| links.describe(stored)) {
            Some(photo) => {
                headers.extend([("x-hayloft-address", photo.address), ("x-hayloft-url", photo.url)])
            }
            None => {
                let expires = UNIX_EPOCH + Duration::from_millis(self.expires.0);
                headers.push(("upload-expires", httpdate::fmt_http_date(expires)));
            }
        }
        headers
    }
}

pub async fn append(
    api: &Api,
    head: &Parts,
    upload: Resumable,
    Patch { offset, stated_bytes }: Patch,
    body: Body,
    if_broken: IfBroken,
) -> Result<(), Fault> {
    let sequel = api.objects.resumable.sequel(upload, offset, stated_bytes).await?;
    let body = Incoming::new(&head.headers, body, sequel.left_bytes, 0, api.config.stall_timeout)?;
    let appended = api.objects.resumable.append(sequel, body.into_stream(), if_broken).await;
    appended.map_err(|fault| match fault.code {
        Code::DigestMismatch => Fault::new(Code::ChecksumMismatch, fault.detail),
        _ => fault,
    })
}

async fn patch(api: &Api, head: &Parts, ticket: &Ticket, body: Body) -> Result<Response, Fault> {
    let patch = Patch::of(&head.headers)?;
    let is_checked = ["upload-checksum", "content-md5", "content-digest", "trailer"]
        .iter()
        .any(|&name| head.headers.contains_key(name));
    let if_broken = if is_checked { IfBroken::Discard } else { IfBroken::Keep };
    append(api, head, ticket.upload, patch, body, if_broken).await?;
    let progress = ticket.progress(api).await?;
    Ok(reply(StatusCode::NO_CONTENT, ticket.describe(&Links::of(api, head), progress)))
}

pub async fn go_on(api: Arc<Api>, head: Parts, body: Body) -> Result<Response, Fault> {
    if head.method != Method::GET {
        check_version(&head.headers)?;
    }
    let ticket = Ticket::redeem(&api, head.uri.path()).await?;
    let links = Links::of(&api, &head);
    match head.method {
        Method::DELETE => {
            api.objects.resumable.abort(ticket.upload).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        // It goes on if the client leaves, so that what had arrived is kept.
        Method::PATCH => {
            to_completion(async move { patch(&api, &head, &ticket, body).await }).await
        }
        Method::HEAD => {
            let progress = ticket.progress(&api).await?;
            let mut headers = vec![match progress.bytes {
                Some(bytes) => (LENGTH, bytes.to_string()),
                None => (DEFER_LENGTH, "1".into()),
            }];
            if !progress.echo.is_empty() {
                headers.push((METADATA, progress.echo.clone()));
            }
            headers.extend(ticket.describe(&links, progress));
            Ok(reply(StatusCode::OK, headers))
        }
        Method::GET => match ticket.progress(&api).await? {
            Progress { stored: Some((stored, look)), .. } => {
                Ok(Json(links.describe_with(stored, look)).into_response())
            }
            Progress { offset, .. } => {
                let detail = format!("the upload has {offset} bytes, and is not yet whole");
                Err(Fault::new(Code::Conflict, detail))
            }
        },
        _ => Err(Fault::new(Code::MethodNotAllowed, "an upload takes HEAD, PATCH, GET and DELETE")),
    }
}
