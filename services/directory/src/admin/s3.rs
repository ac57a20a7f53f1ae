//! S3 keys, and the usage and quotas of buckets.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::s3::check_bucket_name;
use hayloft_common::protocol::api::{
    BucketInfo, Buckets, NewS3Key, Quota, S3KeyInfo, S3KeyRequest, S3Keys,
};
use hayloft_common::protocol::auth::Access;
use hayloft_common::protocol::buckets::{AccessKey, BucketRef, SaveBucket};
use hayloft_common::protocol::routes::{Operation, Parameter, Shape, json_body};

use super::state::{Admin, Shared};
use crate::catalog::buckets::decision;
use crate::cluster::credentials::Credentials;
use crate::metadata::schema::{self, TRIES_MAX};

/// Every Directory holds them all.
const KEYS_MAX: usize = 10_000;

pub fn operations() -> Vec<Operation<Arc<Admin>>> {
    let key = &[Parameter::path("access_key", "An S3 key")];
    let bucket = &[Parameter::path("name", "A bucket")];
    let done = |operation: Operation<_>| operation.giving(204, "Done", Shape::Empty);
    vec![
        Operation::new("GET /admin/s3/keys", Access::Admin, "List the S3 keys", list_keys).giving(
            200,
            "Every key",
            Shape::json::<S3Keys>(),
        ),
        Operation::new("POST /admin/s3/keys", Access::Admin, "Make an S3 key", create_key)
            .taking(&[Shape::json::<S3KeyRequest>()])
            .giving(201, "The key", Shape::json::<NewS3Key>()),
        done(
            Operation::new(
                "DELETE /admin/s3/keys/{access_key}",
                Access::Admin,
                "Revoke it",
                revoke_key,
            )
            .with(key),
        ),
        done(
            Operation::new(
                "POST /admin/s3/keys/{access_key}/confirm",
                Access::Admin,
                "Let it work again after a rebuild",
                confirm_key,
            )
            .with(key),
        ),
        Operation::new("GET /admin/s3/buckets", Access::Admin, "List the buckets", list_buckets)
            .giving(200, "Every bucket", Shape::json::<Buckets>()),
        done(
            Operation::new(
                "PUT /admin/s3/buckets/{name}/quota",
                Access::Admin,
                "Limit its bytes",
                set_quota,
            )
            .with(bucket)
            .taking(&[Shape::json::<Quota>()]),
        ),
    ]
}

fn describe(key: &AccessKey) -> S3KeyInfo {
    let AccessKey { id, user, bucket, is_read_only, is_suspended, created, .. } = key.clone();
    S3KeyInfo {
        user,
        access_key: id,
        bucket,
        read_only: is_read_only,
        suspended: is_suspended,
        created: created.to_string(),
    }
}

async fn list_keys(State(admin): Shared) -> Result<Json<S3Keys>, Fault> {
    Ok(Json(S3Keys {
        keys: admin.control.keyring.fresh().await?.access_keys.values().map(describe).collect(),
    }))
}

async fn create_key(
    State(admin): Shared,
    body: Body,
) -> Result<(StatusCode, Json<NewS3Key>), Fault> {
    let S3KeyRequest { user, access_key, secret_key, bucket, read_only } = json_body(body).await?;
    bucket.as_deref().map(check_bucket_name).transpose()?;
    let key = AccessKey {
        bucket,
        is_read_only: read_only,
        ..AccessKey::new(user, access_key, secret_key)?
    };
    let add = |credentials: &mut Credentials| {
        if credentials.access_keys.contains_key(&key.id) {
            return Err(Fault::new(Code::Conflict, "that access key exists; revoke it first"));
        } else if credentials.access_keys.len() >= KEYS_MAX {
            return Err(Fault::bad_request(format!(
                "there are {KEYS_MAX} S3 keys already; revoke some"
            )));
        }
        credentials.add_access_key(key.clone());
        Ok(())
    };
    admin.control.change_credentials(add).await?;
    Ok((StatusCode::CREATED, Json(NewS3Key { info: describe(&key), secret_key: key.secret })))
}

async fn change_key(
    admin: &Admin,
    change: impl Fn(&mut Credentials) -> Option<()>,
) -> Result<StatusCode, Fault> {
    let unknown =
        || Fault::new(Code::NotFound, "there is no such S3 key; see `hayloft s3 key list`");
    admin.control.change_credentials(|credentials| change(credentials).ok_or_else(unknown)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn revoke_key(State(admin): Shared, Path(id): Path<String>) -> Result<StatusCode, Fault> {
    change_key(&admin, |credentials| credentials.access_keys.remove(&id).map(drop)).await
}

async fn confirm_key(State(admin): Shared, Path(id): Path<String>) -> Result<StatusCode, Fault> {
    change_key(&admin, |credentials| {
        credentials.access_keys.get_mut(&id).map(|key| key.is_suspended = false)
    })
    .await
}

async fn list_buckets(State(admin): Shared) -> Result<Json<Buckets>, Fault> {
    let catalog = &admin.catalog.buckets;
    let mut buckets = Vec::new();
    for identity in catalog.registry.accounted_identities().await? {
        let Some(bucket) = catalog.registry.get(BucketRef::Id(identity.id)).await? else {
            continue;
        };
        let usage = catalog.usage.of(identity.id).await?;
        let [objects, bytes] = [usage.objects, usage.bytes].map(|figure| figure.max(0) as u64);
        buckets.push(BucketInfo {
            name: identity.name,
            owner: identity.owner,
            created: identity.created.to_string(),
            objects,
            bytes,
            quota_bytes: bucket.settings.quota_bytes,
        });
    }
    Ok(Json(Buckets { buckets }))
}

async fn set_quota(
    State(admin): Shared,
    Path(name): Path<String>,
    body: Body,
) -> Result<StatusCode, Fault> {
    let Quota { bytes } = json_body(body).await?;
    let registry = &admin.catalog.buckets.registry;
    admin.control.trust.check().await?;
    for _ in 0..TRIES_MAX {
        let unknown =
            || Fault::new(Code::NotFound, "there is no such bucket; see `hayloft s3 bucket list`");
        let mut bucket = registry.get(BucketRef::Name(name.clone())).await?.ok_or_else(unknown)?;
        bucket.settings.quota_bytes = bytes;
        match decision(registry.save(SaveBucket { bucket, is_new: false }).await)? {
            Ok(_) => return Ok(StatusCode::NO_CONTENT),
            Err(refusal) if refusal.is_race() => {}
            Err(refusal) => return Err(refusal.into()),
        }
    }
    Err(schema::contended())
}
