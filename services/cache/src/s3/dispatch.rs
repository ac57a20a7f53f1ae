//! Runs an operation on a bucket that exists.

use axum::response::Response;

use super::body::Body;
use super::call::Call;
use super::error::Result;
use super::operations::{
    buckets, complete, copy, delete, listing, multipart, properties, read, settings, write,
};
use super::route::{Operation, Property};

/// The future of a read stays small, since all others are boxed.
pub async fn run(call: Call<'_>, body: &mut Body) -> Result<Response> {
    match call.operation {
        Operation::GetObject => read::get(call).await,
        Operation::PutObject => Box::pin(write::put(call, body)).await,
        _ => Box::pin(run_any(call, body)).await,
    }
}

async fn run_any(call: Call<'_>, body: &mut Body) -> Result<Response> {
    use Operation::*;
    match call.operation {
        ListBuckets | CreateBucket => unreachable!("these act on no bucket that exists"),
        HeadBucket => buckets::head(call),
        DeleteBucket => buckets::delete(call).await,
        GetLocation => settings::location(call),
        GetPolicyStatus => settings::policy_status(call),
        GetSetting(setting) => settings::get(call, setting),
        PutSetting(setting) => settings::put(call, setting, body).await,
        DeleteSetting(setting) => settings::delete(call, setting).await,
        ListObjects | ListObjectsV2 => listing::objects(call).await,
        ListVersions => listing::versions(call).await,
        ListUploads => listing::uploads(call).await,
        DeleteObjects => delete::many(call, body).await,
        GetObject => read::get(call).await,
        GetAttributes => read::attributes(call).await,
        PutObject => write::put(call, body).await,
        PostObject => write::post(call, body).await,
        CopyObject => copy::object(call, body).await,
        DeleteObject => delete::one(call).await,
        GetProperty(property) => properties::get(call, property).await,
        PutProperty(Property::Acl) => properties::put_acl(call, body).await,
        PutProperty(Property::LegalHold) => properties::put_legal_hold(call, body).await,
        PutProperty(Property::Retention) => properties::put_retention(call, body).await,
        PutProperty(Property::Tags) | DeleteTags => properties::set_tags(call, body).await,
        CreateUpload => multipart::create(call).await,
        UploadPart | UploadPartCopy => multipart::put_part(call, body).await,
        CompleteUpload => complete::upload(call, body).await,
        AbortUpload => multipart::abort(call).await,
        ListParts => multipart::list_parts(call).await,
    }
}
