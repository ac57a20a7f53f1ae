//! The course of one request: find its caller and its bucket, run its operation, and start again if
//! either has changed under it.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use hayloft_common::model::units::{MIB, Timestamp};
use http::header::CACHE_CONTROL;
use http::{HeaderMap, Method};

use super::auth::{Caller, Claim};
use super::body::Body;
use super::call::Call;
use super::error::{Code, Error, Result};
use super::operations::buckets;
use super::request::Request;
use super::route::{self, Operation};
use super::service::{Known, Service};
use super::{cors, dispatch, form};
use crate::objects::RACES_MAX;
use crate::web::body::Incoming;

pub async fn answer(service: &Service, mut request: Request, raw: axum::body::Body) -> Response {
    let mut known = None;
    let mut outcome = attend(service, &mut request, raw, &mut known).await;
    if let Err(error) = &outcome
        && known.is_none()
        && is_health_check(&request)
    {
        outcome = Box::pin(health(service, &request, error.clone())).await;
    }
    let mut response = outcome.unwrap_or_else(Error::into_response);
    // A script can read why it was refused only if the refusal has the headers too.
    if known.is_none()
        && request.headers.contains_key("origin")
        && let Some(name) = &request.bucket
    {
        known = Box::pin(service.bucket(name)).await.ok();
    }
    if let Some(known) = known {
        cors::mark(response.headers_mut(), &known.bucket, &request);
    }
    response
}

/// A signed request asks about the bucket of that name, as a client does before it makes one.
fn is_health_check(request: &Request) -> bool {
    matches!(request.method, Method::GET | Method::HEAD)
        && matches!(request.uri.path(), "/healthz" | "/readyz")
        && !request.is_bucket_in_host
        && request.query.is_empty()
        && !request.headers.contains_key("authorization")
}

/// `error` is why no bucket of that name was found. S3 is not ready while the catalog cannot say.
async fn health(service: &Service, request: &Request, error: Error) -> Result<Response> {
    if request.uri.path() == "/readyz" {
        if error.code != Code::NoSuchBucket {
            return Err(error);
        }
        service.objects.needles.volumes.map.check_ready().await?;
    }
    Ok(([(CACHE_CONTROL, "no-store")], "ok\n").into_response())
}

async fn identify(
    service: &Service,
    request: &mut Request,
    raw: axum::body::Body,
) -> Result<(Caller, Operation, Body)> {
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
    if route::is_form(request)? {
        route::check_envelope(request)?;
        // Nothing of a form is held for a bucket that is not there.
        Box::pin(service.bucket(request.bucket.as_deref().unwrap_or_default())).await?;
        let (caller, body) = Box::pin(form::accept(service, request, incoming(raw)?)).await?;
        let operation = route::parse_form(request, &caller)?;
        return Ok((caller, operation, body));
    }
    let (caller, signer) =
        match service.vouched_for.is_none().then(|| Claim::of(request)).transpose()?.flatten() {
            Some(claim) => {
                let key = service.access_key(claim.key_id()).await?;
                claim.verify(request, key, Timestamp::now())?
            }
            None => (Caller { key: service.vouched_for.clone(), ..Caller::default() }, None),
        };
    let operation = route::parse(request, &caller)?;
    if request.method.is_safe() {
        return Ok((caller, operation, Body::default()));
    }
    let incoming = incoming(raw)?;
    let declared_bytes = incoming.declared_bytes;
    Ok((caller, operation, Body::of(request, incoming.into_stream(), declared_bytes, signer)?))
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
    let (caller, operation, mut body) = identify(service, request, raw).await?;
    let request = &*request;
    let caller = &caller;
    let name = request.bucket.as_deref().unwrap_or_default();
    match operation {
        Operation::ListBuckets => return Box::pin(buckets::list(service, request, caller)).await,
        Operation::CreateBucket => {
            return Box::pin(buckets::create(service, request, caller, name, &mut body)).await;
        }
        _ => {}
    }
    // These check in the catalog that the settings which they acted on still stand, or only read an object.
    let may_use_recent =
        matches!(operation, Operation::GetObject | Operation::PutObject | Operation::PostObject);
    let mut recent = service.recent_bucket(name).filter(|_| may_use_recent);
    for _ in 0..RACES_MAX {
        let is_fresh = recent.is_none();
        let known = seen.insert(match recent.take() {
            Some(known) => known,
            None => Box::pin(service.bucket(name)).await?,
        });
        request.check_owner("x-amz-expected-bucket-owner", &known.bucket.identity.owner)?;
        let call = Call {
            service,
            request,
            caller,
            operation,
            known,
            key: request.key.as_ref(),
            version: request.version()?,
            proposed: None,
            upload: None,
            comes_with_write: false,
            missing_key: None,
            listed_etag: None,
            grants: &[],
        };
        match dispatch::run(call, &mut body).await {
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
