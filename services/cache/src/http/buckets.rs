//! What an admin can see of the S3 buckets through the native API, as `hayloft export` does.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::protocol::api::{BucketNames, ObjectPage};
use hayloft_common::protocol::buckets::{BucketRef, PageRequest};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::web::Query;
use http::request::Parts;

use super::Api;
use super::reply::NO_STORE;

pub async fn names(State(api): State<Arc<Api>>) -> Result<Response, Fault> {
    // A Directory of release 0.1.0 has none, and cannot be asked.
    api.map.refresh().await?;
    let buckets = if api.map.current().knows_buckets {
        api.objects.buckets.catalog().buckets(()).await?
    } else {
        Vec::new()
    };
    Ok((NO_STORE, Json(BucketNames { buckets: buckets.into_iter().map(|it| it.name).collect() }))
        .into_response())
}

pub async fn versions(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let (catalog, name) = (
        api.objects.buckets.catalog(),
        head.uri.path().strip_prefix("/buckets/").unwrap_or_default(),
    );
    let bucket = catalog
        .bucket(BucketRef::Name(name.into()))
        .await?
        .ok_or_else(|| Fault::new(Code::NotFound, "there is no such bucket"))?;
    let after = Query::of(&head.uri)
        .parse("after", |text| (!text.is_empty()).then(|| text.parse()).transpose())?
        .flatten();
    let request = PageRequest {
        fence: (&bucket).into(),
        prefix: String::new(),
        delimiter: String::new(),
        after,
        limit: PAGE_ROWS_MAX,
    };
    let page = catalog
        .list_versions(request)
        .await?
        .map_err(|_| Fault::unavailable("the bucket has just been changed; try again"))?;
    let objects =
        page.entries.iter().filter_map(|(key, listed)| listed.describe(name, key)).collect();
    Ok((NO_STORE, Json(ObjectPage { objects, next: page.next.map(|it| it.to_string()) }))
        .into_response())
}
