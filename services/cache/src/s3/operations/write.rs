//! PutObject, and PostObject for a form.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::key::{RESERVED, RESERVED_IN_PATH};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::s3::{ObjectInfo, ObjectRow};
use hayloft_common::protocol::buckets::Terms;
use http::StatusCode;
use http::header::LOCATION;
use percent_encoding::utf8_percent_encode;

use super::attributes::{self, with_default_retention};
use super::reply::{self, quoted};
use crate::objects::{Content, INLINE_BYTES_MAX, Payload};
use crate::s3::body::{Body, Claims};
use crate::s3::call::Call;
use crate::s3::error::{Code, Error, Result};
use crate::s3::xml::Xml;
use crate::web::headers::header_value;

/// The key's newest version, and the terms on which the request may follow it.
pub async fn look(call: Call<'_>) -> Result<(Option<ObjectRow>, Terms)> {
    let current = call.objects().versions.newest(call.target()?).await?.map(|it| it.row);
    let terms = attributes::terms(call, current.as_ref())?;
    Ok((current, terms))
}

/// Reads the body unless an earlier try has, and stores it.
pub async fn store(
    call: Call<'_>,
    body: &mut Body,
    claims: Claims,
    metadata: Metadata,
    info: ObjectInfo,
) -> Result<ObjectRow> {
    let objects = call.objects();
    let target = call.target()?;
    let (content, digests) = match &mut body.object {
        Some(received) => received,
        None => {
            if claims.bytes.unwrap_or(body.declared_bytes) > INLINE_BYTES_MAX {
                Box::pin(look(call)).await?;
            }
            let limit = (call.service.limits.upload_bytes_max, Code::EntityTooLarge);
            let (payload, _, digests) = body
                .read(claims, limit, |stream, bytes| objects.receiver.receive(stream, bytes))
                .await?;
            // A manifest gets one try, and the settings may have changed in the time that its chunks took.
            let is_old = matches!(payload, Payload::Chunked(_));
            let received = body.object.insert((
                Content { payload, metadata, time_to_live: None, sizes: Vec::new() },
                digests,
            ));
            if is_old {
                return Err(Error::race());
            }
            received
        }
    };
    let (current, terms) = look(call).await?;
    let mut info = target.next_version(
        current.as_ref(),
        with_default_retention(target.bucket, ObjectInfo { digests: digests.clone(), ..info }),
    );
    if let Some(promised) = body.promised_version {
        if info.is_versioned && current.as_ref().is_none_or(|it| it.info.sequence < promised) {
            info.sequence = promised;
        } else if call.request.interim.as_ref().is_some_and(|it| !it.withdraw()) {
            return Code::SlowDown
                .fail("the key was written while it was being copied to; copy it again");
        }
    }
    Ok(objects.versions.put(target, content, info, current.as_ref(), terms).await?)
}

async fn receive(call: Call<'_>, body: &mut Body) -> Result<ObjectRow> {
    let info = attributes::propose(call, None).await?;
    store(call, body, call.claims()?, attributes::metadata(call.request)?, info).await
}

pub async fn put(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let row = receive(call, body).await?;
    let mut response = Response::default();
    *response.headers_mut() = reply::written(call, &row);
    reply::add_checksum(response.headers_mut(), row.info.digests.checksum.as_ref());
    Ok(response)
}

/// The object's URL, in the style of the request.
pub fn location(call: Call<'_>) -> String {
    let request = call.request;
    let key = call.key.map_or("", |key| key.as_str());
    let bucket = if request.is_bucket_in_host {
        String::new()
    } else {
        format!("{}/", call.bucket().identity.name)
    };
    let key = utf8_percent_encode(key, RESERVED_IN_PATH);
    format!(
        "http{}://{}/{bucket}{key}",
        if request.source.is_secure { "s" } else { "" },
        request.header("host").unwrap_or_default()
    )
}

pub async fn post(call: Call<'_>, body: &mut Body) -> Result<Response> {
    let row = receive(call, body).await?;
    let bucket = &call.bucket().identity.name;
    let key = call.target()?.key.as_str();
    let etag = quoted(&row.info.digests.etag);
    let mut headers = reply::written(call, &row);
    reply::add_checksum(&mut headers, row.info.digests.checksum.as_ref());
    headers.insert(LOCATION, header_value(location(call)));
    if let Some(url) = call
        .request
        .header("success_action_redirect")
        .filter(|it| it.starts_with("http://") || it.starts_with("https://"))
    {
        let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let [key, etag] = [key, &etag].map(|it| utf8_percent_encode(it, RESERVED));
        let joiner = if url.contains('?') { '&' } else { '?' };
        headers.insert(
            LOCATION,
            header_value(format!("{url}{joiner}bucket={bucket}&key={key}&etag={etag}{fragment}")),
        );
        return Ok((StatusCode::SEE_OTHER, headers).into_response());
    }
    let mut xml = Xml::bare("PostResponse");
    xml.text("Location", location(call)).text("Bucket", bucket).text("Key", key).text("ETag", etag);
    Ok(match call.request.header("success_action_status") {
        Some("200") => headers.into_response(),
        Some("201") => (StatusCode::CREATED, headers, xml.into_response()).into_response(),
        _ => (StatusCode::NO_CONTENT, headers).into_response(),
    })
}
