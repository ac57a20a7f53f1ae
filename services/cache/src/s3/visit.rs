//! The course of one request: find its caller and its bucket, run its operation, and start again if
//! either has changed under it.

use std::sync::Arc;

use axum::response::Response;
use hayloft_common::model::units::{MIB, Timestamp};
use http::{HeaderMap, Method};

use super::auth::{Caller, Claim};
use super::body::Body;
use super::call::Call;
use super::error::{Code, Error, Result};
use super::operations::buckets;
use super::request::Request;
use super::service::{Known, Service};
use super::{cors, dispatch, form};
use crate::objects::RACES_MAX;
use crate::web::body::Incoming;

pub async fn answer(service: &Service, mut request: Request, raw: axum::body::Body) -> Response {
    let mut known = None;
    let mut response =
        attend(service, &mut request, raw, &mut known).await.unwrap_or_else(Error::into_response);
    // A script can read why it was refused only if the refusal has the headers too.
    if known.is_none()
        && request.headers.contains_key("origin")
        && let Some(name) = &request.bucket
    {
        known = Box::pin(service.bucket(name)).await.ok();
    }
    known.inspect(|known| cors::mark(&mut response, &known.bucket, &request));
    response
}

async fn identify(
    service: &Service,
    request: &mut Request,
    raw: axum::body::Body,
) -> Result<(Caller, Body)> {
    // An eighth is more than any framing adds.
    let bytes_max = service.limits.upload_bytes_max;
    let incoming = |raw| {
        Incoming::new(
            &HeaderMap::new(),
            raw,
            bytes_max,
            bytes_max / 8 + 8 * MIB,
            service.limits.stall_timeout,
        )
    };
    if request.method == Method::POST
        && request.bucket.is_some()
        && request.key.is_none()
        && dispatch::subresource(request)?.is_empty()
    {
        let (caller, mut body) = Box::pin(form::accept(service, request, incoming(raw)?)).await?;
        body.is_form = true;
        return Ok((caller, body));
    }
    let (caller, signer) =
        match service.vouched_for.is_none().then(|| Claim::of(request)).transpose()?.flatten() {
            Some(claim) => {
                let key = service.access_key(claim.key_id()).await?;
                claim.verify(request, key, Timestamp::now())?
            }
            None => (Caller { key: service.vouched_for.clone(), ..Caller::default() }, None),
        };
    if request.method.is_safe() {
        return Ok((caller, Body::default()));
    }
    let incoming = incoming(raw)?;
    let declared_bytes = incoming.declared_bytes;
    Ok((caller, Body::of(request, incoming.into_stream(), declared_bytes, signer)?))
}

async fn attend(
    service: &Service,
    request: &mut Request,
    raw: axum::body::Body,
    seen: &mut Option<Arc<Known>>,
) -> Result<Response> {
    if request.method == Method::OPTIONS {
        let known = seen
            .insert(Box::pin(service.bucket(request.bucket.as_deref().unwrap_or_default())).await?);
        return cors::preflight(&known.bucket, request);
    }
    let (caller, mut body) = identify(service, request, raw).await?;
    let (request, caller, subresource) = (&*request, &caller, dispatch::subresource(request)?);
    let name = match (&request.bucket, &request.method) {
        (None, &Method::GET) => return Box::pin(buckets::list(service, request, caller)).await,
        (None, _) => return dispatch::not_allowed(),
        (Some(name), &Method::PUT) if request.key.is_none() && subresource.is_empty() => {
            return Box::pin(buckets::create(service, request, caller, name, &mut body)).await;
        }
        (Some(name), _) => name,
    };
    // These check in the catalog that the settings which they acted on still stand, or only read an object.
    let may_use_recent =
        request.key.is_some() && subresource.is_empty() && request.method != Method::DELETE;
    let mut recent = service
        .recent_bucket(name)
        .filter(|it| may_use_recent && (request.method.is_safe() || !it.bucket.is_photos()));
    for _ in 0..RACES_MAX {
        let is_fresh = recent.is_none();
        let known = seen.insert(match recent.take() {
            Some(known) => known,
            None => Box::pin(service.bucket(name)).await?,
        });
        let is_as_expected = request
            .header("x-amz-expected-bucket-owner")
            .is_none_or(|it| it == known.bucket.identity.owner);
        Code::AccessDenied.unless(
            is_as_expected,
            "the bucket's owner is not the one in x-amz-expected-bucket-owner",
        )?;
        let call = Call {
            service,
            request,
            caller,
            known,
            key: request.key.as_ref(),
            version: request.version()?,
            proposed: None,
            upload: None,
            comes_with_write: false,
            missing_key: None,
        };
        match dispatch::run(call, subresource, &mut body).await {
            Err(error) if error.is_race() => {}
            // The settings may have just been changed at another Cache.
            Err(error)
                if !is_fresh
                    && (request.method.is_safe() || !body.is_spent())
                    && error.may_rest_on_settings() => {}
            outcome => return outcome,
        }
    }
    Code::SlowDown.fail("too many others are changing this key or bucket; try again shortly")
}
