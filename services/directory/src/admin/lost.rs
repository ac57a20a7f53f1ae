//! Listing, restoring and purging what is in lost-and-found.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NeedleId, VolumeId};
use hayloft_common::model::s3::{Bucket, ObjectKey};
use hayloft_common::protocol::api::{LostItem, LostItems};
use hayloft_common::protocol::auth::Access;
use hayloft_common::protocol::buckets::{BucketRef, Refusal};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::lost::LostRow;
use hayloft_common::protocol::routes::{Operation, Parameter, Shape};
use hayloft_common::runtime::web::Query;

use super::state::{Admin, Id, Shared};
use crate::catalog::buckets::decision;

/// Its volume and its needle.
pub struct ItemId(VolumeId, NeedleId);

impl FromStr for ItemId {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let parse =
            |(volume, needle): (&str, &str)| Some(Self(volume.parse().ok()?, needle.parse().ok()?));
        let malformed =
            || Fault::bad_request("an item's id is as the list gives it, such as 3-1f4a");
        text.split_once('-').and_then(parse).ok_or_else(malformed)
    }
}

pub fn operations() -> Vec<Operation<Arc<Admin>>> {
    let item = &[Parameter::path("id", "An item").matching("^[0-9]{1,9}-[0-9a-f]{1,16}$")];
    let admin = Access::Admin;
    vec![
        Operation::new(
            "GET /admin/lost-and-found",
            admin,
            "List the uploads that have no key",
            list,
        )
        .with(&[Parameter::query("after", "The `next` of the page before")])
        .giving(200, "A page", Shape::json::<LostItems>()),
        Operation::new("POST /admin/lost-and-found/{id}", admin, "Give it its key", restore)
            .with(item)
            .with(&[Parameter::query("key", "Another key of its bucket, in place of its own")])
            .giving(200, "What it was, with the key that it has now", Shape::json::<LostItem>()),
        Operation::new("DELETE /admin/lost-and-found/{id}", admin, "Delete it for good", purge)
            .with(item)
            .giving(204, "Done", Shape::Empty),
    ]
}

fn describe(item: &LostRow, bucket: Option<&str>) -> LostItem {
    let address = item.row.address;
    LostItem {
        id: format!("{}-{}", address.volume, address.needle),
        bucket: bucket.map(str::to_owned),
        key: item.key.as_str().to_owned(),
        size: item.row.bytes,
        created: item.row.created.to_string(),
        reason: item.reason.words().to_owned(),
        address: address.path(),
    }
}

async fn list(State(admin): Shared, uri: Uri) -> Result<Json<LostItems>, Fault> {
    let after = Query::of(&uri).text("after")?.filter(|it| !it.is_empty());
    let after = after.map(|it| it.parse().map(|ItemId(volume, needle)| (volume, needle)));
    admin.control.trust.check().await?;
    let catalog = &admin.catalog.buckets;
    let page = catalog.lost.page(after.transpose()?, PAGE_ROWS_MAX).await?;
    let identities = catalog.registry.all_identities().await?;
    let names = BTreeMap::from_iter(identities.iter().map(|it| (it.id, &*it.name)));
    let items = Vec::from_iter(page.iter().map(|it| describe(it, names.get(&it.bucket).copied())));
    let next = items.get(PAGE_ROWS_MAX - 1).map(|last| last.id.clone());
    Ok(Json(LostItems { items, next }))
}

async fn find(
    admin: &Admin,
    ItemId(volume, needle): ItemId,
) -> Result<(LostRow, Option<Bucket>), Fault> {
    admin.control.trust.check().await?;
    let catalog = &admin.catalog.buckets;
    let item = catalog.lost.get((volume, needle)).await?;
    let bucket = catalog.registry.get(BucketRef::Id(item.bucket)).await?;
    Ok((item, bucket))
}

/// It may have expired, or have been deleted by its address.
async fn check_live(admin: &Admin, item: &LostRow) -> Result<(), Fault> {
    let address = item.row.address;
    let route = admin.control.stores.route(address.volume)?;
    if route.membership.is_written_off() {
        return Err(Fault::new(Code::Lost, format!("it was lost with volume {}", address.volume)));
    }
    let standings = route.any(vec![address.needle], |store, at| store.standings(at)).await?;
    if standings.iter().all(|it| it.deleted_at().is_none()) && !item.row.is_expired() {
        return Ok(());
    }
    Err(Fault::new(Code::NotFound, "it has been deleted, or has expired; purge it"))
}

async fn restore(
    State(admin): Shared,
    Id(id): Id<ItemId>,
    uri: Uri,
) -> Result<Json<LostItem>, Fault> {
    let key = Query::of(&uri).text("key")?.map(|it| ObjectKey::new(it.to_string())).transpose()?;
    let (item, bucket) = find(&admin, id).await?;
    let advice =
        || format!("its bucket has been deleted; download it from {}", item.row.address.path());
    let bucket = bucket.ok_or_else(|| Fault::new(Code::Conflict, advice()))?;
    check_live(&admin, &item).await?;
    let key = key.unwrap_or_else(|| item.key.clone());
    match decision(admin.catalog.buckets.lost.restore(&item, &bucket, &key).await)? {
        Ok(()) => {}
        Err(Refusal::KeyTaken) => {
            let detail = "that key names another photo; delete that one, or give another key";
            return Err(Fault::new(Code::KeyTaken, detail));
        }
        Err(refusal) => return Err(refusal.into()),
    }
    Ok(Json(describe(&LostRow { key, ..item }, Some(&bucket.identity.name))))
}

async fn purge(State(admin): Shared, Id(id): Id<ItemId>) -> Result<StatusCode, Fault> {
    let (item, bucket) = find(&admin, id).await?;
    let info = &item.row.info;
    let now = admin.control.observed.lock().certain_time();
    let is_locked = info.has_legal_hold || info.binding_retention(now, false).is_some();
    if is_locked && bucket.is_some_and(|it| it.identity.lock.is_some()) {
        let detail = "it is under object lock; restore it, and delete it as its lock allows";
        return Err(Fault::new(Code::Forbidden, detail));
    }
    admin.catalog.buckets.lost.purge(&item).await?;
    Ok(StatusCode::NO_CONTENT)
}
