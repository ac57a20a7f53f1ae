//! What an admin can see of the S3 buckets through the native API, as the dashboard and `hayloft export` do.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::s3::ObjectKey;
use hayloft_common::protocol::api::ListedObject;
use hayloft_common::protocol::api::{BucketNames, ObjectPage};
use hayloft_common::protocol::buckets::Listed;
use hayloft_common::protocol::buckets::PageRequest;
use hayloft_common::runtime::web::Query;
use http::request::Parts;

use super::Api;
use super::list::limit;
use super::reply::Links;
use super::reply::NO_STORE;
use super::request::flag;
use crate::objects::buckets::bucket_changed;

pub async fn names(State(api): State<Arc<Api>>) -> Result<Response, Fault> {
    let buckets = api.objects.buckets.catalog().buckets(()).await?;
    Ok((NO_STORE, Json(BucketNames { buckets: buckets.into_iter().map(|it| it.name).collect() }))
        .into_response())
}

pub async fn objects(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let registry = &api.objects.buckets;
    let query = Query::of(&head.uri);
    let name = head.uri.path().strip_prefix("/buckets/").unwrap_or_default();
    let request = PageRequest {
        fence: (&registry.named(name).await?).into(),
        prefix: query.text("prefix")?.unwrap_or_default().into(),
        delimiter: query.text("delimiter")?.unwrap_or_default().into(),
        after: query
            .parse("after", |text| (!text.is_empty()).then(|| text.parse()).transpose())?
            .flatten(),
        limit: limit(query)?,
    };
    let page = match flag(query, "current")? {
        true => registry.catalog().list_objects(request).await?,
        false => registry.catalog().list_versions(request).await?,
    };
    let page = page.map_err(|_| bucket_changed())?;
    let links = Links::of(&api, &head);
    let describe = |(key, listed): &(ObjectKey, Listed)| {
        Some(ListedObject {
            link: Some(links.to(listed.row.address)),
            ..listed.describe(name, key)?
        })
    };
    let objects = page.entries.iter().filter_map(describe).collect();
    Ok((
        NO_STORE,
        Json(ObjectPage {
            objects,
            folders: page.prefixes,
            next: page.next.map(|it| it.to_string()),
        }),
    )
        .into_response())
}
