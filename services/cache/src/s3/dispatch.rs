//! Which operation a request is. Anything that is not built says so, and is never taken for another.

use axum::response::Response;

use super::body::Body;
use super::call::Call;
use super::error::{Code, Result};
use super::operations::{
    buckets, copy, delete, listing, multipart, properties, read, settings, write,
};
use super::request::{Request, SUBRESOURCES};

const NOT_BUILT: [&str; 19] = [
    "abac",
    "accelerate",
    "analytics",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "logging",
    "metadataConfiguration",
    "metadataTable",
    "metrics",
    "notification",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "select",
    "session",
    "torrent",
    "website",
];
const HEADERS_NOT_BUILT: [&str; 4] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-write-offset-bytes",
    "x-amz-mfa",
];

/// The parameter that chooses the operation, or an empty string.
pub fn subresource(request: &Request) -> Result<&'static str> {
    let unsupported: &[&str] = match request.method.as_str() {
        _ if request.method.is_safe() => &[],
        "DELETE" => &["if-unmodified-since", "if-none-match"],
        _ => &["if-unmodified-since"],
    };
    if let Some(name) = unsupported.iter().find(|name| request.headers.contains_key(**name)) {
        return Code::NotImplemented
            .fail(format!("{name} is not supported on a {}", request.method));
    }
    let mut chosen = "";
    for (name, value) in &request.query {
        if let Some(known) = SUBRESOURCES.into_iter().find(|it| it == name) {
            Code::InvalidArgument.unless(
                std::mem::replace(&mut chosen, known).is_empty(),
                "the query names two operations",
            )?;
        // A bare name that a later S3 knows must not turn into an overwrite, or the deletion of a bucket.
        } else if NOT_BUILT.contains(&&**name)
            || value.is_empty()
                && !request.method.is_safe()
                && !name.contains('-')
                && name != "versionId"
        {
            return Code::NotImplemented.fail(format!("?{name} is not supported"));
        }
    }
    match request
        .headers
        .keys()
        .find(|name| HEADERS_NOT_BUILT.iter().any(|it| name.as_str().starts_with(it)))
    {
        Some(name) => Code::NotImplemented.fail(format!("{name} is not supported")),
        None => Ok(chosen),
    }
}

pub fn is_copy(request: &Request) -> bool {
    request.headers.contains_key("x-amz-copy-source")
}

pub async fn run(call: Call<'_>, subresource: &str, body: &mut Body) -> Result<Response> {
    let method = call.request.method.as_str();
    if call.key.is_none() {
        return Box::pin(on_bucket(call, subresource, body)).await;
    }
    match (method, subresource) {
        ("GET" | "HEAD", "") => read::get(call).await,
        ("PUT", "") if !is_copy(call.request) => Box::pin(write::put(call, body)).await,
        _ => Box::pin(on_object(call, subresource, body)).await,
    }
}

async fn on_object(call: Call<'_>, subresource: &str, body: &mut Body) -> Result<Response> {
    match (call.request.method.as_str(), subresource) {
        ("PUT", "") => copy::object(call, body).await,
        ("POST", "") if call.request.query.is_empty() && body.is_form => {
            write::post(call, body).await
        }
        ("DELETE", "") => delete::one(call).await,
        ("GET", "attributes") => read::attributes(call).await,
        ("POST", "uploads") => multipart::create(call).await,
        ("PUT", "uploadId") => multipart::put_part(call, body).await,
        ("POST", "uploadId") => multipart::complete(call, body).await,
        ("GET", "uploadId") => multipart::list_parts(call).await,
        ("DELETE", "uploadId") => multipart::abort(call).await,
        ("GET", "acl" | "tagging" | "retention" | "legal-hold") => {
            properties::get(call, subresource).await
        }
        ("PUT", "acl") => properties::put_acl(call, body).await,
        ("PUT" | "DELETE", "tagging") => properties::set_tags(call, body).await,
        ("PUT", "retention") => properties::put_retention(call, body).await,
        ("PUT", "legal-hold") => properties::put_legal_hold(call, body).await,
        _ => not_allowed(),
    }
}

async fn on_bucket(call: Call<'_>, subresource: &str, body: &mut Body) -> Result<Response> {
    match (call.request.method.as_str(), subresource) {
        ("HEAD", "") => buckets::head(call),
        ("DELETE", "") => buckets::delete(call).await,
        ("GET", "") => listing::objects(call).await,
        ("GET", "versions") => listing::versions(call).await,
        ("GET", "uploads") => listing::uploads(call).await,
        ("POST", "delete") => delete::many(call, body).await,
        ("GET", _) => settings::get(call, subresource),
        ("PUT", _) => settings::put(call, subresource, body).await,
        ("DELETE", _) => settings::delete(call, subresource).await,
        _ => not_allowed(),
    }
}

pub fn not_allowed<T>() -> Result<T> {
    Code::MethodNotAllowed.fail("this resource does not take that method")
}
