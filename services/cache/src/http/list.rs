//! Listings of keys, of the trash and of the sizes.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::api::SizeInfo;
use hayloft_common::protocol::api::{Page, Photo, TrashedPhoto};
use hayloft_common::protocol::buckets::PageRequest;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::web::Query;
use http::request::Parts;

use super::Api;
use super::reply::{Links, NO_STORE};
use super::request::grant;
use crate::images::Size;
use crate::objects::{Stored, TrashCursor, TrashListing};

pub async fn keys(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let query = Query::of(&head.uri);
    let prefix = grant(&head).narrow(&query.text("prefix")?.unwrap_or_default())?;
    let after = query.text("after")?.map(Into::into);
    let request = PageRequest {
        delimiter: query.text("delimiter")?.unwrap_or_default().into(),
        ..PageRequest::of_keys(prefix, after, limit(query)?)
    };
    let (rows, folders, next) = api.objects.buckets.list_keys(request).await?;

    let links = Links::of(&api, &head);
    let photos = rows.into_iter().map(|(key, row)| links.describe(Stored { key: Some(key), row }));
    let page = Page { photos: photos.collect(), folders, next, unreachable_volumes: Vec::new() };
    Ok((NO_STORE, Json(page)).into_response())
}

pub async fn trash(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let query = Query::of(&head.uri);
    let cursor =
        |text: &str| if text.is_empty() { Ok(TrashCursor::default()) } else { text.parse() };
    let after = query.parse("after", cursor)?.unwrap_or_default();
    let TrashListing { photos: mut found, unreachable, next } =
        api.objects.trash.list(after, limit(query)?).await?;
    let grant = grant(&head);
    found.retain(|(stored, _, object)| {
        grant.permit(stored.key.as_ref()).is_ok() && (grant.is_admin || object.is_none())
    });
    let links = Links::of(&api, &head);
    let photos = found.into_iter().map(|(stored, until, object)| TrashedPhoto {
        restore: format!("/trash/{}", stored.row.address.segments()),
        restorable_until: until.to_string(),
        photo: Photo { object, ..links.describe(stored) },
    });
    let page = Page {
        photos: photos.collect(),
        folders: Vec::new(),
        next: next.map(|cursor| cursor.to_string()),
        unreachable_volumes: unreachable,
    };
    Ok((NO_STORE, Json(page)).into_response())
}

pub fn limit(query: Query<'_>) -> Result<usize, Fault> {
    let parse = |text: &str| match text.parse::<usize>() {
        _ if text.is_empty() => Ok(PAGE_ROWS_MAX),
        Ok(limit) if limit > 0 => Ok(limit.min(PAGE_ROWS_MAX)),
        _ => Err(Fault::bad_request("it is a whole number from 1")),
    };
    Ok(query.parse("limit", parse)?.unwrap_or(PAGE_ROWS_MAX))
}

pub async fn sizes(State(api): State<Arc<Api>>) -> Response {
    let describe = |size: &Size| SizeInfo {
        name: size.name.clone(),
        pixels: size.pixels,
        square: size.is_square,
    };
    (NO_STORE, Json(Vec::from_iter(api.config.sizes.all().iter().map(describe)))).into_response()
}
