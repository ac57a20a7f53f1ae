//! Beginning an upload, with a token or through a signed URL.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::response::Response;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::Grant;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;
use http::header::IF_NONE_MATCH;
use http::request::Parts;
use http::{Method, StatusCode};

use super::headers::{Creation, Patch};
use super::transfer::{Ticket, append, reply};
use crate::http::api::Api;
use crate::http::reply::Links;
use crate::http::request::grant;
use crate::http::upload::Options;
use crate::objects::{Beginning, Destination, IfBroken, SignedUrl};
use crate::web::body::too_large;

/// What the caller has been allowed.
pub struct Terms {
    pub grant: Grant,
    pub destination: Destination,
    pub bytes_max: u64,
    pub signed_url: Option<SignedUrl>,
}

fn parse(head: &Parts, body: &Body) -> Result<Creation, Fault> {
    Creation::of(&head.headers, body.size_hint().lower() > 0)
}

pub async fn create_with_token(
    State(api): State<Arc<Api>>,
    request: Request,
) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let creation = parse(&head, &body)?;
    let query = Query::of(&head.uri);
    let key = match query.parse("key", str::parse)? {
        None => creation.key()?,
        key => key,
    };
    let grant = grant(&head);
    grant.permit(key.as_ref())?;
    let cookie = query.parse("cookie", str::parse)?;
    if key.is_none() && cookie.is_some() {
        return Err(Fault::bad_request("a cookie is of a key; give one, or leave the cookie out"));
    }
    let Options { time_to_live, sizes, bytes_max } = Options::of(&api, query)?;
    let destination = Destination {
        key,
        cookie,
        must_be_free: head.headers.contains_key(IF_NONE_MATCH),
        time_to_live,
        sizes: sizes.into_iter().map(|size| size.name).collect(),
    };
    let terms = Terms { grant, destination, bytes_max, signed_url: None };
    create(api, &head, body, creation, terms).await
}

pub async fn create_signed(
    api: Arc<Api>,
    head: &Parts,
    body: Body,
    terms: Terms,
) -> Result<Response, Fault> {
    if head.method != Method::POST {
        let detail = "a resumable upload begins with POST; leave Tus-Resumable out of a PUT";
        return Err(Fault::new(Code::MethodNotAllowed, detail));
    }
    let creation = parse(head, &body)?;
    create(api, head, body, creation, terms).await
}

async fn create(
    api: Arc<Api>,
    head: &Parts,
    body: Body,
    creation: Creation,
    Terms { grant, destination, bytes_max, signed_url }: Terms,
) -> Result<Response, Fault> {
    let bytes_max = bytes_max.min(api.config.upload_bytes_max);
    let bytes = creation.bytes.unwrap_or(bytes_max);
    if bytes > bytes_max {
        return Err(too_large(bytes_max));
    } else if body.size_hint().lower() > bytes {
        return Err(too_large(bytes));
    }
    let mut lifetime = api.config.resume_within;
    if let Some(url) = &signed_url {
        lifetime = lifetime.min(url.expires.since(Timestamp::now()));
    }
    let beginning = Beginning {
        bytes,
        is_deferred: creation.bytes.is_none(),
        metadata: creation.metadata,
        echo: creation.echo,
        kept_for: api.config.resume_within,
        signed_url,
    };
    let upload = api.objects.resumable.create(&destination, beginning).await?;
    // A path alone, so that the client goes on through whatever proxy it came by.
    let (path, ticket) = Ticket::issue(&api, &grant, lifetime, upload, destination)?;
    if creation.has_body {
        let patch = Patch { offset: 0, stated_bytes: None };
        // Without an answer the client has no URL to go on at, so nothing is worth keeping.
        if let Err(fault) = append(&api, head, upload, patch, body, IfBroken::Discard).await {
            let _ = to_completion(async move { api.objects.resumable.abort(upload).await }).await;
            return Err(fault);
        }
    }
    let progress = ticket.progress(&api).await?;
    let mut headers = ticket.describe(&Links::of(&api, head), progress);
    headers.push(("location", path));
    Ok(reply(StatusCode::CREATED, headers))
}
